"""The record of a minimisation, step by step."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._core.vectors.blocks import put


class NonlinearHistory(eqx.Module):
    """What each step of `nonlinear_cg` did. Entries past the last step are NaN.

    Attributes:
        value: The objective after 0, 1, …, `max_steps` steps.
        gradient_norm: ‖∇f‖∞ at the same points.
        step: The distance ‖x⁺ - x‖₂ covered by each step.
    """

    value: Array
    gradient_norm: Array
    step: Array


def first_record(steps: int, value: Array, norm: Array) -> NonlinearHistory:
    blank = jnp.full(steps + 1, jnp.nan, value.dtype)
    return NonlinearHistory(blank.at[0].set(value), blank.at[0].set(norm), blank[1:])


def record(
    history: NonlinearHistory, index: Array, value: Array, norm: Array, step: Array
) -> NonlinearHistory:
    return NonlinearHistory(
        put(history.value, index + 1, value),
        put(history.gradient_norm, index + 1, norm),
        put(history.step, index, step),
    )
