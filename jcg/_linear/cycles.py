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
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import tree
from jcg._core.failure import Outcome, poison
from jcg._core.loops import repeat, repeat_shrinking
from jcg._core.progress import Progress, announce_end, announce_step
from jcg._core.space import representable
from jcg._core.staging import Staged
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Axis, Vector
from jcg._linear import step as recurrence
from jcg._linear.history import History, empty_history, record_point, record_step
from jcg._linear.step import Move, State

# A later cycle asks for at most this reduction, so that a futile one is short,
_REFINEMENT = 1 / 16
# and has helped if the true residual fell to this fraction. Any fall will do for the
# first, which may have begun just above the tolerance.
_PROGRESS = 0.9
# A differentiable loop needs a bound. Cycles that are not needed are skipped.
_UNROLLED_CYCLES = 32


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is decided about a solve before it is compiled.

    Attributes:
        dtypes: The user's dtype for each array of the answer.
        history: The number of steps to leave room for, if they are recorded.
        iterates: Whether that record includes the vectors.
        unrolled: The bound on the steps, if they are to be differentiated.
    """

    dtypes: tuple[np.dtype, ...]
    axis: Axis = None
    history: int | None = None
    iterates: bool = False
    unrolled: int | None = None
    progress: Progress | None = None

    def plain(self) -> "Settings":
        """The settings of a derivative solve."""
        return Settings(self.dtypes, self.axis)


class Point(NamedTuple):
    """An iterate with its true residual, which is `unit * r` for the scaled b."""

    x: Vector
    r: Vector
    unit: Array
    rr: Array

    @classmethod
    def of(cls, x: Vector, residual: Vector, axis: Axis) -> "Point":
        r, unit = tree.normalise(residual, axis)
        return cls(x, r, unit, tree.dot(r, r, axis))

    @property
    def norm(self) -> Array:
        return self.unit * jnp.sqrt(lax.stop_gradient(self.rr))


class Record(NamedTuple):
    """What is written down along the way: for the user, and for the method."""

    history: History | None
    notes: Any


class Goal(NamedTuple):
    """When to stop, with `tolerance` in multiples of `unit`, the size of b."""

    tolerance: Array
    unit: Array
    stopping: Stopping


class _Solve(NamedTuple):
    point: Point
    steps: Array
    status: Array
    record: Record


Carry = tuple[State, Record]


class ConjugateGradients(eqx.Module):
    """A x = b with preconditioned CG. Other methods override how it steps.

    What they need to remember from step to step, they keep in `notes`.
    """

    A: Staged
    M: Staged | None
    settings: Settings = eqx.field(static=True)

    def product(self, x: Vector) -> Vector:
        return self.A(x)

    def applies(self, outcome: Outcome) -> Array | bool:
        return True

    def may_drop_guess(self, stopping: Stopping) -> Array | bool:
        return ~stopping.fixed

    def head_start(self, r: Vector) -> Vector | None:
        """A guess at the solution of A x = r, if the method has one."""
        return None

    def first_notes(self, like: Vector) -> Any:
        return None

    def open(self, state: State, notes: Any, unit: Array) -> Any:
        """The notes for a new cycle, in which x is a multiple of `unit`."""
        return notes

    def last_notes(self, notes: Any) -> Any:
        """The part of the notes that the caller gets."""
        return None

    def step(self, state: State, notes: Any) -> tuple[State, Move, Any]:
        return *recurrence.step(self.A, self.M, state, self.settings.axis), notes

    def iterate(self, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Run one cycle, in which `advance` is `step` with its bookkeeping."""
        return repeat_shrinking(is_running, advance, carry, self.settings.unrolled)

    def plain(self) -> "ConjugateGradients":
        """Standard CG for the same A and M."""
        return ConjugateGradients(self.A, self.M, self.settings.plain())

    def for_derivatives(self, outcome: Outcome | None) -> "ConjugateGradients":
        return dataclasses.replace(self, settings=self.settings.plain())

    def solve(
        self, b: Vector, x0: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        axis = self.settings.axis
        zero, b, unit, rr = Point.of(tree.zeros_like(b), b, axis)
        point = Point(zero, b, jnp.ones_like(unit), rr)
        tolerance = jnp.maximum(stopping.rtol * point.norm, stopping.atol / unit)

        def measure(x: Vector) -> Point:
            x = representable(x, self.settings.dtypes)
            return Point.of(x, tree.subtract(b, self.A(tree.divide(x, unit))), axis)

        if x0 is not None:
            # No relative tolerance can be met for a zero b except by its answer, zero.
            drop = (rr == 0) & self.may_drop_guess(stopping)
            # The residual would miss a NaN that is dropped, or that A does not reach.
            lost = ~jnp.isfinite(tree.max_abs(x0, axis))
            point = measure(poison(tree.where(drop, zero, x0), lost))
        if (guess := self.head_start(point.r)) is not None:
            ahead = measure(tree.add(point.x, unit, tree.scale(point.unit, guess)))
            wanted = (point.norm > tolerance) & jnp.isfinite(ahead.norm)
            point = tree.where(wanted, ahead, point)
        return converge(self, point, measure, Goal(tolerance, unit, stopping))


def is_running(carry: Carry) -> Array:
    return carry[0].status == RUNNING


def converge(
    method: ConjugateGradients,
    point: Point,
    measure: Callable[[Vector], Point],
    goal: Goal,
) -> tuple[Vector, Outcome]:
    """Improve `point` in cycles, until `measure` finds it within the tolerance."""
    settings, (tolerance, unit, stopping) = method.settings, goal

    def settle(point: Point, steps: Array, status: Array, record: Record) -> _Solve:
        if record.history is not None:
            history = record_point(record.history, steps, point.x, unit * point.norm)
            record = record._replace(history=history)
        return _Solve(point, steps, status, record)

    def cycle(solve: _Solve) -> _Solve:
        old, active = solve.point, solve.status == RUNNING
        state, record = _run_cycle(method, solve, goal)
        new = measure(tree.add(old.x, unit, tree.scale(old.unit, state.x)))

        completed = state.status == Status.STAGNATED
        helped = new.norm < jnp.where(solve.steps > 0, _PROGRESS * old.norm, old.norm)
        status = first_status(
            (~active, solve.status),
            (jnp.isinf(new.norm) | jnp.isnan(new.norm - tolerance), Status.NONFINITE),
            (state.status == Status.NONFINITE, Status.NONFINITE),
            (new.norm <= tolerance, Status.CONVERGED),
            (~completed | ~(helped | stopping.fixed), state.status),
            (state.steps >= stopping.max_steps, Status.MAX_STEPS),
        )
        # CG does not reduce the residual at every step, so an interrupted first cycle
        # returns its last iterate. Otherwise a worse point is discarded.
        worse = (completed | (solve.steps > 0)) & (new.norm > old.norm)
        return settle(
            tree.where(~active | worse, old, new), state.steps, status, record
        )

    history = None
    if settings.history is not None:
        history = empty_history(settings.history, point.x, settings.iterates)
    record = Record(history, method.first_notes(point.x))
    # The first cycle always runs, even if it takes no step: it finds a NaN in A.
    solve = settle(point, jnp.int32(0), jnp.int32(RUNNING), record)
    cycles = None if settings.unrolled is None else _UNROLLED_CYCLES
    point, steps, status, record = repeat(
        lambda s: s.status == RUNNING, cycle, solve, cycles
    )
    if cycles is not None:
        status = jnp.where(status == RUNNING, jnp.int32(Status.MAX_STEPS), status)

    x, norm = poison((point.x, unit * point.norm), status == Status.NONFINITE)
    announce_end(settings.progress, steps, norm)
    record = Record(lax.stop_gradient(record.history), method.last_notes(record.notes))
    return x, Outcome(status, steps, norm, record)


def _run_cycle(method: ConjugateGradients, solve: _Solve, goal: Goal) -> Carry:
    """Run the recurrence on the true residual. It completes with `STAGNATED`."""
    point, (tolerance, unit, stopping) = solve.point, goal
    eps = jnp.finfo(point.rr.dtype).eps
    # Below eps, or above 1 / eps, of where it began, the recurrence means nothing.
    target = jnp.where(
        solve.steps > 0,
        jnp.maximum(tolerance / 2, _REFINEMENT * point.norm),
        jnp.maximum(tolerance, eps * point.norm),
    )
    lowest = jnp.where(stopping.fixed, eps**4, jnp.square(target / point.unit))

    def advance(carry: Carry) -> Carry:
        state, (history, notes) = carry
        state, move, notes = method.step(state, notes)
        if history is not None:
            history = record_step(history, state, move, point.x, unit * point.unit)
        if (progress := method.settings.progress) is not None:
            norm = unit * point.unit * jnp.sqrt(lax.stop_gradient(state.rr))
            announce_step(progress, move.taken, state.steps, norm)
        return check(state, state.rr <= lowest), Record(history, notes)

    def check(state: State, reached: Array) -> State:
        status = first_status(
            (state.status != RUNNING, state.status),
            (reached | (eps**2 * state.rr > point.rr), Status.STAGNATED),
            (state.steps >= stopping.max_steps, Status.MAX_STEPS),
        )
        return state._replace(status=status)

    state = recurrence.start(point.r, point.rr, solve.steps, solve.status)
    state, (history, notes) = check(state, point.norm <= tolerance), solve.record
    notes = method.open(state, notes, unit * point.unit)
    return method.iterate(advance, (state, Record(history, notes)))
