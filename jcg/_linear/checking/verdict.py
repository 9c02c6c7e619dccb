"""What the recomputed residual says: after each cycle, and at the end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.batching.members import anywhere
from jcg._core.results.status import (
    COMPLETED,
    RUNNING,
    Cause,
    Status,
    first_cause,
    first_status,
)
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.cycle import Cycle, Record
from jcg._linear.checking.goal import Goal, Point
from jcg._linear.checking.signs import Signs
from jcg._linear.checking.watch import BEYOND_LUCK
from jcg._linear.method import Traits
from jcg._linear.system import System, Task


class Standing(NamedTuple):
    """A solve between cycles. `noise` is the level of rounding, if it has an aim."""

    point: Point
    noise: Any
    steps: Array
    status: Array
    signs: Signs
    record: Record


# A later cycle has helped if the true residual fell to this fraction. Any fall will do
# for the first, which may have begun just above the tolerance.
_PROGRESS = 0.9
# A residual this many times its aim has fallen short of it.
_SHORT = 10
# An M whose asymmetry is below this fraction is not why a solve failed.
_ASYMMETRY = 1e-2


def judge(
    old: Standing, cycle: Cycle, new: Point, goal: Goal, traits: Traits
) -> tuple[Array, Array]:
    """The status after a cycle that led to `new`, and whether that point stands."""
    stopping, active, is_later = goal.stopping, old.status == RUNNING, old.steps > 0
    completed, moved = cycle.status == COMPLETED, cycle.steps > old.steps
    on_boundary = cycle.status == Status.TRUST_REGION_BOUNDARY
    before, after = goal.distance(old.point), goal.distance(new)
    passed, passes = (point.norm <= goal.tolerance for point in (old.point, new))
    met = goal.is_met(new, roughly=True)
    # The first cycle may end once the heaviest rows are solved, whatever M r has done.
    lightened = ~is_later & (new.norm < old.point.norm)

    # CG does not reduce the residual at every step, so an interrupted first cycle
    # returns its last iterate. Otherwise a worse point is discarded, unless the old one
    # was never measured and x has not moved.
    may_be_worse = is_later | (completed & moved & (not traits.only_improves))
    worse = may_be_worse & (after > before) & ~met & ~lightened
    worse = jnp.where(passed == passes, worse, passed & (moved | is_later))
    if traits.only_improves:  # Zero may pass only because its residual is rounding.
        worse &= is_later | (old.point.norm < goal.size)
    had_answer = goal.is_answer(old.point.norm, old.point.weighted)
    worse |= had_answer & cycle.signs.flat & (after > BEYOND_LUCK * before)
    worse &= ~on_boundary
    helped = after < jnp.where(is_later, _PROGRESS * before, before)
    helped = ~worse & (helped | lightened)

    lost = jnp.isinf(new.norm) | jnp.isnan(new.norm - goal.tolerance)
    lost |= cycle.status == Status.NONFINITE
    # The inputs were finite if an earlier cycle found an answer, so that answer stands.
    saved = lost & is_later & (passed | had_answer)
    idle = completed & ~moved & stopping.fixed
    status = first_status(
        (~active, old.status),
        (saved, Status.STAGNATED),
        (lost, Status.NONFINITE),
        (met & ~(on_boundary & stopping.aims), Status.CONVERGED),
        (~completed, cycle.status),
        (cycle.signs.diverged, Status.STAGNATED),
        # A budget is used up early if no step can be taken.
        (idle, Status.MAX_STEPS),
        (~moved | ~(helped | stopping.fixed), Status.STAGNATED),
        (cycle.steps >= stopping.max_steps, Status.MAX_STEPS),
    )
    return status, active & ~worse & ~saved


def conclude(
    system: System, task: Task, solve: Standing, at_rounding: Array
) -> tuple[Array, Array, Array]:
    """The status, its cause and the residual of a solve that has ended."""
    goal, stopping, norm = task.goal, task.goal.stopping, solve.point.norm
    final = (solve.status == Status.NONFINITE) | (
        solve.status == Status.TRUST_REGION_BOUNDARY
    )
    answered = goal.is_answer(norm, solve.point.weighted)
    # Falling short of the aim is no failure, unless an A unfit for CG is the reason.
    fell_short = stopping.aims & ~final & ~at_rounding & (norm > _SHORT * goal.aim)
    short = fell_short & ~stopping.is_lenient
    curved = solve.signs.curved | (solve.status == Status.NEGATIVE_CURVATURE)
    traits = system.method.traits
    enough, own = traits.enough_steps, system.method.cause(solve.record.kept)
    is_slow = enough is not None and solve.steps > enough
    skewed = short & (solve.signs.skewed | is_slow)
    if own is not None:
        skewed |= fell_short & (own == Cause.DIVERGED)
    status = first_status(
        (short & curved, Status.NEGATIVE_CURVATURE),
        (skewed, Status.STAGNATED),
        (~final & (norm <= goal.tolerance), Status.CONVERGED),
        (~final & stopping.fixed & answered, Status.MAX_STEPS),
        (solve.status == RUNNING, Status.MAX_STEPS),
        (True, solve.status),
    )

    affine = jnp.bool_(False)
    if not system.settings.linear:
        doubtful = (status != Status.CONVERGED) | (goal.size == 0) | stopping.fixed
        affine, norm = _is_affine(system, task, solve.point, doubtful & ~final)
        status = jnp.where(affine, jnp.int32(Status.STAGNATED), status)

    stagnated = status == Status.STAGNATED
    blames_M = jnp.bool_(False)
    if system.settings.doubts_M and not traits.takes_any_M:
        is_far = skewed | (norm > system.settings.eps**0.5 * goal.size)
        wanted = (status == Status.MAX_STEPS) | (stagnated & is_far & ~at_rounding)
        wanted |= traits.infers_curvature & (status == Status.NEGATIVE_CURVATURE)
        blames_M = _is_M_unsymmetric(system, solve.point.x, wanted & ~stopping.fixed)
    known = [] if own is None else [(stagnated & (own != Cause.UNKNOWN), own)]
    cause = first_cause(
        (affine, Cause.NOT_LINEAR),
        (blames_M, Cause.UNSYMMETRIC_M),
        *known,
        (stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
        (stagnated & at_rounding, Cause.ROUNDING),
        (stagnated & (solve.signs.diverged | skewed), Cause.DIVERGED),
    )
    return status, cause, norm


def _is_affine(
    system: System, task: Task, point: Point, wanted: Array
) -> tuple[Array, Array]:
    """Whether A(0) is not zero, if that is `wanted`, and then the true residual."""
    A, b, x = lax.stop_gradient((system.A, task.b, point.x))
    settings, unit = system.settings, task.goal.unit
    constant = lax.cond(
        anywhere(wanted), lambda v: A(v), lambda v: v, vec.zeros_like(b)
    )
    constant = vec.divide(constant, unit)
    at_zero = vec.subtract(vec.divide(b, unit), constant)
    squares = vec.dots([(v, v) for v in (constant, at_zero, x)], settings.axis)
    constant_size, from_zero, x_size = jnp.sqrt(jnp.stack(squares))
    affine = wanted & (constant_size > settings.eps**0.5 * task.goal.size)
    return affine, jnp.where(
        affine & task.is_cold & (x_size == 0), from_zero, point.norm
    )


def _is_M_unsymmetric(system: System, like: Vector, wanted: Array) -> Array:
    """Whether u'M v differs from v'M u for v = A M u, if that is `wanted`."""
    A, M, like = lax.stop_gradient((system.A, system.M, like))
    assert M is not None
    axis, zero = system.settings.axis, vec.zeros_like(like)

    def compare(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, Mu, v, found, count = carry
        Mv = M(v)
        uMv, vMu, uMu, vMv = vec.dots([(u, Mv), (v, Mu), (u, Mu), (v, Mv)], axis)
        found |= abs(uMv - vMu) > _ASYMMETRY * jnp.sqrt(uMu) * jnp.sqrt(vMv)
        return v, Mv, vec.normalise(A(Mv), axis)[0], found, count + 1

    probe = vec.irregular(like)
    start = zero, zero, probe, wanted & False, jnp.int32(0)
    return wanted & repeat(lambda c: wanted & (c[-1] < 4), compare, start)[3]
