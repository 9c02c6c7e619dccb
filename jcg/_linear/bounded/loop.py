"""A whole solve within a region: into it, down to the minimum, and the verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import on_one_mesh
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.bounded.quadratic import Quadratic, Target
from jcg._linear.bounded.rounds import Round, descend
from jcg._linear.history import History, empty_history, record_point
from jcg._linear.stalls import IMPROVEMENT


class Minimum(NamedTuple):
    """x, with the multipliers of the equalities and those of the bounds."""

    x: Vector
    dual: Vector
    force: Vector


class Record(NamedTuple):
    history: History | None


def solve(
    problem: Quadratic, x0: Vector | None, stopping: Stopping
) -> tuple[Minimum, Outcome]:
    system, b, region = problem
    A, settings, axis = system.A, system.settings, problem.axis
    zero = vec.zeros_like(b)
    held = A(vec.scrambled(region.near_zero()))
    whole = jnp.maximum(vec.norm(b, axis), vec.norm(held, axis))
    # With no load at all, no relative tolerance can be met except by the answer, zero.
    start = zero if x0 is None else vec.scale((whole != 0) | stopping.fixed, x0)
    x, entry = region.enter(start, axis)
    here = problem.check(x, A(x), region.dual_of(zero), stopping, entry.is_feasible)
    from_guess = here.norms + jnp.inf if x0 is None else here.norms / IMPROVEMENT
    target = Target(stopping, whole, from_guess, settings.eps)

    lost = here.norms[0] + target.tolerance(here) + 0 * vec.max_abs(start, axis)
    status = first_status(
        (~jnp.isfinite(whole) | ~jnp.isfinite(here.norms[0]), Status.NONFINITE),
        (jnp.isnan(lost), Status.NONFINITE),
        (~entry.is_feasible, Status.INFEASIBLE),
        (target.shortfall(here) <= 1, Status.CONVERGED),
        (stopping.max_steps == 0, Status.MAX_STEPS),
    )
    history = empty_history(settings, x)
    history = history and record_point(history, jnp.int32(0), x, here.norms[0])
    end = descend(problem, target, here, status, history)

    here, steps = end.here, end.course.steps
    status, cause = _verdict(problem, target, end)
    outcome = Outcome(status, steps, here.norms[0], cause, Record(end.history))
    outcome = region.overrule(outcome, entry)
    answer = Minimum(here.x, here.dual, here.pull.held)
    answer, norm = poison((answer, here.norms[0]), outcome.status == Status.NONFINITE)
    announce_end(settings.progress, steps, norm)
    return answer, on_one_mesh(outcome._replace(residual_norm=norm))


def _verdict(problem: Quadratic, target: Target, end: Round) -> tuple[Array, Array]:
    """The status and its cause."""
    here, status, fixed = end.here, end.course.status, target.stopping.fixed
    is_spent = (status == Status.MAX_STEPS) | (status == Status.STAGNATED)
    is_affine = jnp.bool_(False)
    if not problem.system.settings.linear:
        constant = vec.norm(problem.system.A(vec.zeros_like(here.x)), problem.axis)
        is_affine = constant > target.eps**0.5 * vec.norm(problem.b, problem.axis)
        is_affine &= status != Status.NONFINITE
    status = first_status(
        (is_affine, Status.STAGNATED),
        (is_spent & target.passes(here), Status.CONVERGED),
        # A budget is used up early if there is no more to gain.
        (is_spent & fixed & target.is_answer(here), Status.MAX_STEPS),
        (True, status),
    )
    stagnated = status == Status.STAGNATED
    return status, first_cause(
        (is_affine, Cause.NOT_LINEAR),
        (end.is_unbounded & (status == Status.NEGATIVE_CURVATURE), Cause.UNBOUNDED),
        (fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
        (stagnated & target.is_answer(here), Cause.ROUNDING),
        (stagnated & ~here.is_rounding, Cause.DIVERGED),
    )
