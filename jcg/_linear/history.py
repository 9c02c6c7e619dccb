"""The record of a linear solve, step by step."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._linear.step import Move, State


class History(eqx.Module):
    """What each step of a linear solve did. Entries past the last step are NaN.

    Attributes:
        residual_norm: ‖r‖ after 0, 1, …, `max_steps` steps. It is the recomputed
            residual at the start, at the end and at each restart, and the recurrence's
            own in between.
        alpha: The length of each step: x ← x + alpha[k] d.
        beta: The weight of the previous direction in that of each step:
            d ← M r + beta[k] d. It is zero at the start and at each restart.
    """

    residual_norm: Array
    alpha: Array
    beta: Array


def empty_history(steps: int, dtype: Any) -> History:
    blank = jnp.full(steps, jnp.nan, dtype)
    return History(jnp.full(steps + 1, jnp.nan, dtype), blank, blank)


def record_step(history: History, state: State, move: Move, unit: Array) -> History:
    """Note the step that led to `state`, whose vectors are multiples of `unit`."""
    index = jnp.where(move.taken, state.steps - 1, len(history.alpha))
    return History(
        put(history.residual_norm, index + 1, unit * jnp.sqrt(state.rr)),
        put(history.alpha, index, move.alpha),
        put(history.beta, index, move.direction.beta),
    )


def record_residual(history: History, steps: Array, norm: Array) -> History:
    """Note the recomputed residual after `steps` steps."""
    norms = put(history.residual_norm, steps, norm)
    return dataclasses.replace(history, residual_norm=norms)


def put(array: Array, index: Array, value: Array) -> Array:
    """Set one entry. An index past the end sets none."""
    return array.at[index].set(value, mode="drop") if len(array) else array
