"""Loops whose members, under `jax.vmap`, stop one by one.

JAX batches a while loop by selecting between the old and the new value of every array
at every step, until the last member stops. The bodies here leave a stopped member as
it is, usually through a zero step length, so that no selection is needed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.batching.members import anywhere, given_anywhere
from jcg._core.tracing.placement import may_be_spread, on_one_mesh, vary, varying_axes

T = TypeVar("T")


def while_loop(running: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, for a carry that starts with constants and is then sharded."""
    settle = settler(carry)
    return lax.while_loop(
        lambda c: running(c), lambda c: settle(body(c)), settle(carry)
    )


def nested_loop(running: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """A `while_loop` that holds or is within others, and is never differentiated.

    Under vmap JAX traces a body again and again until it knows which parts of the carry
    are batched, and so for every loop inside. Here all are from the start, or none.
    """
    return while_loop(running, body, batched_together(carry))


def batched_together(carry: T) -> T:
    return carry if may_be_spread(carry) else _batched_together(carry)


_batched_together = custom_vmap(lambda carry: carry)


@_batched_together.def_vmap
def _batch_every_leaf(size: int, batched: list[Any], carry: Any) -> tuple[Any, Any]:
    carry = spread_out(size, batched[0], carry)
    return _batched_together(carry), jax.tree.map(lambda _: True, carry)


def spread_out(size: int, batched: Any, carry: Any) -> Any:
    return jax.tree.map(
        lambda flag, leaf: leaf if flag else lax.broadcast(leaf, (size,)),
        batched,
        carry,
    )


def settler(carry: Any) -> Callable[[T], T]:
    """What gives every leaf of a carry the mesh and the varying axes of the whole."""
    axes = varying_axes(carry)
    return lambda carry: vary(on_one_mesh(carry), axes)


def when(condition: Array, function: Callable[[], T], otherwise: T) -> T:
    """`function()` where `condition` holds. A vmap skips it if none needs it."""
    settle = settler((condition, otherwise))

    def chosen() -> T:
        choose = functools.partial(jnp.where, given_anywhere(condition))
        return jax.tree.map(choose, function(), otherwise)

    return lax.cond(
        anywhere(condition), lambda: settle(chosen()), lambda: settle(otherwise)
    )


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
    settle = settler(carry)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def maybe(carry: T, _: Any) -> tuple[T, None]:
        go = anywhere(running(carry))
        return lax.cond(go, lambda c: settle(body(c)), lambda c: c, carry), None

    return lax.scan(maybe, settle(carry), length=bound)[0]
