"""One run of a method, from a true residual to a correction.

The steps go in stretches, between which is done what is too dear to do at every step.
A stretch ends after the method's period, or when the residual outgrows an allowance.
That is then doubled, so that the next stretch takes a step or doubles it again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.batching.members import anywhere
from jcg._core.batching.shrinking import repeat_shrinking
from jcg._core.recurrence import Course, Move, Operators
from jcg._core.results.progress import announce_step
from jcg._core.results.status import COMPLETED, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import Goal, Point
from jcg._linear.checking.signs import Signs, has_grown, has_risen, is_skewed, rebound
from jcg._linear.checking.watch import Watch
from jcg._linear.history import History, record_point, record_step
from jcg._linear.method import Iterate, Method, Opening
from jcg._linear.settings import Settings

# A later cycle asks for at most this reduction, so that a futile one is short. A solve
# with an aim knows the level of rounding, and can afford to ask for more.
_REFINEMENT, _AIMED_REFINEMENT = 16, 1024
# Like `COMPLETED`, with the sign `diverged`.
_DIVERGED = COMPLETED - 1


class Record(NamedTuple):
    """What outlasts a cycle: for the user, and for the method."""

    history: History | None
    kept: Any

    def with_point(self, steps: Array, x: Vector, norm: Array) -> "Record":
        return Record(
            self.history and record_point(self.history, steps, x, norm), self.kept
        )


class Cycle(NamedTuple):
    """How a cycle ended: `COMPLETED`, at the step limit, or as the method said.

    Attributes:
        correction: What to add to x, in the units of its residual.
    """

    correction: Vector
    steps: Array
    status: Array
    record: Record
    signs: Signs


class _Carry(NamedTuple):
    """The loop between steps. For a second try, `least` has the lowest r'r and r'Mr."""

    state: Any
    course: Course
    history: History | None
    watch: Any
    least: Array | None


@dataclasses.dataclass(frozen=True)
class Run:
    """A method at a point, which a solve has taken `steps` to reach."""

    method: Method
    operators: Operators
    settings: Settings
    point: Point
    goal: Goal
    steps: Array

    def cycle(self, status: Array, record: Record, is_needless: Array) -> Cycle:
        """Run the method on the residual of the point, if `status` is running."""
        point, goal, stopping = self.point, self.goal, self.goal.stopping
        opening = Opening(
            point.r, point.rr, point.x, goal.unit * point.unit, record.kept
        )
        state = self.method.start(self.operators, opening)
        first = self.method.read(state)
        course, watch = Course(self.steps, status, stopping.any_sign), None
        if stopping.enough is not None and self.method.traits.may_stray:
            lenient = stopping.is_lenient | self._passes(first)
            restarts = None if stopping.aim is None else jnp.bool_(False)
            course = Course(self.steps, status, lenient, restarts)
            watch = Watch.start(first)
        least = (
            jnp.full(2, jnp.inf, point.rr.dtype) if self.settings.second_try else None
        )
        course = self._stopped(course, first, is_needless)
        carry = self._stretches(_Carry(state, course, record.history, watch, least))

        last = self.method.read(carry.state)
        steps, status, *_ = carry.course
        watch = carry.watch
        record, diverged = Record(carry.history, last.kept), status == _DIVERGED
        x = vec.scale(~diverged, last.x) if self.settings.second_try else last.x
        status = jnp.where(diverged, COMPLETED, status)
        if watch is None:
            return Cycle(x, steps, status, record, Signs(diverged))

        # A step to the edge of a trust region is meant to stand.
        back = watch.is_better_than(self._norm(last), goal)
        back &= status != Status.TRUST_REGION_BOUNDARY
        # Near a null vector rounding skews the steps of a symmetric A too.
        skewed = watch.skewed & ~watch.met_flat
        flat = jnp.where(back, watch.tainted, watch.met_flat)
        signs = Signs(diverged & ~back, back, flat, watch.curved, skewed)
        status = jnp.where(back, COMPLETED, status)
        return Cycle(vec.where(back, watch.x, x), steps, status, record, signs)

    def _stretches(self, carry: _Carry) -> _Carry:
        method = self.method
        bound = self.settings.unrolled
        period = self.method.traits.period
        step = functools.partial(self._step, self._lowest())
        if bound is not None and period is None:
            return repeat(lambda c: c.course.is_running, step, carry, bound)

        def is_suspect(carry: _Carry, allowance: Array) -> Array:
            rr, taken = method.read(carry.state).rr, carry.course.steps - self.steps
            return has_grown(rr, self.point.rr, taken, allowance)

        def stretch(old: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
            carry, allowance = old
            if period is None:
                carry = self._steps(lambda c: ~is_suspect(c, allowance), step, carry)
            else:
                end = carry.course.steps + period
                carry = repeat(
                    lambda c: c.course.is_running & (c.course.steps < end),
                    step,
                    carry,
                    bound and period,
                )
                carry = carry._replace(state=method.fold(self.operators, carry.state))
            course, last = carry.course, method.read(carry.state)
            suspect = course.is_running & is_suspect(carry, allowance)
            if last.r is not None:
                risen = suspect & has_risen(last, self.point.r, self.operators.axis)
                course = course._replace(
                    status=jnp.where(risen, _DIVERGED, course.status)
                )
            return carry._replace(course=course), (1 + suspect) * allowance

        start = (carry, jnp.ones((), self.point.rr.dtype))
        most = bound and bound // (period or 1) + 1
        return repeat(lambda pair: pair[0].course.is_running, stretch, start, most)[0]

    def _steps(
        self,
        allowed: Callable[[_Carry], Array],
        step: Callable[[_Carry], _Carry],
        carry: _Carry,
    ) -> _Carry:
        def goes_on(carry: _Carry) -> Array:
            return carry.course.is_running & allowed(carry)

        def is_lenient(carry: _Carry) -> Array:
            return carry.course.any_sign | self._passes(self.method.read(carry.state))

        if carry.watch is not None and self.goal.stopping.aim is None:
            # Most budgets end before there is an answer, and need not pay for a watch.
            early = repeat_shrinking(
                lambda c: goes_on(c) & ~anywhere(is_lenient(c)),
                step,
                carry._replace(watch=None),
            )
            course = early.course._replace(any_sign=is_lenient(early))
            carry = early._replace(course=course, watch=carry.watch)
        return repeat_shrinking(goes_on, step, carry)

    def _step(self, lowest: Array, old: _Carry) -> _Carry:
        """One step of the method, and all that is noted of it."""
        state, move = self.method.step(self.operators, old.state, old.course)
        new = old._replace(state=state, course=old.course.after(move))
        now, steps, unit = self.method.read(state), new.course.steps, self.goal.unit
        if old.history is not None:
            scale = self.point.x, unit * self.point.unit
            new = new._replace(
                history=record_step(old.history, steps, now, move, *scale)
            )
        if (progress := self.settings.progress) is not None:
            announce_step(progress, move.taken, steps, unit * self._norm(now))
        reached = now.rr <= lowest
        if old.watch is not None:
            new, reached = self._watched(old, new, move, reached)
        course, least = new.course, old.least
        if least is not None and move.line is not None:
            least, rebounded = rebound(least, self.point.rr, now.rr, move.line.rho)
            rebounded &= self.goal.stopping.is_lenient & course.is_running
            course = course._replace(
                status=jnp.where(rebounded, _DIVERGED, course.status)
            )
        return new._replace(course=self._stopped(course, now, reached), least=least)

    def _watched(
        self, old: _Carry, new: _Carry, move: Move, reached: Array
    ) -> tuple[_Carry, Array]:
        """The rest of a step in a solve that runs on past an answer."""
        goal, stopping, is_first = self.goal, self.goal.stopping, self.steps == 0
        before, now = self.method.read(old.state), self.method.read(new.state)
        live = old.course.is_running
        weighted = self._weighted(before.z if move.line is None else move.line.z)
        passes = self._passes(now)
        watch = old.watch.noting(before.x, self._norm(before), weighted, live, goal)
        if move.line is not None:
            watch = watch.turning(move.line, live)
        course = new.course._replace(
            status=jnp.where(watch.strayed, COMPLETED, new.course.status),
            # Past the threshold, negative curvature is no reason to stop short.
            any_sign=new.course.any_sign | passes,
        )
        if weighted is not None and goal.weighted_aim is not None:
            # M r is known for the residual before the step. The first cycle takes it
            # that both fell alike, and the check will show if they did not.
            fall = jnp.minimum(self._norm(now) / self._norm(before), 1)
            reached &= weighted * jnp.where(is_first, fall, 1) <= goal.weighted_aim
        if stopping.aim is not None:
            # Steps are kept back in case the true residual has not passed after all.
            is_late = course.steps >= stopping.max_steps - stopping.max_steps // 4
            reached |= stopping.aims & is_first & is_late & passes
        if stopping.aim is not None and move.line is not None:
            skewed = is_skewed(before, now, move, self.operators.axis)
            course = course._replace(restarts=skewed & stopping.aims & course.any_sign)
            watch = watch._replace(skewed=watch.skewed | course.restarts)
        return new._replace(course=course, watch=watch), reached

    def _stopped(self, course: Course, now: Iterate, reached: Array) -> Course:
        # Above 1 / eps of where it began, the recurrence means nothing. But a method
        # that only improves x does not steer by this residual, which may grow that far.
        is_lost = ~(jnp.finfo(now.rr.dtype).eps ** 2 * now.rr <= self.point.rr)
        is_lost &= not self.method.traits.only_improves
        if now.is_done is not None:
            reached = (reached & ~now.is_short) | now.is_done
        status = first_status(
            (~course.is_running, course.status),
            (reached | is_lost, COMPLETED),
            (course.steps >= self.goal.stopping.max_steps, Status.MAX_STEPS),
        )
        return course._replace(status=status)

    def _lowest(self) -> Array:
        """The r'r at which the recurrence is to stop."""
        goal, norm, eps = self.goal, self.point.norm, jnp.finfo(self.point.rr.dtype).eps
        # Below eps of where it began, the recurrence means nothing.
        first = jnp.maximum(goal.aim, eps * norm)
        least = jnp.where(
            goal.stopping.aims, norm / _AIMED_REFINEMENT, norm / _REFINEMENT
        )
        target = jnp.where(self.steps == 0, first, jnp.maximum(goal.aim / 2, least))
        return jnp.where(
            goal.stopping.fixed, eps**4, jnp.square(target / self.point.unit)
        )

    def _norm(self, iterate: Iterate) -> Array:
        """The recurrence's residual, in the units of the goal."""
        return self.point.unit * jnp.sqrt(lax.stop_gradient(iterate.rr))

    def _passes(self, iterate: Iterate) -> Array:
        return self.goal.is_answer(self._norm(iterate), None)

    def _weighted(self, z: Any) -> Any:
        """The norm of z = M r, in the units of the goal, if it is of use."""
        point = self.point
        if point.weighted is None or z is None:
            return None
        unit = vec.power_of_two(point.weighted / point.unit)
        z = vec.divide(lax.stop_gradient(z), unit)
        return point.unit * unit * jnp.sqrt(vec.dot(z, z, self.operators.axis))
