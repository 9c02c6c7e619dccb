"""The multigrid preconditioner for a function, as users make it."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.differentiation.linear_map import Solve, as_linear_map
from jcg._core.operators.kinds import ReadFromA, as_function, for_solve
from jcg._core.operators.lifted import Lifted
from jcg._core.results.status import Cause, Status, explain
from jcg._core.tracing.placement import explicit_sharding, is_traced, vary, varying_axes
from jcg._core.tracing.promotion import usual_promotion
from jcg.precond._stencil.cycle import Hierarchy
from jcg.precond._stencil.fields import own
from jcg.precond._stencil.function import OnFields, cast, left_to_xla
from jcg.precond._stencil.grid import Grid
from jcg.precond._stencil.set_up import build


class StencilMultigrid(ReadFromA):
    """One V-cycle. Make it with `stencil_multigrid`.

    It has the sign of A, until a solver that needs a positive M asks for `_definite`.
    """

    _hierarchy: Hierarchy
    _is_misread: Array
    _is_definite: bool = eqx.field(static=True, default=False)

    def __call__(self, r: Any) -> Any:
        arrays, rest = eqx.partition(r, eqx.is_inexact_array)
        leaves, treedef = jax.tree.flatten(arrays)
        shapes = list(self._hierarchy.levels[0].A.grid.shapes)
        if [leaf.shape for leaf in leaves] != shapes:
            raise ValueError(
                f"This stencil_multigrid was made for arrays of shapes {shapes}; got "
                f"{eqx.tree_pformat(r)}. Use jax.vmap for a batch of vectors."
            )
        result = _applied(self._hierarchy, leaves, self._is_definite)
        return eqx.combine(jax.tree.unflatten(treedef, result), rest)

    def _definite(self) -> "StencilMultigrid":
        return dataclasses.replace(self, _is_definite=True)

    def __repr__(self) -> str:
        shapes = [level.transfer.scales.shape for level in self._hierarchy.levels]
        return f"StencilMultigrid(shapes={shapes})"


def stencil_multigrid(
    A: Any, *, like: Any, reach: int = 1, spacing: Sequence[float] | None = None
) -> StencilMultigrid:
    """Apply a V-cycle of multigrid to a function on a grid.

    The stencil is read from a few products with A, inside `jit`, so make M anew
    whenever A changes. Walls, masked cells and jumps are found from A. The number of
    steps hardly grows with the grid, and the set-up costs about as much as ten of them.
    M has no derivative, since the answer of a solve does not depend on it.

    Args:
        A: A linear function, in which each cell depends on those near it. It may be
            definite of either sign, or semidefinite. For `gmres` and `root` it may be
            unsymmetric.
        like: An example of its argument, such as b: an array with one to three axes of
            any length. For several unknowns at a node, give it one more axis of length
            2 or 3, or give a pytree with an array for each unknown.
        reach: How many cells away, along any axis, the furthest neighbour is. A
            diagonal neighbour is 1 away. If this is too small, a solve is slow or
            fails, and its message says so.
        spacing: The width of a cell along each axis, as Python numbers. It matters if
            one is many times another: the narrow axes are then coarsened first, which
            saves the smoothing that would otherwise make up for it.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> def A(u):
        ...     v = jnp.pad(u, 1)
        ...     return 4 * u - v[2:, 1:-1] - v[:-2, 1:-1] - v[1:-1, 2:] - v[1:-1, :-2]
        >>> b = jnp.ones((20, 30))
        >>> print(jcg.cg(A, b, M=jcg.precond.stencil_multigrid(A, like=b)).steps < 12)
        True

    Reference:
        Dendy, Black box multigrid, J. Comput. Phys. 48 (1982), 366-386.
    """
    reach = check_size(reach, "reach")
    if {type(leaf) for leaf in jax.tree.leaves(like)} == {int}:
        raise TypeError(f"like must be an array such as b, not a shape; got {like}.")
    function = Lifted.of(as_function(for_solve(A, "A"), "A"), like).function
    if function.program.mesh_axes:
        raise TypeError(
            "stencil_multigrid needs the whole grid, but A communicates within a "
            "shard_map. Call it outside, on sharded arrays."
        )
    grid = Grid.of(function.out_types)
    on_fields = lax.stop_gradient(OnFields(function, grid))
    hierarchy, is_misread = _set_up(on_fields, reach, _widths(spacing, grid))
    if not is_traced(is_misread) and is_misread:
        warnings.warn(explain(Status.CONVERGED, Cause.MISREAD), stacklevel=2)
    return StencilMultigrid(hierarchy.with_finest(on_fields), is_misread)


def _widths(spacing: Any, grid: Grid) -> tuple[float, ...]:
    if is_traced(spacing):
        raise TypeError("spacing shapes the coarse grids, so it cannot be traced.")
    widths = np.array(1 if spacing is None else spacing, float)
    count = len(grid.sides)
    if widths.shape not in ((), (count,)) or not np.all(
        (widths > 0) & (widths < np.inf)
    ):
        raise ValueError(
            f"spacing must have a positive number for each axis of the grid, whose "
            f"sides are {grid.sides}; got {spacing}."
        )
    return tuple(np.broadcast_to(widths, count).tolist())


@functools.partial(jax.jit, static_argnums=(1, 2))
@usual_promotion()
def _set_up(A: OnFields, reach: int, spacing: tuple[float, ...]) -> Any:
    def built(A: OnFields) -> tuple[Hierarchy, Array]:
        like = A.grid.field([jnp.zeros(t.shape, t.dtype) for t in A.function.out_types])
        dtype = jnp.promote_types(like.dtype, "float32")
        like = vary(like.astype(dtype), A.function.varying_axes)
        hierarchy, is_misread = build(A, like, reach, spacing)
        return hierarchy.with_finest(None), is_misread  # To return A would copy it.

    return A.placed(built)


@functools.partial(jax.jit, static_argnums=2)
@usual_promotion()
def _applied(hierarchy: Hierarchy, r: list[Array], is_definite: bool) -> list[Array]:
    apply = functools.partial(_on_arrays, is_definite)
    out = [explicit_sharding(array) for array in r]
    return left_to_xla(apply, out, lax.stop_gradient(hierarchy), r)


def _on_arrays(is_definite: bool, hierarchy: Hierarchy, arrays: list[Array]) -> Any:
    finest, dtype = hierarchy.levels[0], hierarchy.inverse.dtype
    r = vary(finest.A.grid.field(arrays), varying_axes(hierarchy))
    if is_definite:
        r = jnp.where(own(finest.weights).real < 0, -r, r)

    def solver(is_adjoint: bool) -> Solve:
        return lambda v: ([_solve(hierarchy, *v, is_adjoint)], None)

    def cycle(r: Array) -> Array:
        """JAX cannot transpose a loop of unknown length, so it is told the adjoint."""
        both = solver(False), solver(not is_definite)
        (z,), _ = as_linear_map(list, [r.astype(dtype)], *both, is_definite)
        return z

    if jnp.iscomplexobj(r) and dtype.kind != "c":
        z = lax.complex(*jax.vmap(cycle)(jnp.stack([r.real, r.imag])))
    else:
        z = cycle(r)
    pairs = zip(finest.A.grid.arrays(z), arrays, strict=True)
    return [cast(z, r.dtype) for z, r in pairs]


_solve = jax.jit(Hierarchy.solve, static_argnums=2)
