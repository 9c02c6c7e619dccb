"""What a pass within bounds is to reach, and what it has shown.

The rule is that of `checking/verdict.py`. If A is positive definite along the region,
the projected gradient g bounds the error as a residual does: ‖x - x*‖ ≤ ‖A⁻¹‖ ‖g‖. So a
move by δ, from a projected gradient s to one of t, shows a *gain* δ / (s + t) ≤ ‖A⁻¹‖.
The error is the lesser of gain · ‖g‖ and of what a whole pass has measured.

What differs is that the size of the load depends on the face, and so on the point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Limits
from jcg._core.results.status import COMPLETED, DIVERGED, RUNNING, Status, first_status
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.bounded.quadratic import Check, norms
from jcg._linear.checking.goal import FALL, acceptable
from jcg._linear.checking.verdict import NEAR, rate


class Estimate(NamedTuple):
    """What the moves of x have shown of its error.

    A residual g is taken in two norms, each with a gain of its own: ‖g‖, and ‖D⁻¹g‖ for
    D the row norms of A. The second sees unknowns in small units.

    Attributes:
        checkpoint, residuals, gains: As they were at the last tenfold fall of ‖g‖.
        is_settled: Whether the checkpoint is an answer, by residual and by error.
        error: The relative error that the residual of x may hide.
        correction: How far x has moved in this pass, relative to its length.
    """

    checkpoint: Vector
    residuals: Array
    gains: Array
    is_settled: Array
    error: Array
    correction: Array

    @classmethod
    def of(cls, x: Vector, load: Vector, rows: Vector, axis: Axis) -> "Estimate":
        """At the x nearest to zero, whose residual is about the `load`."""
        sizes = norms([load, _weighted(load, rows)], axis)
        return cls(x, sizes, jnp.zeros_like(sizes), jnp.bool_(False), *sizes)

    def at(
        self, point: Check, start: Vector, is_fresh: Array, criterion: "Criterion"
    ) -> "Estimate":
        """The estimate after a move to `point`, in a pass from `start`."""
        x, g = point.x, _weighted(point.residual.v, criterion.rows)
        moves = (vec.subtract(x, v) for v in (self.checkpoint, start))
        moved, correction, length, weighted = norms([*moves, x, g], criterion.axis)
        now = jnp.stack([point.norm, weighted])
        gains = jnp.fmax(self.gains, moved / (self.residuals + now))
        error = (gains * now).max() / length
        is_settled = criterion.is_answer(point) & (error <= acceptable(criterion.eps))
        is_new = is_fresh | (point.norm <= self.residuals[0] / FALL)
        kept = vec.where(is_new, (x, now, gains, is_settled), self[:4])
        return Estimate(*kept, error, correction / length)


def _weighted(v: Vector, rows: Vector) -> Vector:
    return list(map(jnp.divide, v, rows))


class BoundedVerdict(NamedTuple):
    """The last point whose residual was recomputed, and the verdict on it.

    Attributes:
        steps: Those taken to reach it, or -1 before the first.
        is_deep: Whether a recurrence has reached an answer, so that `error` is trusted.
    """

    x: Vector
    norm: Array
    steps: Array
    error: Array
    is_deep: Array
    status: Array


class Criterion(NamedTuple):
    """When to stop.

    A tolerance is relative to the load on the free unknowns, since what a bound takes
    up cannot move x. But that load may be nothing but rounding.

    Attributes:
        whole: The load on all the unknowns, which caps what rounding can excuse.
        rows: The norms of the rows of A.
    """

    stopping: Stopping
    whole: Array
    rows: Vector
    eps: float
    axis: Axis

    def tolerance(self, point: Check) -> Array:
        """The residual that the caller asked for, or else √eps of the load."""
        rtol, size = self.stopping.rtol, self.eps**2 * self.whole
        relative = jnp.maximum(rtol * jnp.maximum(point.size, size), NEAR * point.noise)
        return jnp.maximum(jnp.minimum(relative, rtol * self.whole), self.stopping.atol)

    def is_answer(self, point: Check) -> Array:
        """Whether the residual passes, or only rounding keeps it from that.

        If A is singular, x can grow until rounding would explain anything.
        """
        noise = jnp.minimum(FALL**2 * point.noise, acceptable(self.eps) * self.whole)
        return point.norm <= jnp.maximum(self.tolerance(point), noise)

    def margin(self, point: Check, limits: Limits) -> Array:
        """The least relative change in an unknown that would put x on another face.

        That is its gap, or on a bound about its multiplier over the norm of its row.
        """
        x, slack = point.x, _weighted(point.residual.whole, self.rows)
        parts = zip(x, slack, *limits, strict=True)
        inverse = [1 / (jnp.minimum(p - a, b - p) + abs(z)) for p, z, a, b in parts]
        return 1 / vec.max_abs(inverse, self.axis) / vec.max_abs(x, self.axis)

    def target(
        self, point: Check, limits: Limits, estimate: Estimate, restart: BoundedVerdict
    ) -> Array:
        """The residual to which the pass from `restart` takes its recurrence."""
        stopping, eps, is_first = self.stopping, self.eps, restart.steps == 0
        tolerance = self.tolerance(point)
        # Below eps of where it began, the recurrence says nothing of the true residual.
        working = jnp.finfo(tolerance.dtype).eps
        least = working * restart.norm
        target = jnp.maximum(jnp.where(is_first, tolerance, tolerance / 2), least)
        target = choose(stopping.fixed, working * least, target)
        if stopping.aim is None:
            return target
        # In a sequence of small time steps, the error of the guess is the whole of the
        # change, however small it is beside x.
        first = jnp.maximum(restart.norm / FALL**2, working / FALL * point.size)
        first = jnp.minimum(stopping.aim * point.size, first)
        later = jnp.maximum(stopping.aim * point.size, point.noise)
        later = jnp.minimum(later, restart.norm / FALL)
        # The derivative jumps from face to face, so the error must be below the margin.
        margin = jnp.fmax(self.margin(point, limits) / FALL, stopping.aim)
        usual = jnp.full_like(margin, acceptable(eps) / FALL)
        aim = jnp.where(is_first, jnp.minimum(margin, usual / FALL), usual)
        by_error = aim / estimate.error * point.norm
        by_error = jnp.fmin(jnp.where(is_first, first, later), by_error)
        return choose(stopping.aims, jnp.maximum(by_error, working * least), target)

    def judge(
        self,
        old: BoundedVerdict,
        end: Check,
        left: Array,
        point: Check,
        estimate: Estimate,
        ending: Array,
        steps: Array,
    ) -> BoundedVerdict:
        """The verdict on a pass from `old` to `end`, where `point` was recomputed.

        `left` is the error at `end`, by the residual of the recurrence.
        """
        stopping, eps, norm = self.stopping, self.eps, point.norm
        tolerance, has_run = self.tolerance(point), old.steps >= 0
        passes, has_steps = norm <= tolerance, steps < stopping.max_steps
        has_arrived = has_run & (self.is_answer(end) | self.is_answer(point))
        is_deep = old.is_deep | passes | has_arrived

        measured = jnp.where(has_run, estimate.correction + left, vec.INFINITY)
        error = jnp.fmin(estimate.error, measured)
        # An x that is only rounding, or is vanishing, has no size to compare with.
        is_zero = (point.size <= eps**2 * self.whole) & (estimate.correction > FALL)
        is_zero |= point.size <= FALL * point.dual_noise
        is_exact = (norm == 0) | (passes & is_zero & stopping.aims)
        is_known = (error > 0) | (has_run & is_deep & (error == 0))
        error = jnp.where(is_known, jnp.maximum(error, eps), vec.INFINITY)
        error = jnp.where(is_exact, 0, error)

        is_done = passes
        has_gained = (old.steps <= 0) | (norm < old.norm / 2)
        if stopping.aim is not None:
            is_right, will_do = rate(error, is_deep, passes & has_steps, eps)
            # Each step rounds x anew, and those errors add up as a random walk does.
            rounding = point.noise * jnp.sqrt(steps.astype(norm.dtype))
            is_polished = norm <= 2 * jnp.maximum(stopping.aim * point.size, rounding)
            is_final = is_exact | (is_right & is_polished & has_run)
            by_error = will_do, is_final
            passes, is_done = choose(stopping.aims, by_error, (passes, is_done))
            has_gained |= stopping.aims & ~is_right & (error < old.error / 2)

        goes_on = (steps > old.steps) & has_gained & ~is_done & (ending != DIVERGED)
        is_spent = ending == Status.MAX_STEPS
        status = first_status(
            (~jnp.isfinite(norm) | jnp.isnan(tolerance), Status.NONFINITE),
            ((ending > COMPLETED) & ~is_spent, ending),
            (goes_on & has_steps, RUNNING),
            (passes, Status.CONVERGED),
            # A budget is used up early if there is no more to gain.
            (goes_on | is_spent | (stopping.fixed & is_deep), Status.MAX_STEPS),
            (True, Status.STAGNATED),
        )
        return BoundedVerdict(point.x, norm, steps, error, is_deep, status)
