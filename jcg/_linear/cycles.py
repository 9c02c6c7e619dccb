"""Run a recurrence until the *recomputed* residual meets the tolerance.

In floating point the residual that CG updates drifts away from b - Ax, and goes on
falling when the true one no longer does. So a solve is a sequence of cycles. Each
runs the recurrence on the true residual, adds the correction to x, and measures
b - Ax again. Nearly always one cycle is enough. Further ones follow for as long as
they help.

Everything is scaled by powers of two, which is exact: the problem so that b is near 1,
and each cycle so that its residual is.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import tree
from jcg._core.failure import Outcome
from jcg._core.loops import repeat, repeat_at_most, repeat_shrinking
from jcg._core.space import representable
from jcg._core.staging import Staged
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.history import History, empty_history, record_residual, record_step
from jcg._linear.step import Move, State

# A later cycle asks for at most this reduction, so that a futile one is short,
_REFINEMENT = 1 / 16
# and has helped if the true residual fell to this fraction.
_PROGRESS = 0.9
# A differentiable loop needs a bound. Cycles that are not needed are skipped.
_UNROLLED_CYCLES = 32


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is decided about a solve before it is compiled.

    Attributes:
        dtypes: The user's dtype for each array of the answer.
        history: The number of steps to leave room for, if they are recorded.
        unrolled: The bound on the steps, if they are to be differentiated.
    """

    dtypes: tuple[np.dtype, ...]
    history: int | None = None
    unrolled: int | None = None


class Point(NamedTuple):
    """An iterate with its true residual, which is `unit * r` for the scaled b."""

    x: Vector
    r: Vector
    unit: Array
    rr: Array

    @classmethod
    def of(cls, x: Vector, residual: Vector) -> "Point":
        r, unit = tree.normalise(residual)
        return cls(x, r, unit, tree.dot(r, r))

    @property
    def norm(self) -> Array:
        return self.unit * jnp.sqrt(lax.stop_gradient(self.rr))


class Progress(NamedTuple):
    """A solve between two cycles."""

    point: Point
    steps: Array
    status: Array
    history: History | None


class ConjugateGradients(eqx.Module):
    """A x = b with preconditioned CG. Other methods override how it steps."""

    A: Staged
    M: Staged | None
    settings: Settings = eqx.field(static=True)

    def product(self, x: Vector) -> Vector:
        return self.A(x)

    def step(self, state: State) -> tuple[State, Move]:
        return recurrence.step(self.A, self.M, state)

    def for_derivatives(self, outcome: Outcome | None) -> "ConjugateGradients":
        return dataclasses.replace(self, settings=Settings(self.settings.dtypes))

    def solve(
        self, b: Vector, x0: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        b, b_unit = tree.normalise(b)
        origin = Point(tree.zeros_like(b), b, jnp.ones_like(b_unit), tree.dot(b, b))
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / b_unit)

        def measure(x: Vector) -> Point:
            x = representable(x, self.settings.dtypes)
            return Point.of(x, tree.subtract(b, self.A(tree.scale(1 / b_unit, x))))

        point = origin
        if x0 is not None:
            # A zero b has the answer zero, whatever the guess, and a NaN is kept.
            kept = jnp.where(origin.rr == 0, 0.0, 1.0)
            point = measure(tree.scale(kept, x0))
            point = point._replace(rr=point.rr + 0 * tree.max_abs(x0))
        return converge(self, point, measure, tolerance, b_unit, stopping)


def converge(
    method: ConjugateGradients,
    point: Point,
    measure: Callable[[Vector], Point],
    tolerance: Array,
    b_unit: Array,
    stopping: Stopping,
) -> tuple[Vector, Outcome]:
    """Improve `point` in cycles, until `measure` finds it within `tolerance`."""
    settings = method.settings

    def note(history: History | None, steps: Array, point: Point) -> History | None:
        if history is None:
            return None
        return record_residual(history, steps, b_unit * point.norm)

    def cycle(progress: Progress) -> Progress:
        old, active = progress.point, progress.status == RUNNING
        refining = progress.steps > 0
        state, history = _run_cycle(method, progress, tolerance, b_unit, stopping)
        new = measure(tree.add(old.x, b_unit, tree.scale(old.unit, state.x)))

        completed = state.status == Status.STAGNATED
        helped = new.norm < _PROGRESS * old.norm
        status = first_status(
            (~active, progress.status),
            (~jnp.isfinite(new.norm) | jnp.isnan(tolerance), Status.NONFINITE),
            (state.status == Status.NONFINITE, Status.NONFINITE),
            (new.norm <= tolerance, Status.CONVERGED),
            (~completed | ~(helped | stopping.fixed), state.status),
            (state.steps >= stopping.max_steps, Status.MAX_STEPS),
        )
        # CG does not reduce the residual at every step, so an interrupted first cycle
        # returns its last iterate. Otherwise a worse point is discarded.
        discard = ~active | ((completed | refining) & (new.norm > old.norm))
        point = tree.where(discard, old, new)
        return Progress(point, state.steps, status, note(history, state.steps, point))

    steps, history = jnp.int32(0), None
    if settings.history is not None:
        history = note(empty_history(settings.history, point.rr.dtype), steps, point)
    # The first cycle always runs, even if it takes no step: it finds a NaN in A.
    progress = Progress(point, steps, jnp.int32(RUNNING), history)
    bounded = settings.unrolled is not None
    loop = functools.partial(repeat_at_most, _UNROLLED_CYCLES) if bounded else repeat
    progress = loop(lambda p: p.status == RUNNING, cycle, progress)

    point, steps, status, history = progress
    if bounded:
        status = jnp.where(status == RUNNING, jnp.int32(Status.MAX_STEPS), status)
    lost = jnp.where(status == Status.NONFINITE, jnp.nan, 1.0)
    norm = lost * b_unit * point.norm
    extras = lax.stop_gradient(history)
    return tree.scale(lost, point.x), Outcome(status, steps, norm, extras)


def _run_cycle(
    method: ConjugateGradients,
    progress: Progress,
    tolerance: Array,
    b_unit: Array,
    stopping: Stopping,
) -> tuple[State, History | None]:
    """Run the recurrence on the true residual. It completes with `STAGNATED`."""
    point = progress.point
    eps = jnp.finfo(point.rr.dtype).eps
    # Below eps, or above 1 / eps, of where it began, the recurrence means nothing.
    goal = jnp.where(
        progress.steps > 0,
        jnp.maximum(tolerance / 2, _REFINEMENT * point.norm),
        jnp.maximum(tolerance, eps * point.norm),
    )
    lowest = jnp.where(stopping.fixed, eps**4, jnp.square(goal / point.unit))
    highest = point.rr / eps**2

    def advance(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, history = carry
        state, move = method.step(state)
        if history is not None:
            history = record_step(history, state, move, b_unit * point.unit)
        return check(state, state.rr <= lowest), history

    def check(state: State, reached: Array) -> State:
        status = first_status(
            (state.status != RUNNING, state.status),
            (reached | (state.rr > highest), Status.STAGNATED),
            (state.steps >= stopping.max_steps, Status.MAX_STEPS),
        )
        return state._replace(status=status)

    state = recurrence.start(point.r, point.rr, progress.steps, progress.status)
    carry = check(state, point.norm <= tolerance), progress.history
    bound = method.settings.unrolled
    loop = (
        repeat_shrinking if bound is None else functools.partial(repeat_at_most, bound)
    )
    return loop(lambda carry: carry[0].status == RUNNING, advance, carry)
