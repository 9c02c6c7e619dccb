"""Algebraic multigrid: pyamg's hierarchy, and a V-cycle in JAX."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jcg._core.operators.sparse import SparseOperator, sparse_operator
from jcg._core.optional import require
from jcg._core.tracing.placement import is_traced
from jcg._core.vectors.vec import matmul
from jcg.precond._base import OnEntries
from jcg.precond._checks import require_entries, require_positive

# A level this small is solved directly. A larger one that cannot be coarsened is
# smoothed.
_COARSEST = 300
_SWEEPS = 2


class _Level(NamedTuple):
    """`weights` is a diagonal W for which the eigenvalues of W A are at most 1."""

    A: SparseOperator
    weights: Array
    prolong: SparseOperator | None
    restrict: SparseOperator | None

    def smooth(self, r: Array) -> Array:
        """Chebyshev iteration of the fourth kind for A x = r (Lottes, 2023)."""
        x = d = 4 / 3 * self.weights * r
        for k in range(2, _SWEEPS + 1):
            d = ((2 * k - 3) * d + (8 * k - 4) * self.weights * (r - self.A @ x)) / (
                2 * k + 1
            )
            x = x + d
        return x


class Multigrid(OnEntries):
    """One symmetric V-cycle."""

    levels: list[_Level]
    coarsest: Array | None

    def _multiply(self, v: Array) -> Array:
        return self._cycle(0, v)

    def _cycle(self, depth: int, r: Array) -> Array:
        if depth == len(self.levels):
            assert self.coarsest is not None
            return matmul(self.coarsest, r)
        level = self.levels[depth]
        x = level.smooth(r)
        if level.prolong is not None and level.restrict is not None:
            x += level.prolong @ self._cycle(
                depth + 1, level.restrict @ (r - level.A @ x)
            )
        return x + level.smooth(r - level.A @ x)


def multigrid(A: Any) -> Multigrid:
    """Apply a V-cycle of algebraic multigrid. It needs pyamg.

    For diffusion and similar problems the number of steps hardly grows with the grid.
    The set-up runs on the host, so do it outside jit. It stays good while the values
    of A change moderately.

    Args:
        A: A sparse or dense matrix with known values. One with no positive entries off
            the diagonal is coarsened by Ruge-Stüben, any other by smoothed
            aggregation. For other choices, pass a pyamg `MultilevelSolver`.

    Example:
        >>> import jax.numpy as jnp, jcg, scipy.sparse
        >>> above = scipy.sparse.eye_array(999, k=1)
        >>> A = 2.01 * scipy.sparse.eye_array(999) - above - above.T
        >>> print(jcg.cg(A, jnp.ones(999), M=jcg.precond.multigrid(A)).steps < 8)
        True

    Reference:
        Bell, Olson, Schroder and Southworth, PyAMG: algebraic multigrid solvers in
        Python, J. Open Source Softw. 8 (2023), 5495.
    """
    pyamg = require("pyamg", "multigrid")
    hierarchy = A if isinstance(A, pyamg.MultilevelSolver) else _coarsen(A, pyamg)
    stages, coarsest = hierarchy.levels, None
    dtype = jnp.result_type(
        np.zeros((), (stages[0].A if hierarchy is A else A).dtype), float
    )
    if stages[-1].A.shape[0] <= _COARSEST:
        *stages, last = stages
        coarsest = jnp.asarray(_pseudo_inverse(last.A.toarray(), dtype), dtype)

    def convert(matrix: Any) -> SparseOperator:
        return sparse_operator(scipy.sparse.csr_array(matrix).astype(dtype))

    levels = []
    for stage in stages:
        P = getattr(stage, "P", None)
        transfers = (None, None) if P is None else (convert(P), convert(P.conj().T))
        weights = jnp.asarray(_weights(stage.A), jnp.finfo(dtype).dtype)
        levels.append(_Level(convert(stage.A), weights, *transfers))
    return Multigrid(hierarchy.levels[0].A.shape[0], levels, coarsest)


def _coarsen(A: Any, pyamg: Any) -> Any:
    require_entries(A, "multigrid")
    if is_traced(A):
        raise TypeError(
            "multigrid needs the values of A, but they are traced. Make it outside "
            "jit from a typical A, and pass it in."
        )
    if not scipy.sparse.issparse(A):
        A = sparse_operator(A)
        A = scipy.sparse.coo_array((np.asarray(A.values), (A.rows, A.columns)), A.shape)
    A = scipy.sparse.csr_array(A, dtype=np.result_type(A.dtype, "f8"), copy=True)
    A.sum_duplicates()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    if not np.isfinite(A.data).all():
        raise ValueError(
            "multigrid needs a finite A, but it holds a NaN or an infinity."
        )
    require_positive(A.diagonal())
    classical = A.dtype.kind == "f" and np.sum(A.data > 0) == A.shape[0]
    coarsen = (
        pyamg.ruge_stuben_solver if classical else pyamg.smoothed_aggregation_solver
    )
    return coarsen(A, max_coarse=_COARSEST)


def _weights(A: Any) -> np.ndarray:
    """Gershgorin's bound after diagonal scaling, row by row."""
    diagonal = A.diagonal().real
    root = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    sums = root * (abs(A) @ (1 / root))
    return np.divide(1, sums, out=np.zeros_like(sums), where=diagonal > 0)


def _pseudo_inverse(A: np.ndarray, dtype: Any) -> np.ndarray:
    """Of the absolute value of A, so that it is never indefinite."""
    diagonal = np.abs(A.diagonal())
    scaling = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = scipy.linalg.eigh(scaling[:, None] * A * scaling)
    values, vectors = np.abs(values), scaling[:, None] * vectors
    # A null vector of a semidefinite A must not be amplified.
    values[values < 100 * jnp.finfo(dtype).eps * values.max()] = max(values.max(), 1)
    return (vectors / values) @ vectors.conj().T
