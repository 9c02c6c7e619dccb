"""The multigrid preconditioner for a function, as users make it."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.differentiation.linear_map import as_linear_map
from jcg._core.operators.kinds import ReadFromA, as_function, for_solve
from jcg._core.operators.lifted import Lifted
from jcg._core.results.status import Cause, Status, explain
from jcg._core.tracing.placement import is_traced, vary, varying_axes
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged
from jcg.precond._stencil.cycle import Hierarchy, build
from jcg.precond._stencil.fields import own
from jcg.precond._stencil.grid import Grid


class OnFields(eqx.Module):
    """The user's function, as one of fields."""

    function: Staged
    grid: Grid = eqx.field(static=True)

    def __call__(self, u: Array) -> Array:
        pairs = zip(self.grid.arrays(u), self.function.out_types, strict=True)
        arrays = [_cast(array, like.dtype) for array, like in pairs]
        return self.grid.field(self.function(arrays)).astype(u.dtype)


class StencilMultigrid(ReadFromA):
    """One V-cycle. Make it with `stencil_multigrid`."""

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
        result = _apply(self._hierarchy, leaves, self._is_definite)
        return eqx.combine(jax.tree.unflatten(treedef, result), rest)

    def _definite(self) -> "StencilMultigrid":
        return dataclasses.replace(self, _is_definite=True)

    def __repr__(self) -> str:
        shapes = [level.transfer.signs.shape for level in self._hierarchy.levels]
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
    function = Lifted.of(as_function(for_solve(A, "A"), "A"), like).function
    if function.program.mesh_axes:
        raise TypeError(
            "stencil_multigrid needs the whole grid, but A communicates within a "
            "shard_map. Call it outside, on sharded arrays."
        )
    grid = Grid.of(function.out_types)
    widths = (1.0,) * len(grid.sides) if spacing is None else tuple(map(float, spacing))
    if len(widths) != len(grid.sides) or not all(0 < w < math.inf for w in widths):
        raise ValueError(
            f"spacing must have a positive number for each axis of the grid, whose "
            f"sides are {grid.sides}; got {spacing}."
        )
    on_fields = lax.stop_gradient(OnFields(function, grid))
    hierarchy, is_misread = _set_up(on_fields, reach, widths)
    if not is_traced(is_misread) and is_misread:
        warnings.warn(explain(Status.CONVERGED, Cause.MISREAD), stacklevel=2)
    finest = hierarchy.levels[0]._replace(A=on_fields)
    hierarchy = hierarchy._replace(levels=[finest, *hierarchy.levels[1:]])
    return StencilMultigrid(hierarchy, is_misread)


@functools.partial(jax.jit, static_argnums=(1, 2))
@usual_promotion()
def _set_up(
    A: OnFields, reach: int, spacing: tuple[float, ...]
) -> tuple[Hierarchy, Array]:
    types = A.function.out_types
    like = A.grid.field([jnp.zeros(t.shape, t.dtype) for t in types])
    like = vary(
        like.astype(jnp.promote_types(like.dtype, "float32")), A.function.varying_axes
    )
    hierarchy, is_misread = build(
        A, like, reach, spacing, float(jnp.finfo(like.dtype).eps)
    )
    # To return A would copy its arrays.
    hierarchy.levels[0] = hierarchy.levels[0]._replace(A=None)
    return hierarchy, is_misread


@functools.partial(jax.jit, static_argnums=2)
@usual_promotion()
def _apply(hierarchy: Hierarchy, arrays: list[Array], is_definite: bool) -> list[Array]:
    hierarchy = lax.stop_gradient(hierarchy)
    finest, dtype = hierarchy.levels[0], hierarchy.inverse.dtype
    r = vary(finest.A.grid.field(arrays), varying_axes(hierarchy))
    if is_definite:
        r = jnp.where(own(finest.weights).real < 0, -r, r)

    def cycle(r: Array) -> Array:
        """JAX cannot transpose a loop of unknown length, so it is told the adjoint."""
        forward, backward = (
            lambda v, flag=flag: ([_cycle(hierarchy, *v, flag)], None)
            for flag in (False, not is_definite)
        )
        return as_linear_map(list, [r.astype(dtype)], forward, backward, is_definite)[
            0
        ][0]

    is_wider = jnp.iscomplexobj(r) and dtype.kind != "c"
    z = (
        lax.complex(*jax.vmap(cycle)(jnp.stack([r.real, r.imag])))
        if is_wider
        else cycle(r)
    )
    pairs = zip(finest.A.grid.arrays(z), arrays, strict=True)
    return [_cast(z, r.dtype) for z, r in pairs]


_cycle = jax.jit(Hierarchy.solve, static_argnums=2)


def _cast(x: Array, dtype: Any) -> Array:
    return (x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real).astype(dtype)
