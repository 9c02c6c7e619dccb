"""The one verdict on a linear solve: what each pass is to do, and what it has shown.

A tolerance is judged on the recomputed residual. Without one the verdict is about the
error in x, of which there are two estimates. The first is the gain, which is ‖A⁻¹‖ as
the steps have seen it, times the residual. It is far too high if the residual is only
rounding, as it is on a fine grid. One more pass then gives the second: the length of
its correction, and the gain times what that left. Such a correction has been fitted to
noise, so it measures x and is not added to it.

The residual of a fit or of a problem with bounds says less still. There the verdict
*defers* to the method for what a pass has left. It always takes the second estimate,
and adds corrections for as long as they shrink, as LAPACK's refinement does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.results.status import (
    COMPLETED,
    DIVERGED,
    RUNNING,
    STRAYED,
    Status,
    first_status,
)
from jcg._core.results.stopping import choose
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis
from jcg._linear.checking.correction import Checkpoint, Correction, Plan
from jcg._linear.checking.goal import FALL, Goal, Point, acceptable, packed
from jcg._linear.settings import Settings

# An x that cannot be improved, and whose residual passes, is right up to this error.
TOLERABLE = 1e-2
# A derivative solve that ends within this factor of a tolerance has as good as met it.
NEAR = 4
# A later pass has gained if the recomputed residual fell to this fraction.
_PROGRESS = 0.9
# A pass that diverged by chance is tried again, until about this many have been spent.
_RETRIES = 8


class Verdict(NamedTuple):
    """What is known of x between passes. In the loop these numbers are `packed`.

    Attributes:
        distance: Its residual, unless that hides a far larger one in the smaller rows.
            For a verdict that defers, the error that was last measured.
        rounding: The distance that rounding accounts for, or zero if that is unknown.
        is_deep: Whether a recurrence has passed the threshold of the goal.
        status, ending: That of the solve, and that of its last pass.
    """

    distance: Any
    length: Any
    gain: Any
    rounding: Any = 0.0
    error: Any = jnp.inf
    is_deep: Any = False
    status: Any = RUNNING
    ending: Any = RUNNING

    @classmethod
    def of(cls, point: Point, goal: Goal, axis: Axis) -> "Verdict":
        """What a point shows by itself."""
        length, norm = goal.length(point.x, axis, goal.unit), point.norm
        if goal.rows is None:
            return cls(norm, length, jnp.zeros_like(norm))
        weighted = point.unit * goal.rows.norm(point.r, axis)
        return cls(jnp.maximum(norm, weighted / FALL), length, weighted / norm)


def rate(
    error: Array, is_deep: Array, passes: Array, eps: float
) -> tuple[Array, Array]:
    """Whether x is right, and whether it will do if it cannot be improved.

    The `error` is trusted if a recurrence `is_deep`, or if the true residual `passes`.
    """
    is_right = is_deep & (error <= acceptable(eps))
    return is_right, is_right | passes & (error <= TOLERABLE)


def plan(
    known: Verdict, norm: Array, steps: Array, goal: Goal, settings: Settings
) -> Plan:
    """The `Plan` of the pass from a residual of this `norm`.

    The first goes far, to bring out any small eigenvalues. A later one goes down to the
    level of rounding, or if it starts there, only as far as will show the error.
    """
    stopping, is_first, aim = goal.stopping, steps == 0, acceptable(settings.eps) / FALL
    # Below eps of where it began, the recurrence says nothing of the true residual.
    eps = jnp.finfo(norm.dtype).eps
    first = jnp.maximum(goal.target, eps * norm)
    later = jnp.maximum(goal.target / 2, norm / FALL)
    if settings.measures_stalls:
        later = jnp.fmin(later, aim * known.length / known.gain)
    target = choose(stopping.fixed, eps**2 * norm, jnp.where(is_first, first, later))
    if goal.defers:
        own = jnp.where(is_first, goal.target, vec.INFINITY)
        target = choose(goal.by_error, own, target)
        return Plan(target, vec.either(is_first, aim / FALL, aim), -1)
    if goal.rows is None:
        return Plan(target, vec.INFINITY, -1)

    later = jnp.minimum(jnp.maximum(goal.target / 2, known.rounding), norm / FALL)
    by_error = (
        jnp.where(is_first, goal.target, later),
        vec.either(is_first, aim / FALL, aim),
    )
    target, aim = choose(goal.by_error, by_error, (target, vec.INFINITY))
    threshold = jnp.where(known.is_deep > 0, vec.INFINITY, goal.threshold)
    return Plan(target, aim, choose(goal.looks_back, threshold, -1))


def judge(
    known: Verdict,
    old: Point,
    steps: Array,
    found: Correction,
    new: Point,
    goal: Goal,
    settings: Settings,
) -> tuple[Array, Array]:
    """The verdict on a pass that began after `steps`, and whether `new` stands."""
    stopping, eps, axis = goal.stopping, settings.eps, settings.axis
    last, is_first = Checkpoint(*found.checkpoint), steps == 0
    on_boundary = found.status == Status.TRUST_REGION_BOUNDARY
    is_finite = jnp.isfinite(new.norm) & ~jnp.isnan(goal.tolerance)
    is_finite &= found.status != Status.NONFINITE

    # Which point stands? CG lowers the error at each step and not the residual, so a
    # first pass does.
    there = Verdict.of(new, goal, axis)
    is_real = is_finite & (known.distance > known.rounding)
    # The rounding of a far larger x could lower the residual a little by luck.
    correction = old.unit * goal.length(found.d, axis)
    is_deferred = goal.defers & goal.by_error
    if goal.defers:
        shown = jnp.where(is_first, vec.INFINITY, correction + last.gain * last.norm)
        there = there._replace(distance=choose(is_deferred, shown, there.distance))
    needed = vec.either(correction > FALL * known.length, 1 / FALL, _PROGRESS)
    has_gained = is_real & (there.distance < needed * known.distance)
    has_gained |= is_real & (new.norm <= goal.tolerance) & (old.norm > goal.tolerance)
    if goal.is_chancy:
        # Its iterates overshoot, and so leave an error in x that rounding hides in r.
        size = correction / known.length
        is_shrinking = is_finite & (size < jnp.minimum(known.error, 1) / 2)
        is_mended = is_shrinking & (size > acceptable(eps) / 2)
        has_gained |= goal.by_error & (found.status == COMPLETED) & is_mended
    is_new = is_first | on_boundary | has_gained
    norm, distance, length, gain = vec.where(
        is_new,
        (new.norm, there.distance, there.length, jnp.fmax(there.gain, last.gain)),
        (old.norm, known.distance, known.length, last.gain),
    )

    # What is its error?
    has_measured = ~is_first & (goal.looks_back | settings.measures_stalls)
    measured = correction + gain * last.norm
    error = jnp.fmin(gain * norm, jnp.where(has_measured, measured, vec.INFINITY))
    is_exact, is_deep = norm <= goal.negligible, last.norm <= goal.threshold
    if goal.defers:
        has_measured = ~is_first | (found.steps == steps)
        measured = jnp.where(is_first, measured, jnp.fmin(measured, distance))
        error = jnp.where(is_deferred & has_measured, measured, error)
        is_deep = found.status == COMPLETED
        is_exact |= is_deep & (error == 0)
    error /= length
    error = jnp.where(is_exact, 0, jnp.where(error > 0, error, vec.INFINITY))
    rounding = jnp.zeros_like(length)
    if goal.rows is not None:  # Without rows the length can overflow.
        rounding = goal.looks_back * goal.rounding(length, found.steps, eps)
    is_deep |= known.is_deep > 0

    # Does it pass, and is there more to do?
    passes, has_steps = norm <= goal.tolerance, found.steps < stopping.max_steps
    is_done = passes & goal.is_near(norm)
    is_polished = is_done | (distance <= rounding)
    # Steps that go wrong on mere rounding say nothing against A.
    ending = jnp.where(is_polished & (found.status == DIVERGED), STRAYED, found.status)
    if goal.rows is not None or goal.defers:
        is_right, will_do = rate(error, is_deep, passes & has_steps, eps)
        is_final = has_measured if goal.defers else is_polished | (ending == STRAYED)
        by_error = will_do & (ending != DIVERGED), is_right & is_final
        passes, is_done = choose(goal.by_error, by_error, (passes, is_done))

    has_ended = is_finite & (ending <= COMPLETED)
    has_diverged = (ending == DIVERGED) & ~(distance < known.distance)
    goes_on = ~has_diverged & (is_first | has_gained | stopping.fixed)
    if goal.is_chancy:
        goes_on |= (ending == DIVERGED) & (steps // _RETRIES < found.steps - steps)
    goes_on &= has_ended & (found.steps > steps) & ~is_done
    status = first_status(
        # The inputs were finite if an earlier pass went deep.
        (~is_finite & (known.is_deep == 0), Status.NONFINITE),
        (on_boundary & (stopping.aims | ~passes), Status.TRUST_REGION_BOUNDARY),
        (goes_on & has_steps, RUNNING),
        (passes, Status.CONVERGED),
        (stopping.fixed & (norm <= goal.threshold), Status.MAX_STEPS),
        (is_finite & ~has_ended, found.status),
        # A budget is used up early if no step can be taken.
        (goes_on | (stopping.fixed & ~has_diverged), Status.MAX_STEPS),
        (True, Status.STAGNATED),
    )
    verdict = Verdict(distance, length, gain, rounding, error, is_deep, status, ending)
    is_running = known.status == RUNNING
    return packed(vec.where(is_running, verdict, known), norm), is_running & is_new
