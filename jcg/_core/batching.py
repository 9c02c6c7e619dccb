"""How a whole solve runs under `jax.vmap`.

On CPU a large batch is bound by memory traffic, since every step reads every member.
So it is solved in tiles that fit the cache, each of which stops by itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.placement import automatically, may_be_spread, replicated
from jcg._core.promotion import usual_promotion
from jcg._core.tiles import tile_size


def set_up(
    function: Callable[..., Any], members: int | None = None
) -> Callable[..., Any]:
    """Compile work that prepares a solve, and that every device does for itself.

    Arguments other than arrays are static, and the result has no derivative.
    """

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def compiled(arrays: list[Any], rest: tuple[Any, ...], treedef: Any) -> Any:
        def call(arrays: list[Any]) -> Any:
            return function(*treedef.unflatten(eqx.combine(arrays, list(rest))))

        if jax.sharding.get_abstract_mesh().auto_axes:
            # Left to itself, the compiler may split a matrix only to gather it here.
            arrays = lax.with_sharding_constraint(arrays, jax.P())
        looped = tiled(call, members)
        return automatically(looped, replicated(arrays), lax.stop_gradient(arrays))

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)
        arrays = [x if eqx.is_array(x) else None for x in leaves]
        rest = tuple(None if eqx.is_array(x) else x for x in leaves)
        return compiled(arrays, rest, treedef)

    return wrapped


def factorising(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `set_up` that calls LAPACK, and so on CPU is batched by a plain loop.

    Each batched LAPACK call of jaxlib waits for the threads of the pool that it runs
    on, so on a machine with few cores two at once can wait for each other for ever.
    """
    return set_up(function, members=1)


def tiled(solve: Callable[..., Any], members: int | None = None) -> Callable[..., Any]:
    """Give `solve`, which captures no arrays and is never differentiated, its vmap."""
    solve = usual_promotion()(solve)
    wrapped = custom_vmap(solve)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        whole = jax.vmap(solve, in_axes=axes)
        tile = size
        if size > 1 and not may_be_spread(args):
            tile = members or tile_size(size, tuple(batched), args)
        chosen: Callable[..., Any] = whole
        if tile < size:
            member = solve if tile == 1 else whole
            in_tiles = functools.partial(_in_tiles, member, tuple(batched), size, tile)
            chosen = functools.partial(
                lax.platform_dependent, cpu=in_tiles, default=whole
            )
        result = tiled(lambda *args: chosen(*args), members)(*args)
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


@custom_vmap
def batched_like(reference: Any, value: Any) -> Any:
    """`value`, less the batch axes that `reference` lacks, along which it repeats."""
    return value


@batched_like.def_vmap
def _batched_like_rule(
    size: int, batched: list[Any], reference: Any, value: Any
) -> tuple[Any, Any]:
    flags = batched[1]
    if size and not any(jax.tree.leaves(batched[0])):
        value = jax.tree.map(lambda flag, x: x[0] if flag else x, flags, value)
        flags = jax.tree.map(lambda _: False, flags)
    return batched_like(reference, value), flags


def call_per_member(callback: Callable[..., Any], *scalars: Array) -> None:
    """Call `callback` on the host with Python scalars, once for each member of a vmap.

    `jax.debug.callback` alone would put one call for each member into the program.
    """

    def on_host(*arrays: Any) -> None:
        for member in zip(*(array.ravel().tolist() for array in arrays), strict=True):
            callback(*member)

    @custom_vmap
    def send(*arrays: Array) -> None:
        jax.debug.callback(on_host, *arrays)

    @send.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[None, None]:
        pairs = zip(arrays, batched, strict=True)
        send(*(x if flag else lax.broadcast(x, (size,)) for x, flag in pairs))
        return None, None

    send(*scalars)
