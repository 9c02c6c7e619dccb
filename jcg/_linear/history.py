"""The record of a linear solve, step by step."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._core import blocks, tree
from jcg._core.blocks import put
from jcg._core.tree import Vector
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
        step_norm: The size of each step in the A-norm.
        x: With `history="iterates"`, x after 0, 1, … steps, along a new first axis.
        direction: With `history="iterates"`, the d of each step.
    """

    residual_norm: Array
    alpha: Array
    beta: Array
    step_norm: Array
    x: Any = None
    direction: Any = None


def numbers(history: History) -> tuple[Array, Array, Array, Array]:
    return history.residual_norm, history.alpha, history.beta, history.step_norm


def empty_history(steps: int, like: Vector, iterates: bool) -> History:
    blank = jnp.full(steps + 1, jnp.nan, tree.real_dtype(like))
    history = History(blank, blank[1:], blank[1:], blank[1:])
    if not iterates:
        return history
    x, d = (tree.scale(jnp.nan, blocks.zeros(n, like)) for n in (steps + 1, steps))
    return dataclasses.replace(history, x=x, direction=d)


def record_step(
    history: History, state: State, move: Move, origin: Vector, unit: Array
) -> History:
    """Note the step to `origin + unit * state.x`."""
    index = jnp.where(move.taken, state.steps - 1, len(history.alpha))
    size = jnp.abs(move.alpha) * jnp.sqrt(jnp.abs(move.direction.curvature))
    x, direction = history.x, history.direction
    if x is not None:
        x = blocks.with_row(x, index + 1, tree.add(origin, unit, state.x))
        direction = blocks.with_row(direction, index, tree.scale(unit, state.d))
    return History(
        put(history.residual_norm, index + 1, unit * jnp.sqrt(state.rr)),
        put(history.alpha, index, move.alpha),
        put(history.beta, index, move.direction.beta),
        put(history.step_norm, index, unit * size),
        x,
        direction,
    )


def record_point(history: History, steps: Array, x: Vector, norm: Array) -> History:
    """Note x and its recomputed residual after `steps` steps."""
    return dataclasses.replace(
        history,
        residual_norm=put(history.residual_norm, steps, norm),
        x=history.x and blocks.with_row(history.x, steps, x),
    )
