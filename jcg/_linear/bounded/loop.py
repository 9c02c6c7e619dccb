"""A whole solve within a region: iterative refinement, with rounds for its steps.

Within a *pass* the rounds update the residual by recurrence, so that the rounding of x
does not disturb CG. Between passes it is recomputed and judged. A turn of the loop does
one or the other, and both end by measuring x, so that this is compiled once.

It ends. A round takes a step or is idle, and a few idle ones in a row end the pass. A
pass is followed by another only if it took a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Control
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end
from jcg._core.results.status import (
    COMPLETED,
    DIVERGED,
    RUNNING,
    Cause,
    Status,
    first_cause,
    first_status,
)
from jcg._core.results.stopping import Stopping, choose
from jcg._core.tracing.placement import on_one_mesh
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.bounded.quadratic import Quadratic, norms
from jcg._linear.bounded.rounds import Round, one_round
from jcg._linear.bounded.verdict import BoundedVerdict, Criterion, Estimate
from jcg._linear.history import History, empty_history, record_point


class Minimum(NamedTuple):
    """x, with the multipliers of the equalities and those of the bounds."""

    x: Vector
    dual: Vector
    force: Vector


class _Extras(NamedTuple):
    history: History | None


class _BoundedSolve(NamedTuple):
    """The solve between two turns, with the `target` of the pass that is under way."""

    round: Round
    estimate: Estimate
    restart: BoundedVerdict
    target: Array


def solve(
    problem: Quadratic, x0: Vector | None, stopping: Stopping
) -> tuple[Minimum, Outcome]:
    system, b, region = problem
    settings, axis, origin = system.settings, problem.axis, region.near_zero()
    held = system.A(vec.scrambled(origin))
    load = [abs(p) + abs(q) for p, q in zip(b, held, strict=True)]
    whole = norms([b, held], axis).max()
    rows = problem.row_norms()
    criterion = Criterion(stopping, whole, rows, settings.eps, axis)

    # With no load at all, no relative tolerance can be met except by the answer, zero.
    start = vec.zeros_like(b)
    if x0 is not None:
        start = vec.scale((whole != 0) | stopping.fixed, x0)
    x, entry = region.enter(start, axis)
    ending = first_status(
        (~jnp.isfinite(whole + 0 * vec.max_abs(start, axis)), Status.NONFINITE),
        (~entry.is_feasible, Status.INFEASIBLE),
        (True, COMPLETED),
    )
    zero, steps = jnp.zeros_like(whole), jnp.int32(0)
    first = _BoundedSolve(
        Round.at(problem, x, Control(steps, ending), empty_history(settings, x)),
        Estimate.of(origin, load, rows, axis),
        BoundedVerdict(x, zero, steps - 1, zero, jnp.bool_(False), jnp.int32(RUNNING)),
        zero,
    )
    end, _, verdict, _ = nested_loop(
        lambda turn: turn.restart.status == RUNNING,
        lambda turn: _one_turn(problem, criterion, turn),
        first,
    )

    here, steps = end.here, verdict.steps
    status, cause = _diagnosed(problem, stopping, end, verdict)
    outcome = Outcome(status, steps, here.norm, cause, _Extras(end.history))
    outcome = region.overrule(outcome, entry)
    answer = Minimum(here.x, here.dual, here.residual.held)
    answer, norm = poison((answer, here.norm), outcome.status == Status.NONFINITE)
    error = jnp.where(outcome.status < Status.NONFINITE, verdict.error, vec.INFINITY)
    announce_end(settings.progress, steps, norm)
    return answer, on_one_mesh(outcome._replace(residual_norm=norm, error=error))


def _one_turn(
    problem: Quadratic, criterion: Criterion, old: _BoundedSolve
) -> _BoundedSolve:
    before, left = old.round.here, old.estimate.error
    is_fresh = ~old.round.control.is_running
    now, x, r = one_round(problem, criterion, old.round, old.estimate, old.target)
    steps, ending, _ = now.control

    is_sound = (ending <= COMPLETED) | (ending == Status.MAX_STEPS)
    x, is_feasible = problem.region.restore(x, is_fresh & is_sound)
    here = problem.check(x, r, before.dual, is_fresh, ending != Status.INFEASIBLE)
    estimate = old.estimate.at(here, old.restart.x, is_fresh, criterion)
    ending = jnp.where(is_feasible, ending, jnp.int32(Status.STAGNATED))
    verdict = criterion.judge(old.restart, before, left, here, estimate, ending, steps)
    restart = vec.where(is_fresh, verdict, old.restart)

    target = criterion.target(here, problem.region.limits, estimate, restart)
    status = first_status(
        (~is_fresh & (ending != RUNNING), ending),
        (~jnp.isfinite(here.norm), Status.NONFINITE),
        (here.norm <= target, COMPLETED),
        (steps >= criterion.stopping.max_steps, Status.MAX_STEPS),
        # If A is symmetric, the residual cannot grow by more than √κ.
        (criterion.eps * here.norm > restart.norm + criterion.whole, DIVERGED),
    )
    history = now.history and record_point(now.history, steps, x, here.norm)
    now = now._replace(here=here, control=Control(steps, status), history=history)
    return _BoundedSolve(now, estimate, restart, target)


def _diagnosed(
    problem: Quadratic, stopping: Stopping, end: Round, verdict: BoundedVerdict
) -> tuple[Array, Array]:
    """The status and its cause."""
    system, axis, status = problem.system, problem.axis, verdict.status
    is_affine = jnp.bool_(False)
    if not system.settings.linear:
        constant = vec.norm(system.A(vec.zeros_like(problem.b)), axis)
        is_affine = constant > system.settings.eps**0.5 * vec.norm(problem.b, axis)
        is_affine &= status != Status.NONFINITE
    status = first_status((is_affine, Status.STAGNATED), (True, status))
    is_stagnated = status == Status.STAGNATED
    stall = choose(stopping.aims, Cause.ILL_CONDITIONED, Cause.ROUNDING)
    return status, first_cause(
        (is_affine, Cause.NOT_LINEAR),
        (end.is_unbounded & (status == Status.NEGATIVE_CURVATURE), Cause.UNBOUNDED),
        (stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
        (is_stagnated & verdict.is_deep, stall),
        (is_stagnated, Cause.DIVERGED),
    )
