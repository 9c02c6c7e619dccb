"""A long loop whose last few members are gathered into a smaller batch.

The batch may be split over devices without its type saying so. It is therefore taken as
one group of members for each device, and no member leaves its group.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.batching.loops import repeat, settler, spread_out
from jcg._core.batching.members import anywhere
from jcg._core.tracing.placement import (
    is_symbolic,
    most_shards,
    replicated,
    varying_axes,
)
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage

T = TypeVar("T")

# Each smaller batch is one more loop to compile, so there are two at most, far apart.
_SHRINK, _WORTH_SHRINKING = 4, 24
# Gathering costs a few steps, so stragglers get that long to finish where they are.
_PATIENCE = 3


def repeat_shrinking(
    running: Callable[[T], Array], body: Callable[[T], T], carry: T
) -> T:
    """`repeat` for a long loop, in which members may need very different times."""
    carry = settler(carry)(carry)
    test, advance = (stage(f, carry, with_rules=False) for f in (running, body))
    # With effects, the members may depend on each other.
    loop = repeat if advance.program.jaxpr.effects else _shrinking
    return loop(test, advance, carry)


_shrinking = custom_vmap(lambda running, body, carry: repeat(running, body, carry))


@_shrinking.def_vmap
@usual_promotion()
def _shrinking_batch(
    size: int, batched: list[Any], running: Staged, body: Staged, carry: Any
) -> tuple[Any, Any]:
    is_plain = not is_symbolic(carry, size) and not replicated((body, carry))
    # Inside a shard_map, gathering would change the type of what all shards agree on.
    leaves = zip(*map(jax.tree.leaves, (batched, (running, body, carry))), strict=True)
    axes = varying_axes(carry)
    is_plain &= all(varying_axes(leaf) == axes for flag, leaf in leaves if flag)
    groups = math.gcd(size, most_shards((body, carry))) if is_plain else 1
    if not is_plain or size < groups * _WORTH_SHRINKING:
        in_axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        carry = jax.vmap(repeat, in_axes)(running, body, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    carry = spread_out(size, batched[2], carry)
    everything = jax.tree.map(lambda _: True, carry)
    flags = tuple(jax.tree.leaves((*batched[:2], everything)))
    sizes = [size // groups // _SHRINK]
    if sizes[0] >= _WORTH_SHRINKING:
        sizes.append(sizes[0] // _SHRINK)
    return _repeat_batch(flags, groups, tuple(sizes), running, body, carry), everything


# JAX batches a loop again for each loop around it, and this way it is traced only once.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _repeat_batch(
    batched: tuple[bool, ...],
    groups: int,
    sizes: tuple[int, ...],
    running: Staged,
    body: Staged,
    carry: Any,
) -> Any:
    """Run a batch of loops, each group of which shrinks to `sizes` as members stop."""
    flags = jax.tree.unflatten(jax.tree.structure((running, body, carry)), batched)
    axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
    test = jax.vmap(Staged.__call__, (axes[0], 0))
    advance = jax.vmap(Staged.__call__, (axes[1], 0))

    def in_groups(function: Callable[..., Array], *arrays: Array) -> Array:
        if groups == 1:
            return function(*arrays)
        split = (x.reshape(groups, len(x) // groups, *x.shape[1:]) for x in arrays)
        return lax.collapse(jax.vmap(function)(*split), 0, 2)

    def finish(running: Staged, body: Staged, carry: Any, sizes: list[int]) -> Any:
        def left(carry: Any) -> Array:
            """The most members that are running in any group."""
            return test(running, carry).reshape(groups, -1).sum(1, jnp.int32).max()

        if not sizes:
            return repeat(lambda c: left(c) > 0, lambda c: advance(body, c), carry)

        def keep_all(state: tuple[Any, Array, Array]) -> Array:
            _, count, waited = state
            return count > jnp.where(waited < _PATIENCE, 0, sizes[0])

        def advance_all(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            carry, count, waited = state
            carry = advance(body, carry)
            return carry, left(carry), waited + (count <= sizes[0])

        def shrink(carry: Any) -> Any:
            # Stopped members fill the places that running ones leave free.
            chosen = in_groups(
                lambda goes_on: jnp.argsort(~goes_on)[: sizes[0]], test(running, carry)
            )

            def take(flag: bool, leaf: Array) -> Array:
                return in_groups(lambda x, k: x[k], leaf, chosen) if flag else leaf

            def put(old: Array, new: Array) -> Array:
                return in_groups(lambda x, k, y: x.at[k].set(y), old, chosen, new)

            few_running, few_body, few = jax.tree.map(
                take, flags, (running, body, carry)
            )
            done = finish(few_running, few_body, few, sizes[1:])
            return jax.tree.map(put, carry, done)

        state = carry, left(carry), jnp.int32(0)
        carry, count, _ = repeat(keep_all, advance_all, state)
        return lax.cond(anywhere(count > 0), shrink, lambda c: c, carry)

    return finish(running, body, carry, list(sizes))
