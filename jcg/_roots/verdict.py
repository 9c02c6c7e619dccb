"""The verdict of the linear solvers, as it applies to F(x) = 0.

With no tolerance it is about the error in x, which is the gain times the residual. The
gain is ‖J⁻¹‖ as the steps have seen it: how far x moved for how far F fell.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end, announce_step
from jcg._core.results.status import Cause, Status, first_cause
from jcg._core.results.stopping import Stopping, choose
from jcg._core.tracing.placement import on_one_mesh
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL
from jcg._linear.history import History, record_point
from jcg._linear.settings import Settings

_UNEXPLAINED = Status.MAX_STEPS, Status.STAGNATED, Status.LINE_SEARCH_FAILED


class Counts(NamedTuple):
    """The extras of an outcome."""

    history: History | None
    evaluations: Array
    linear_steps: Array


def local_gain(old: Array, seen: Array, moved: Array, length: Array) -> Array:
    """The gain after a move. A long one leaves the old Jacobian behind."""
    seen = jnp.where(jnp.isfinite(seen), seen, 0)
    return jnp.where(FALL * moved > length, seen, jnp.maximum(old, seen))


def relative(distance: Array, length: Array) -> Array:
    """The error of an x of this `length`, which may be zero."""
    return jnp.where(distance == 0, 0, jnp.fmin(distance / length, vec.INFINITY))


def nears_zero(length: Array, start: Array, eps: float) -> Array:
    """Whether x has shrunk so far that zero is worth a try.

    If that is the answer, the relative error of any other x stays at 1 for ever.
    """
    return length < eps**0.5 * start


def is_zero(length: Array, distance: Array, start: Array, eps: float) -> Array:
    """Whether x and its error are both lost in the rounding of the start."""
    return length + distance < FALL * eps * start


def noted(
    history: Any, settings: Settings, taken: Array, steps: Array, x: Vector, norm: Array
) -> Any:
    """Tell the caller of a step, if it was `taken`."""
    if settings.progress is not None:
        announce_step(settings.progress, taken & (steps > 0), steps, norm)
    if history is None:
        return None
    past_the_end = len(history.residual_norm)
    return record_point(history, jnp.where(taken, steps, past_the_end), x, norm)


def concluded(
    x: Vector,
    outcome: Outcome,
    is_settled: Array,
    stopping: Stopping,
    settings: Settings,
) -> tuple[Vector, Outcome]:
    """The answer of a loop, whose `cause` is the one to give if it failed.

    If the residual `is_settled` at the level of rounding, that is the cause instead.
    """
    status, steps, norm, cause, counts, error = outcome
    x, norm = poison((x, norm), status == Status.NONFINITE)
    announce_end(settings.progress, steps, norm)
    history = noted(counts.history, settings.plain(), steps >= 0, steps, x, norm)
    stall = choose(stopping.aims, Cause.ILL_CONDITIONED_ROOT, Cause.ROUNDING)
    cause = first_cause(
        ((status == Status.STAGNATED) & is_settled, stall),
        (stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
        (jnp.isin(status, np.array(_UNEXPLAINED, "int32")), cause),
    )
    counts = counts._replace(history=history)
    return x, on_one_mesh(Outcome(status, steps, norm, cause, counts, error))
