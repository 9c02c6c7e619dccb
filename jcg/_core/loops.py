"""Loops whose members, under `jax.vmap`, stop one by one.

JAX batches a while loop by selecting between the old and the new value of every array
at every step, until the last member stops. The bodies here leave a stopped member as
it is, usually through a zero step length, so that no selection is needed. And once few
members are left, they are gathered into a smaller batch.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.placement import may_be_spread, on_one_mesh, vary, varying_axes
from jcg._core.promotion import usual_promotion
from jcg._core.staging import Staged, stage

T = TypeVar("T")

# Each smaller batch is one more loop to compile, so there are few, and far apart.
_SHRINK_FACTORS = (4, 16)
_WORTH_SHRINKING = 24
# Gathering costs a few steps, so stragglers get that long to finish where they are.
_PATIENCE = 3


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether `flag` holds for any member of any enclosing vmap."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flags)), False


def while_loop(running: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, for a carry that starts with constants and is then sharded."""
    settle = _settler(carry)
    return lax.while_loop(
        lambda c: running(c), lambda c: settle(body(c)), settle(carry)
    )


def nested_loop(running: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """A `while_loop` that holds or is within others, and is never differentiated.

    Under vmap JAX traces a body again and again until it knows which parts of the carry
    are batched, and so for every loop inside. Here all are from the start, or none.
    """
    together = carry if may_be_spread(carry) else _batched_together(carry)
    return while_loop(running, body, together)


_batched_together = custom_vmap(lambda carry: carry)


@_batched_together.def_vmap
def _batch_every_leaf(size: int, batched: list[Any], carry: Any) -> tuple[Any, Any]:
    carry = _spread_out(size, batched[0], carry)
    return _batched_together(carry), jax.tree.map(lambda _: True, carry)


def _spread_out(size: int, batched: Any, carry: Any) -> Any:
    return jax.tree.map(
        lambda flag, leaf: leaf if flag else lax.broadcast(leaf, (size,)),
        batched,
        carry,
    )


def _settler(carry: T) -> Callable[[T], T]:
    """What gives every leaf of a carry the mesh and the varying axes of the whole."""
    axes = varying_axes(carry)
    return lambda carry: vary(on_one_mesh(carry), axes)


def repeat(
    running: Callable[[T], Array],
    body: Callable[[T], T],
    carry: T,
    bound: int | None = None,
) -> T:
    """Apply `body` while any member is running.

    With a `bound` on its length the loop can be differentiated in reverse, which
    stores that many carries.
    """
    if bound is None:
        return while_loop(lambda c: anywhere(running(c)), body, carry)
    settle = _settler(carry)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def maybe(carry: T, _: Any) -> tuple[T, None]:
        go = anywhere(running(carry))
        return lax.cond(go, lambda c: settle(body(c)), lambda c: c, carry), None

    return lax.scan(maybe, settle(carry), length=bound)[0]


def repeat_shrinking(
    running: Callable[[T], Array],
    body: Callable[[T], T],
    carry: T,
    bound: int | None = None,
) -> T:
    """`repeat` for a long loop, in which members may need very different times."""
    if bound is not None:
        return repeat(running, body, carry, bound)
    carry = _settler(carry)(carry)
    test, advance = (stage(f, carry, with_rules=False) for f in (running, body))
    return _shrinking(test, advance, carry)


_shrinking = custom_vmap(lambda running, body, carry: repeat(running, body, carry))


@_shrinking.def_vmap
@usual_promotion()
def _shrinking_batch(
    size: int, batched: list[Any], running: Staged, body: Staged, carry: Any
) -> tuple[Any, Any]:
    if size < _WORTH_SHRINKING or may_be_spread((body, carry)):
        in_axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        carry = jax.vmap(repeat, in_axes)(running, body, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    carry = _spread_out(size, batched[2], carry)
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
