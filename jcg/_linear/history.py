"""The record of a linear solve, step by step."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._core.recurrence import Move
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import put
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate
from jcg._linear.settings import Settings


class History(eqx.Module):
    """What each step of a linear solve did. Entries past the last step are NaN.

    `minres`, `least_squares`, `gmres`, `bicgstab`, `fixed_point` and `root` fill only
    `residual_norm` and `x`.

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


def empty_history(settings: Settings, like: Vector) -> History | None:
    if (steps := settings.history) is None:
        return None
    blank = jnp.full(steps + 1, jnp.nan, vec.real_dtype(like))
    history = History(blank, blank[1:], blank[1:], blank[1:])
    if not settings.iterates:
        return history
    x, d = (vec.scale(jnp.nan, blocks.zeros(n, like)) for n in (steps + 1, steps))
    return dataclasses.replace(history, x=x, direction=d)


def record_step(
    history: History,
    steps: Array,
    now: Iterate,
    move: Move,
    origin: Vector,
    unit: Array,
) -> History:
    """Note the step to `origin + unit * now.x`."""
    index, line = jnp.where(move.taken, steps - 1, len(history.alpha)), move.line
    x, norm = vec.add(origin, unit, now.x), unit * jnp.sqrt(now.rr)
    history = record_point(history, index + 1, x, norm)
    if line is None:
        return history
    size = jnp.abs(move.alpha) * jnp.sqrt(jnp.abs(line.curvature))
    return dataclasses.replace(
        history,
        alpha=put(history.alpha, index, move.alpha),
        beta=put(history.beta, index, line.beta),
        step_norm=put(history.step_norm, index, unit * size),
        direction=history.direction
        and blocks.with_row(history.direction, index, vec.scale(unit, line.d)),
    )


def record_point(history: History, steps: Array, x: Vector, norm: Array) -> History:
    """Note x and its residual after `steps` steps."""
    return dataclasses.replace(
        history,
        residual_norm=put(history.residual_norm, steps, norm),
        x=history.x and blocks.with_row(history.x, steps, x),
    )
