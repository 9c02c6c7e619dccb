"""The arguments of an optax `update`, as the optimisers here need them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jcg._core import tree
from jcg._core.space import Space
from jcg._core.tree import Axis, Vector


def space_of(params: Any) -> Space:
    """One array for each leaf, so that a stored state suits every machine."""
    if params is None:
        raise ValueError(
            "This optimiser needs the parameters: call update(grad, state, params, "
            "value=value, grad=grad, value_fn=value_fn)."
        )
    return Space.of(params, "params", join=False)


def with_its_arguments(
    value_fn: Callable[..., Any], extra: dict[str, Any]
) -> Callable[[Any], Any]:
    """Bind the extra arguments that `value_fn` takes. Others are for other links."""
    parameters = inspect.signature(value_fn).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    taken = {k: v for k, v in extra.items() if takes_all or k in parameters}
    return functools.partial(value_fn, **taken)


def ascent(space: Space, updates: Any, grad: Any, axis: Axis) -> tuple[Vector, Vector]:
    """The incoming updates and the true gradient, both as directions of ascent.

    For complex parameters that is the conjugate of `jax.grad`. optax's convention is to
    conjugate the updates beforehand, but it is not always followed, so both are taken.
    """
    steer = space.pack(updates, "updates")
    gradient = tree.conj(steer if grad is None else space.pack(grad, "grad"))
    if any(map(jnp.iscomplexobj, steer)):
        other = tree.conj(steer)
        steer = tree.where(
            tree.dot(steer, gradient, axis) >= tree.dot(other, gradient, axis),
            steer,
            other,
        )
    return steer, gradient
