"""The multigrid preconditioner, as users make and refresh it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jcg._core.arguments import check_size
from jcg._core.operators.sparse import SparseOperator, sparse_operator
from jcg._core.operators.sparse_repeated import repeated_product
from jcg._core.optional import require
from jcg._core.tracing.placement import (
    automatically,
    explicit_sharding,
    is_traced,
    replicated,
)
from jcg._core.tracing.promotion import usual_promotion
from jcg.precond._base import OnEntries
from jcg.precond._checks import (
    NOT_DEFINITE,
    checked,
    require_entries,
    require_semidefinite,
)
from jcg.precond._multigrid import galerkin, hierarchy
from jcg.precond._multigrid.cycle import Cycle, definite_inverse, smoother
from jcg.precond._multigrid.matching import OTHER_PATTERN, on_pattern_of
from jcg.precond._multigrid.packed import packed

# A part of a layout has kernels to compile, so it must save this share of the time of a
# product with the finest matrix.
_WORTH_A_KERNEL = 1 / 32


class Multigrid(OnEntries):
    """One symmetric V-cycle. Make it with `multigrid`."""

    _cycle: Cycle
    _is_masked: Array
    _galerkin: galerkin.Galerkin

    def refresh(self, A: Any) -> "Multigrid":
        """The same hierarchy for new values of A. It works under jit, scan and vmap.

        The coarse matrices, the smoothers and the coarsest factor are made again, on
        the device. The result has the structure of this one, so nothing that takes it
        compiles again.

        Args:
            A: A matrix with the stored entries of the first, in any order. Any other
                pattern is an error, or makes the solve fail if it is traced.
        """
        old = self._cycle
        A, fits = on_pattern_of(old.fine.matrix, A)
        diagonal, values, *factors = galerkin.refreshed(self._galerkin, A)
        valid = require_semidefinite(diagonal)
        factors = checked(valid, checked(fits, factors, OTHER_PATTERN), NOT_DEFINITE)
        coarse = dataclasses.replace(old.coarse, values=values)
        cycle = Cycle(old.fine.with_matrix(A), coarse, old.transfers, *factors)
        return dataclasses.replace(self, _cycle=cycle, _is_masked=diagonal == 0)

    @usual_promotion()
    def _multiply(self, v: Array) -> Array:
        v = v.astype(jnp.result_type(v, self._cycle.fine.matrix.dtype))
        return _applied(self._cycle, self._is_masked, v)

    def __repr__(self) -> str:
        return f"Multigrid(sizes={self._cycle.sizes})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "levels" in state:
            levels = state["levels"]
            A = levels[0].A if levels else np.linalg.inv(state["coarsest"])
            state = _restored(A, [level.prolong for level in levels if level.prolong])
        elif "_levels" in state:
            prolongators = [each.prolong.matrix for each in state["_transfers"]]
            state = _restored(state["_levels"][0].A.matrix, prolongators)
        vars(self).update(state)


def multigrid(
    A: Any, *, near_null: ArrayLike | None = None, block_size: int | None = None
) -> Multigrid:
    """Apply a V-cycle of algebraic multigrid. It needs pyamg.

    For diffusion, elasticity and similar problems the number of steps hardly grows with
    the grid. The set-up runs on the host, so do it once, outside jit, for a typical A.
    When the values change, `M.refresh(A)` follows them inside jit. On a regular grid,
    `stencil_multigrid` needs no matrix and no set-up on the host.

    Args:
        A: A sparse or dense matrix with known values. It may be semidefinite, and have
            empty rows. A scalar problem with no positive entries off the diagonal,
            but for rounding, is coarsened by Ruge-Stüben, any other by smoothed
            aggregation. For other choices, pass a pyamg `MultilevelSolver`.
        near_null: A column for each vector that A would send to zero but for its
            boundary conditions, such as the `rigid_body_modes`. By default, a constant
            for each unknown of a node.
        block_size: The number of unknowns at a node, which must be consecutive. By
            default that of a BSR matrix, and otherwise 1.

    Examples:
        >>> import jax.numpy as jnp, jcg, scipy.sparse
        >>> above = scipy.sparse.eye_array(999, k=1)
        >>> A = 2.01 * scipy.sparse.eye_array(999) - above - above.T
        >>> print(jcg.cg(A, jnp.ones(999), M=jcg.precond.multigrid(A)).steps < 8)
        True

    Reference:
        Vaněk, Mandel and Brezina, Algebraic multigrid by smoothed aggregation for
        second and fourth order elliptic problems, Computing 56 (1996), 179-196. Bell,
        Olson, Schroder and Southworth, PyAMG, J. Open Source Softw. 8 (2023), 5495.
    """
    pyamg, stages = require("pyamg", "multigrid"), []
    solver = A if isinstance(A, pyamg.MultilevelSolver) else None
    if solver is not None and (near_null is not None or block_size is not None):
        raise TypeError("Give near_null and block_size to pyamg with its hierarchy.")
    A = A if solver is None else solver.levels[0].A
    n = require_entries(A, "multigrid")
    if is_traced((A, near_null)):
        raise TypeError(
            "multigrid needs the values of A, but they are traced. Make it outside "
            "jit from a typical A, and call its refresh(A) inside."
        )
    with jax.ensure_compile_time_eval():
        fine, last = _on_both_sides(A)
        first, block = last, _block_size(A, block_size)
        near_null = _checked_modes(near_null, n, last.dtype)
        if solver is not None:
            # Its coarsest level may be too large for a dense inverse.
            stages = hierarchy.stages(first, hierarchy.prolongators(solver))
            last, block = stages[-1][1:] if stages else (last, block)
            near_null = getattr(solver.levels[len(stages)], "B", None)
        eps = float(jnp.finfo(fine.dtype).eps)
        prolongators = hierarchy.coarsen(pyamg, last, near_null, block, eps)
        stages += hierarchy.stages(last, prolongators)
        return _assembled(fine, first, stages)


def _on_both_sides(A: Any) -> tuple[SparseOperator, Any]:
    """A with no repeated entries, for the device and, in full precision, the host."""
    fine = sparse_operator(A)
    host, dtype = _on_host(fine), jnp.promote_types(fine.dtype, "float32")
    if not np.isfinite(host.data).all():
        raise ValueError(
            "multigrid needs a finite A, but it holds a NaN or an infinity."
        )
    require_semidefinite(host.diagonal(), host)
    if host.nnz < len(fine.rows) or dtype != fine.dtype:
        fine = sparse_operator(host.astype(dtype))
    return fine, host


def _on_host(A: SparseOperator) -> Any:
    values = np.asarray(A.values, np.complex128 if A.dtype.kind == "c" else np.float64)
    return scipy.sparse.csr_array((values, (A.rows, A.columns)), A.shape)


def _block_size(A: Any, given: int | None) -> int:
    if given is None:
        height, width = getattr(A, "blocksize", (1, 1))
        return height if height == width else 1
    if A.shape[0] % check_size(given, "block_size"):
        raise ValueError(
            f"block_size must divide the size of A, {A.shape[0]}; got {given}. Keep "
            "the fixed unknowns in A, as rows and columns of the identity."
        )
    return int(given)


def _checked_modes(near_null: Any, n: int, dtype: np.dtype) -> np.ndarray | None:
    if near_null is None:
        return None
    modes = np.asarray(near_null)
    modes = modes[:, None] if modes.ndim == 1 else modes
    if modes.ndim != 2 or len(modes) != n or not modes.size:
        raise ValueError(
            f"near_null must have a row for each of the {n} unknowns and a column for "
            f"each mode; got shape {np.shape(near_null)}."
        )
    sizes = np.abs(modes).max(0)
    if not (np.isfinite(sizes) & (sizes > 0)).all() or not np.can_cast(
        modes.dtype, dtype
    ):
        raise ValueError(
            "Each column of near_null must be finite, not zero, and real if A is."
        )
    return np.ascontiguousarray(modes / sizes, dtype)


def _assembled(fine: SparseOperator, host: Any, stages: list[Any]) -> Multigrid:
    info, matrices = jnp.finfo(fine.dtype), [host, *(stage.A for stage in stages)]
    bulk, weights, eps = host.diagonal().real, [], float(info.eps)
    for A, P in zip(matrices, [None, *(stage.P for stage in stages)], strict=True):
        bulk = bulk if P is None else bulk @ abs(P).power(2)
        W, scaling = smoother(A.diagonal().real, bulk, abs(A).dot, eps)
        weights.append(W)
    inverse = None
    if is_direct := A.shape[0] <= hierarchy.COARSEST:
        inverse = jnp.asarray(definite_inverse(A.toarray(), scaling, eps), fine.dtype)

    price = _WORTH_A_KERNEL * host.nnz
    coarse, sources = packed(matrices[1:], fine.dtype, price)
    both_ways = [P for stage in stages for P in (stage.P, stage.P.conj().T.tocsr())]
    transfers, _ = packed(both_ways, fine.dtype, price)
    joined = jnp.asarray(np.concatenate(weights), info.dtype)
    cycle = Cycle(repeated_product(fine), coarse, transfers, joined, inverse)
    plan = galerkin.plan(fine, stages, sources, is_direct)
    return Multigrid(fine.shape[0], cycle, jnp.asarray(host.diagonal() == 0), plan)


class PickledLevel(NamedTuple):
    """A level as format 1 has it, in the settings of a pickled layer."""

    A: SparseOperator
    weights: Array
    prolong: SparseOperator | None
    restrict: SparseOperator | None


def _restored(A: Any, prolongators: list[SparseOperator]) -> dict[str, Any]:
    """The fields for a pickle of an earlier format."""
    fine, host = _on_both_sides(A)
    stages = hierarchy.stages(host, list(map(_on_host, prolongators)))
    return vars(_assembled(fine, host, stages))


@jax.jit
def _applied(cycle: Cycle, is_masked: Array, v: Array) -> Array:
    def apply(cycle: Cycle, is_masked: Array, v: Array) -> Array:
        # P may reach unknowns that were masked later, and A would not correct them.
        z = cycle(jnp.where(is_masked, 0, v))
        return jnp.where(is_masked, cycle.weights[: len(v)] * v, z)

    out = explicit_sharding(v) or replicated(cycle)
    return automatically(apply, out, cycle, is_masked, v)
