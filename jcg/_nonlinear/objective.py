"""The user's objective, checked and traced once with its gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.arguments import split_aux
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector


def stage_objective(
    fun: Callable[[Any], Any], space: Space, like: Vector, has_aux: bool
) -> tuple[Staged, Any]:
    """x ↦ (value, gradient, the arrays of aux), and the rest of aux.

    For complex x the gradient is the direction of steepest ascent, which is the
    conjugate of what `jax.grad` returns.
    """
    passengers = []

    def value(x: Vector) -> tuple[Array, Any]:
        result, aux = split_aux(fun(space.unpack(x)), has_aux)
        arrays, rest = eqx.partition(aux, eqx.is_array)
        passengers.append(rest)
        return real_scalar(result, space.real_dtype), arrays

    def evaluate(x: Vector) -> tuple[Array, Vector, Any]:
        (result, aux), gradient = jax.value_and_grad(value, has_aux=True)(x)
        return result, vec.conj(gradient), aux

    objective = stage(evaluate, like)
    if objective.joins_arguments:
        raise ValueError(
            "The objective reduces a function of x over the named axis of a vmap, and "
            "there jax.grad gives each member only its share of the gradient. Move the "
            "vmap and the sum inside the objective, or use jax.shard_map."
        )
    return objective, passengers[0]


def real_scalar(value: Any, dtype: Any) -> Array:
    """Check the value of an objective."""
    if not eqx.is_array_like(value) or jnp.ndim(value) or jnp.iscomplexobj(value):
        advice = "Sum it, or take its real part."
        if isinstance(value, tuple):
            advice = "To return more than the value, pass has_aux=True."
        raise TypeError(
            f"The objective must be a real scalar; got {eqx.tree_pformat(value)}. "
            + advice
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"The objective must be a real scalar of floating type; got "
            f"{jnp.result_type(value)}, which has no gradient."
        )
    return jnp.asarray(value, dtype)
