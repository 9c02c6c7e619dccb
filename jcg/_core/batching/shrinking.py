"""A long loop whose last few members are gathered into a smaller batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.batching.loops import repeat, settler, spread_out
from jcg._core.batching.members import anywhere
from jcg._core.tracing.placement import is_symbolic, may_be_spread
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage

T = TypeVar("T")

# Each smaller batch is one more loop to compile, so there are few, and far apart.
_SHRINK_FACTORS = (4, 16)
_WORTH_SHRINKING = 24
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
    if (
        is_symbolic(carry, size)
        or size < _WORTH_SHRINKING
        or may_be_spread((body, carry))
    ):
        in_axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        carry = jax.vmap(repeat, in_axes)(running, body, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    carry = spread_out(size, batched[2], carry)
    everything = jax.tree.map(lambda _: True, carry)
    flags = tuple(jax.tree.leaves((*batched[:2], everything)))
    sizes = tuple(size // factor for factor in _SHRINK_FACTORS)
    return _repeat_batch(flags, sizes, running, body, carry), everything


# JAX batches a loop again for each loop around it, and this way it is traced only once.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _repeat_batch(
    batched: tuple[bool, ...],
    sizes: tuple[int, ...],
    running: Staged,
    body: Staged,
    carry: Any,
) -> Any:
    """Run a batch of loops, whose members are gathered into `sizes` as they stop."""
    flags = jax.tree.unflatten(jax.tree.structure((running, body, carry)), batched)
    axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
    test = jax.vmap(Staged.__call__, (axes[0], 0))
    advance = jax.vmap(Staged.__call__, (axes[1], 0))

    def finish(running: Staged, body: Staged, carry: Any, sizes: list[int]) -> Any:
        def left(carry: Any) -> Array:
            return test(running, carry).sum(dtype=jnp.int32)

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
            chosen = jnp.argsort(~test(running, carry))[: sizes[0]]
            few_running, few_body, few = jax.tree.map(
                lambda flag, leaf: leaf[chosen] if flag else leaf,
                flags,
                (running, body, carry),
            )
            done = finish(few_running, few_body, few, sizes[1:])
            return jax.tree.map(lambda old, new: old.at[chosen].set(new), carry, done)

        state = carry, left(carry), jnp.int32(0)
        carry, count, _ = repeat(keep_all, advance_all, state)
        return lax.cond(anywhere(count > 0), shrink, lambda c: c, carry)

    return finish(running, body, carry, list(sizes))
