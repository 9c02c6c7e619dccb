"""A pass that runs on past an answer: towards its aim, or to the end of a budget.

If A is singular, rounding leaves a part of r outside its range. CG reduces the rest,
and then goes far along the null space. Beforehand that looks just like the approach to
a small eigenvalue. So nothing stops the steps. They are reviewed at each tenfold fall
of the residual, and if they prove to have fitted noise, the pass goes back to its
checkpoint.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import when
from jcg._core.recurrence import Move
from jcg._core.results.status import DIVERGED, RUNNING, STRAYED, Status
from jcg._core.vectors import vec
from jcg._linear.checking.correction import Checkpoint, Correction, Pass
from jcg._linear.checking.goal import FALL, Rows, acceptable, is_late
from jcg._linear.method import Iterate

# The cosine between two residuals in a row at which CG has lost its footing (Powell,
# Math. Programming 12, 1977).
_SKEW = 0.2
# A far larger eigenvalue, as of a raw feature, spoils single steps, but CG recovers.
_LASTING = 4


class LookingBack(Pass):
    """For a goal that has `rows`. Any step may be reviewed, and so no stretch is."""

    reviews_stretches = False

    @property
    def rows(self) -> Rows:
        assert self.goal.rows is not None
        return self.goal.rows

    def _advance(self, old: Correction) -> Correction:
        last = Checkpoint(*old.checkpoint)
        # So near an answer, curvature of the wrong sign is no reason to stop short.
        is_deep = last.norm <= self.plan.threshold
        new, move = self._step(old, self.goal.stopping.any_sign | is_deep)
        if move.line is not None:
            alpha, curvature = lax.stop_gradient((move.alpha, move.line.curvature))
            gained = jnp.where(move.taken, abs(alpha * curvature * alpha), 0)
            new = new._replace(energy=old.energy + gained)
        now = self.method.read(new.state)
        is_due = ~(last.bar < self._norm(now)) | self._is_lost(now)
        is_due |= ~new.is_running | (new.steps >= last.deadline)
        is_due |= new.steps >= self.goal.stopping.max_steps
        if now.is_done is not None:
            is_due |= now.is_done

        def review() -> tuple[Any, ...]:
            before = self._norm(self.method.read(old.state))
            return self._reviewed(new, self._look_back(new, before, move))[:4]

        return Correction(*when(old.is_running & is_due, review, new[:4]), *new[4:])

    def _look_back(self, found: Correction, before: Array, move: Move) -> Checkpoint:
        """The checkpoint in the light of a `move` from the residual `before`."""
        goal, point, axis = self.goal, self.point, self.operators.axis
        last, now = Checkpoint(*found.checkpoint), self.method.read(found.state)
        stopping, norm, steps = goal.stopping, self._norm(now), found.steps
        gain, moved = self._gain(last, found)
        is_null, is_noise = self._is_noise(last, found, moved, move)
        gain = jnp.where(is_noise, last.gain, gain)
        if now.r is not None:
            weighted = point.unit * self.rows.norm(now.r, axis)
            gain = jnp.fmax(gain, (norm > 0) * weighted / norm)
        x = vec.add(vec.divide(point.x, goal.unit), point.unit, now.x)
        new = self._checkpoint(norm, gain, goal.length(x, axis), steps)
        status = self._status(found.status, new, now, steps)

        has_fallen, is_worse = norm <= last.bar, ~(norm <= last.norm)
        if move.line is not None:
            # Two residuals in a row are orthogonal unless A or M is not symmetric, or
            # d'Ad is mostly rounding. If that lasts, only a restart can help.
            overlap = abs(vec.dot(move.line.z, now.r, axis)) * before
            is_skewed = overlap > _SKEW * abs(move.line.rho) * jnp.maximum(norm, before)
            is_skewed &= (status == RUNNING) & (steps >= last.deadline) & ~has_fallen
            is_skewed &= ~stopping.fixed | (norm > point.norm)
            skews = is_skewed * (last.skews + 1)
            status = jnp.where(skews >= _LASTING, DIVERGED, status)
            deadline = jnp.where(is_skewed, last.deadline, new.deadline)
            new = new._replace(deadline=deadline, skews=skews)

        has_ended, has_diverged = status != RUNNING, status == DIVERGED
        is_futile = has_ended & is_worse & ~(moved <= last.gain * last.norm)
        is_futile &= self._is_answer(last) & (is_null | ~has_diverged)
        is_far = moved > acceptable(self.settings.eps) * last.length
        has_strayed = is_futile | (is_noise & is_far)
        has_strayed &= status != Status.TRUST_REGION_BOUNDARY
        is_new = (has_fallen | has_ended) & ~has_strayed & ~(has_diverged & is_worse)
        status = jnp.where(has_strayed, STRAYED, status)
        chosen = Checkpoint(*vec.where(is_new, new[:4], last[:4]), *new[4:])
        return chosen._replace(status=status, is_new=is_new)

    def _is_noise(
        self, last: Checkpoint, found: Correction, moved: Array, move: Move
    ) -> tuple[Array, Array]:
        """Whether x has `moved` along a null vector, and whether to fit mere rounding.

        A move δ is null if ‖A δ‖ / ‖δ‖, or the sharper δ'A δ / δ'δ, is within a tenfold
        fall of its rounding. So is a residual within such a fall of its own. Half
        precision has no such margin: ten of its roundings are a fair eigenvalue.
        """
        eps, image = self.settings.eps, last.norm
        if move.line is not None:
            energy = self.point.unit * (self.rows.largest * found.energy)
            image = jnp.fmin(image, self.point.unit / moved * energy)
        level = max(eps, FALL * float(jnp.finfo(moved.dtype).eps))
        is_null = image <= level * moved
        is_null = when(is_null, lambda: self._is_null(last, found, move), is_null)
        is_low = last.norm <= FALL * self.goal.rounding(last.length, found.steps, eps)
        return is_null, is_null & is_low & self._is_answer(last)

    def _is_null(self, last: Checkpoint, found: Correction, move: Move) -> Array:
        """The same test by the terms of A δ, which one product with random signs shows.

        They are far below ‖A‖ ‖δ‖ if δ keeps to unknowns in small units.
        """
        A, _, axis, _ = self.operators
        delta = vec.subtract(self.method.read(found.state).x, found.d)
        terms = list(map(abs, A(vec.scrambled(delta))))
        rounding = FALL**2 / 2 * self.settings.eps
        if not self.method.traits.is_symmetric:
            # A δ can cancel in long rows and be real in short ones, as where one field
            # drives another that is in other units.
            image, size = (self.rows.norm(v, axis) for v in (A(delta), terms))
            return image <= rounding * size
        if move.line is None:
            return last.norm <= rounding * self.point.unit * vec.norm(terms, axis)
        return found.energy <= rounding * vec.dot(list(map(abs, delta)), terms, axis)

    def _is_answer(self, here: Checkpoint, margin: int = 1) -> Array:
        allowed = acceptable(self.settings.eps) / margin * here.length
        return (here.norm <= self.plan.threshold) & (here.gain * here.norm <= allowed)

    def _enough(self, gain: Array, length: Array) -> Array:
        """The residual that meets both the target and the aim."""
        return jnp.fmin(self.plan.target, self.plan.aim * length / gain)

    def _bar(self, norm: Array, gain: Array, length: Array) -> Array:
        bar = jnp.maximum(norm / FALL, self._enough(gain, length))
        threshold = self.plan.threshold
        return jnp.where(norm > threshold, jnp.maximum(bar, threshold), bar)

    def _has_arrived(self, here: Checkpoint, now: Iterate, steps: Array) -> Array:
        has_arrived = here.norm <= self._enough(here.gain, here.length)
        must_end = self.goal.by_error & is_late(steps, self.goal.stopping)
        has_arrived |= must_end & self._is_answer(here, FALL)
        # Any lower, and the terms of r'r would underflow.
        info = jnp.finfo(now.rr.dtype)
        has_arrived |= now.rr <= info.tiny / info.eps
        return has_arrived | (here.norm <= self.goal.negligible)
