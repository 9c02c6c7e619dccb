"""What one member of a `jax.vmap` may know of the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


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


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether `flag` holds for any member of any enclosing vmap."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flags)), False


@custom_vmap
def given_anywhere(flag: Array) -> Array:
    """A flag that is known to hold `anywhere`. Outside a vmap it is a constant."""
    return jnp.bool_(True)


given_anywhere.def_vmap(lambda size, batched, flags: (flags, batched[0]))
