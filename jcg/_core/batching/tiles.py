"""How a whole solve runs under `jax.vmap`.

On CPU a large batch is bound by memory traffic, since every step reads every member.
So it is solved in tiles that fit the cache, each of which stops by itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.tracing.placement import is_symbolic, may_be_spread
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import nbytes, programs_in

# A tile should fit a core's second-level cache, and the smaller it is, the less it
# waits for its slowest member. What small tiles lose is the overhead of each kernel.
# JAX 0.12 has little, since it compiles a small loop into one kernel.
_TILE_BYTES, _TILE_MEMBERS = (
    (10_000, 64) if jax.__version_info__ >= (0, 12) else (1_100_000, 256)
)
# Shared data that is no matrix is worth reading again for each tile up to this size.
_SHARED_BYTES = 100_000


def tiled(solve: Callable[..., Any], members: int | None = None) -> Callable[..., Any]:
    """Give `solve`, which captures no arrays and is never differentiated, its vmap.

    One with effects, such as a callback or a sum over a named axis, must meet each
    member once and all at the same time. It is left to JAX's own vmap.
    """
    solve = jax.jit(usual_promotion()(solve))
    with_rule = _with_rule(solve, members)
    return lambda *args: (solve if solve.trace(*args).jaxpr.effects else with_rule)(
        *args
    )


def _with_rule(solve: Callable[..., Any], members: int | None) -> Callable[..., Any]:
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    @usual_promotion()
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        whole = jax.vmap(solve, in_axes=axes)
        tile = size
        if not is_symbolic(args) and size > 1 and not may_be_spread(args):
            tile = members or _tile_size(size, tuple(batched), args)
        chosen: Callable[..., Any] = whole
        if tile != size:
            member = solve if tile == 1 else whole
            in_tiles = functools.partial(_in_tiles, member, tuple(batched), size, tile)
            chosen = functools.partial(
                lax.platform_dependent, cpu=in_tiles, default=whole
            )
        result = _with_rule(lambda *args: chosen(*args), members)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _in_tiles(
    solve: Callable[..., Any], batched: Any, size: int, tile: int, *args: Any
) -> Any:
    """Apply `solve` to each tile, or to each member if a tile is one member.

    The last tile overlaps the one before it, so that one compiled loop serves all.
    """

    def solve_from(start: Array) -> Any:
        def cut(flag: bool, leaf: Array) -> Array:
            if not flag:
                return leaf
            part = lax.dynamic_slice_in_dim(leaf, start, tile)
            return part[0] if tile == 1 else part

        result = solve(*jax.tree.map(cut, batched, args))
        return jax.tree.map(lambda x: x[None], result) if tile == 1 else result

    def join(tiles: Array) -> Array:
        members = tiles.reshape(len(starts) * tile, *tiles.shape[2:])
        if size % tile == 0:
            return members
        return jnp.concatenate([members[:-tile], members[-(size % tile) :]])

    starts = jnp.minimum(jnp.arange(0, size, tile), size - tile)
    return jax.tree.map(join, lax.map(solve_from, starts))


def _tile_size(size: int, batched: Any, args: Any) -> int:
    """The members in each tile of a batch of `size`. `batched` flags the leaves."""
    own = shared = 0
    for flag, leaf in zip(*map(jax.tree.leaves, (batched, args)), strict=True):
        own += nbytes(leaf) // size if flag else 0
        shared += 0 if flag else nbytes(leaf)
    programs = programs_in(args)
    # An operator may build a large matrix from little data, as a kernel does.
    built = max((program.largest_temporary for program in programs), default=0)
    shared = max(shared, built if built > own else 0)

    # Each tile would read the shared data anew, where one matrix product reads it once.
    dense = any(program.multiplies_matrices for program in programs)
    if shared > own and (dense or shared > _SHARED_BYTES):
        return size
    most = min(_TILE_MEMBERS, max(1, _TILE_BYTES // max(own, 1)))
    tiles = -(-size // most)
    return -(-size // tiles)
