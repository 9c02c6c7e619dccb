"""One pass of a method: from a recomputed residual r, to a correction d with A d ≈ r.

Now and then the steps are *reviewed*, and the iterate may become the *checkpoint*. If x
moved by δ since the one before, while the residual went from s to t, then
δ / (s + t) ≤ ‖A⁻¹‖. The largest such *gain*, times the residual, estimates the error.
That serves any method, and needs no product.

A pass that stops at a tolerance is reviewed between stretches of steps, which double in
length, so that the steps themselves do nothing more than the method does.
"""

import dataclasses
import operator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat, when
from jcg._core.batching.shrinking import repeat_shrinking
from jcg._core.recurrence import Control, Move, Operators
from jcg._core.results.progress import announce_step
from jcg._core.results.status import COMPLETED, DIVERGED, RUNNING, Status, first_status
from jcg._core.vectors import vec
from jcg._linear.checking.goal import Goal, Point, packed
from jcg._linear.history import History, record_step
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.settings import Settings

# The steps before the first review that no fall has called for.
_PATIENCE = 16


class Plan(NamedTuple):
    """What a pass is to reach.

    Attributes:
        target, aim: The residual, and the relative error.
        threshold: The residual below which a checkpoint may be an answer.
    """

    target: Any
    aim: Any
    threshold: Any


class Checkpoint(NamedTuple):
    """What is known of a correction. In the loop these numbers are `packed`.

    Attributes:
        norm: That of its residual.
        gain: The estimate of ‖A⁻¹‖, in the lengths of the goal.
        length: That of the corrected x.
        bar, deadline: The residual and the step at which to review again.
        skews: The steps in a row, up to this one, whose residuals were not orthogonal.
        status, is_new: What the last review made of the pass, and of its iterate.
    """

    norm: Any
    gain: Any = None
    length: Any = None
    bar: Any = None
    deadline: Any = None
    skews: Any = 0
    status: Any = RUNNING
    is_new: Any = False


class Correction(NamedTuple):
    """The d that a pass has found, with all that it carries from step to step.

    Attributes:
        energy: δ'A δ for the move δ since the checkpoint, if it is of use.
    """

    d: Any
    checkpoint: Any
    energy: Array
    status: Array
    steps: Array
    state: Any
    history: History | None

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING


@dataclasses.dataclass(frozen=True)
class Pass:
    """A method at a point, which a solve has taken `steps` to reach."""

    method: Method
    operators: Operators
    settings: Settings
    goal: Goal
    point: Point
    steps: Array
    plan: Plan
    reviews_stretches: ClassVar[bool] = True

    def run(
        self, status: Array, gain: Array, length: Array, history: Any, kept: Any
    ) -> Correction:
        """Take the steps, if `status` is running."""
        point, norm = self.point, self.point.norm
        unit, more = self.goal.unit * point.unit, (kept, point.image, self.plan.aim)
        restart = Restart(point.r, point.rr, point.x, unit, *more)
        state = self.method.start(self.operators, restart)
        first = self._checkpoint(norm, gain, length, self.steps)
        status = self._status(status, first, self.method.read(state), self.steps)
        numbers = packed(first, norm), 0 * norm, status, self.steps
        start = Correction(vec.zeros_like(point.r), *numbers, state, history)

        bound, period = self.settings.unrolled, self.method.traits.period
        is_running = operator.attrgetter("is_running")
        if period is not None:
            return repeat(
                is_running, self._period, start, bound and bound // period + 1
            )
        if bound is not None:
            return self._closed(repeat(is_running, self._advance, start, bound))
        if self.goal.defers or not self.reviews_stretches:
            return self._closed(repeat_shrinking(is_running, self._advance, start))
        return repeat(is_running, self._stretch, start)

    def _period(self, old: Correction) -> Correction:
        """The steps of a method between two thick restarts."""
        period = self.method.traits.period or 0
        end, bound = old.steps + period, self.settings.unrolled and period
        new = repeat(
            lambda c: c.is_running & (c.steps < end), self._advance, old, bound
        )
        state = self.method.thick_restart(self.operators, new.state)
        return self._closed(new._replace(state=state))

    def _stretch(self, old: Correction) -> Correction:
        """The steps to the deadline. What they do not touch stays out of the loop."""
        end, bare = (
            Checkpoint(*old.checkpoint).deadline,
            old._replace(d=None, checkpoint=None),
        )
        new = repeat_shrinking(
            lambda c: c.is_running & (c.steps < end), self._advance, bare
        )
        return self._closed(new._replace(d=old.d, checkpoint=old.checkpoint))

    def _closed(self, found: Correction) -> Correction:
        return (
            self._reviewed(found, self._review(found))
            if self.reviews_stretches
            else found
        )

    def _step(self, old: Correction, any_sign: Array) -> tuple[Correction, Move]:
        control = Control(old.steps, old.status, any_sign)
        state, move = self.method.step(self.operators, old.state, control)
        now, steps = self.method.read(state), old.steps + move.taken
        history, unit = old.history, self.goal.unit
        if history is not None:
            scale = self.point.x, unit * self.point.unit
            history = record_step(history, steps, now, move, *scale)
        if (progress := self.settings.progress) is not None:
            announce_step(progress, move.taken, steps, unit * self._norm(now))
        return Correction(*old[:3], move.status, steps, state, history), move

    def _advance(self, old: Correction) -> Correction:
        """One step, and the status of the pass after it."""
        new, _ = self._step(old, self.goal.stopping.any_sign)
        now = self.method.read(new.state)
        here = Checkpoint(self._norm(now))
        return new._replace(status=self._status(new.status, here, now, new.steps))

    def _reviewed(self, found: Correction, checkpoint: Checkpoint) -> Correction:
        array = packed(checkpoint, found.energy)
        status, is_new = array[-2].astype("int32"), array[-1] > 0
        d = vec.where(is_new, self.method.read(found.state).x, found.d)
        energy = jnp.where(is_new, 0, found.energy)
        return Correction(d, array, energy, status, *found[4:])

    def _gain(self, last: Checkpoint, found: Correction) -> tuple[Array, Array]:
        """The gain, and how far x has moved since the `last` checkpoint."""
        now = self.method.read(found.state)
        move = vec.subtract(now.x, found.d)
        moved = self.point.unit * self.goal.length(move, self.operators.axis)
        return jnp.fmax(last.gain, moved / (last.norm + self._norm(now))), moved

    def _review(self, found: Correction) -> Checkpoint:
        """The checkpoint after a stretch of steps towards a tolerance."""
        last, now = Checkpoint(*found.checkpoint), self.method.read(found.state)
        norm, status, axis = self._norm(now), found.status, self.operators.axis

        def unless_risen() -> Array:
            # If A is symmetric the residual can grow, but x'r stays small beside x'r₀.
            late, early = (vec.dot(now.x, r, axis) for r in (now.r, self.point.r))
            return jnp.where(late / early < -1, DIVERGED, status)

        traits = self.method.traits
        if now.r is not None and traits.is_symmetric and not traits.only_improves:
            status = when(
                found.is_running & (norm > self.point.norm), unless_risen, status
            )
        if self.goal.defers:
            gain = now.error / jnp.sqrt(now.rr).clip(min=jnp.finfo(norm.dtype).tiny)
        else:
            gain, _ = self._gain(last, found)
        new = self._checkpoint(norm, gain, last.length, found.steps)
        is_unsure = (status == RUNNING) | (status == DIVERGED)
        is_new = ~is_unsure | (norm <= self.point.norm)
        norm = jnp.where(is_new, norm, last.norm)
        return new._replace(norm=norm, status=status, is_new=is_new)

    def _checkpoint(
        self, norm: Array, gain: Array, length: Array, steps: Array
    ) -> Checkpoint:
        bar = self._bar(norm, gain, length)
        deadline = steps.astype(norm.dtype) + jnp.maximum(steps - self.steps, _PATIENCE)
        return Checkpoint(norm, gain, length, bar, deadline)

    def _bar(self, norm: Array, gain: Array, length: Array) -> Array:
        return self.plan.target

    def _has_arrived(self, here: Checkpoint, now: Iterate, steps: Array) -> Array:
        return here.norm <= self.plan.target

    def _status(
        self, status: Array, here: Checkpoint, now: Iterate, steps: Array
    ) -> Array:
        """That of the pass, given that of its last step."""
        has_arrived = self._has_arrived(here, now, steps)
        if now.is_short is not None:
            has_arrived &= ~now.is_short | (now.rr <= jnp.finfo(now.rr.dtype).eps ** 4)
        if now.is_done is not None:
            has_arrived |= now.is_done
        return first_status(
            (status != RUNNING, status),
            (has_arrived, COMPLETED),
            (self._is_lost(now), DIVERGED),
            (steps >= self.goal.stopping.max_steps, Status.MAX_STEPS),
        )

    def _is_lost(self, now: Iterate) -> Any:
        """A residual that has grown by 1 / eps has lost all that was in it.

        An unsymmetric A can lead it from rows in small units into large ones, and so
        let it grow by as much again.
        """
        traits, eps = self.method.traits, jnp.finfo(now.rr.dtype).eps
        if traits.only_improves:  # Its steps do not rely on this residual.
            return False
        return ~(eps ** (2 if traits.is_symmetric else 4) * now.rr <= self.point.rr)

    def _norm(self, now: Iterate) -> Array:
        return self.point.unit * jnp.sqrt(lax.stop_gradient(now.rr))
