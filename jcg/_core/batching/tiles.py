"""How a whole solve runs under `jax.vmap`.

On CPU a large batch is bound by memory traffic, since every step reads every member.
So it is solved in tiles that fit the cache, each of which stops by itself. A batch that
is split over devices is first handed to each of them, by `shards`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.batching.one_kernel import IS_AUTOMATIC, fits_one_kernel, in_one_kernel
from jcg._core.batching.shards import within_shards, within_unseen_shards
from jcg._core.tracing.placement import is_symbolic, may_be_spread
from jcg._core.tracing.precision import with_quick_sums
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import nbytes, programs_in

# A tile should fit a core's cache, and the smaller it is, the less it waits for its
# slowest member. These are its most bytes and members. Where each operation is a kernel
# of its own, it takes a large tile to repay their launches.
_FUSED_TILE, _LARGE_TILE = (18_000, 16), (1_100_000, 256)
# A larger member gains more from threads, which one kernel does not have.
_FUSED_BYTES = 1_000_000
# Shared data that is no matrix is worth reading again for each tile up to this size, or
# up to that of the vectors that a solve keeps for each member.
_SHARED_BYTES, _VECTORS = 100_000, 3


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


def _with_rule(
    solve: Callable[..., Any],
    members: int | None,
    outermost: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """`solve` with a vmap rule. `outermost` stands in for it if no vmap follows."""
    wrapped = custom_vmap(lambda *args: with_quick_sums(outermost or solve, *args))

    @wrapped.def_vmap
    @usual_promotion()
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        flags = tuple(batched)
        batch = functools.partial(_solve_batch, solve, members, flags)
        last = functools.partial(batch, is_outermost=True)
        if not is_symbolic(args):
            last = functools.partial(within_shards, last, flags)
        result = _with_rule(batch, members, last)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _solve_batch(
    solve: Callable[..., Any],
    members: int | None,
    batched: Any,
    *args: Any,
    is_outermost: bool = False,
) -> Any:
    """Solve in tiles on CPU, and all at once elsewhere."""
    # Inside a shard the programs are new, and with them the structure of the tree.
    batched = jax.tree.unflatten(jax.tree.structure(args), jax.tree.leaves(batched))
    whole = _vmapped(solve, batched)
    if is_symbolic(args) or may_be_spread(args) or _size(batched, args) < 2:
        return whole(*args)
    batch = _Batch(batched, args)
    small = batch.tile(*_FUSED_TILE)
    tile = members or (small if IS_AUTOMATIC else batch.tile(*_LARGE_TILE))
    cpu = in_tiles = functools.partial(_in_tiles, solve, batched, tile)
    is_small = small < batch.size and batch.bytes_in(small) <= _FUSED_BYTES
    one_tile = functools.partial(_solve_tile, solve, batched, small, 0)
    if is_outermost and not members and is_small and fits_one_kernel(one_tile, *args):
        in_small_tiles = functools.partial(_in_tiles, solve, batched, small)
        cpu = functools.partial(in_one_kernel, in_small_tiles)
    elif tile == batch.size:
        return whole(*args)
    if is_outermost:
        cpu = functools.partial(within_unseen_shards, cpu, in_tiles, batched)
    return lax.platform_dependent(*args, cpu=cpu, default=whole)


def _in_tiles(solve: Callable[..., Any], batched: Any, tile: int, *args: Any) -> Any:
    """The last tile overlaps the one before it, so one compiled loop serves all."""
    size = _size(batched, args)
    if size <= tile:
        return _solve_tile(solve, batched, size, 0, *args)

    def join(tiles: Array) -> Array:
        members = tiles.reshape(len(starts) * tile, *tiles.shape[2:])
        if size % tile == 0:
            return members
        return jnp.concatenate([members[:-tile], members[-(size % tile) :]])

    starts = jnp.minimum(jnp.arange(0, size, tile), size - tile)
    results = lax.map(lambda k: _solve_tile(solve, batched, tile, k, *args), starts)
    return jax.tree.map(join, results)


def _solve_tile(
    solve: Callable[..., Any], batched: Any, tile: int, start: Any, *args: Any
) -> Any:
    """Solve `tile` members from `start` on. A single one needs no vmap."""

    def cut(flag: bool, leaf: Array) -> Array:
        if not flag:
            return leaf
        part = lax.dynamic_slice_in_dim(leaf, start, tile)
        return part[0] if tile == 1 else part

    args = jax.tree.map(cut, batched, args)
    if tile == 1:
        return jax.tree.map(lambda x: x[None], solve(*args))
    return _vmapped(solve, batched)(*args)


def _vmapped(solve: Callable[..., Any], batched: Any) -> Callable[..., Any]:
    return jax.vmap(solve, jax.tree.map(lambda flag: 0 if flag else None, batched))


def _size(batched: Any, args: Any) -> int:
    leaves = zip(*map(jax.tree.leaves, (batched, args)), strict=True)
    return next(len(leaf) for flag, leaf in leaves if flag)


class _Batch:
    """The bytes that each member has of its `own`, and those that all have `shared`."""

    def __init__(self, batched: Any, args: Any):
        leaves = list(zip(*map(jax.tree.leaves, (batched, args)), strict=True))
        self.size = _size(batched, args)
        self.own = sum(nbytes(leaf) for flag, leaf in leaves if flag) // self.size
        self.programs = programs_in(args)
        # The vectors of a least-squares solve may be longer than its data.
        self.own = max([self.own, *(p.result_bytes for p in self.programs)])
        # An operator may build a large matrix from little data, as a kernel does.
        built = max((p.largest_temporary for p in self.programs), default=0)
        given = sum(nbytes(leaf) for flag, leaf in leaves if not flag)
        self.shared = max(given, built if built > self.own else 0)

    def bytes_in(self, tile: int) -> int:
        return tile * self.own + self.shared

    def tile(self, most_bytes: int, most_members: int) -> int:
        """The members in each of a number of tiles of about equal size."""
        # Each tile would read shared data anew, where one matrix product reads it once.
        dense = any(program.multiplies_matrices for program in self.programs)
        if self.shared > (
            self.own if dense else max(_VECTORS * self.own, _SHARED_BYTES)
        ):
            return self.size
        fitting = min(most_members, max(1, most_bytes // max(self.own, 1)))
        most = 1 << fitting.bit_length() - 1  # A power of two fills vector registers.
        tiles = -(-self.size // most)
        return -(-self.size // tiles)
