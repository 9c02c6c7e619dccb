"""Work that is done once, before a solve."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax

from jcg._core.batching.tiles import tiled
from jcg._core.tracing.placement import automatically, replicated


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
