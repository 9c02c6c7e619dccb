"""A whole solve within a region: into it, down to the minimum, and the verdict."""

from typing import NamedTuple

import jax.numpy as jnp

from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import on_one_mesh
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.bounded.quadratic import Quadratic, Target
from jcg._linear.bounded.rounds import descend
from jcg._linear.history import History, empty_history, record_point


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
    x, entry = region.enter(zero if x0 is None else x0, axis)
    is_feasible = entry.is_feasible
    here = problem.check(x, A(x), region.dual_of(zero), stopping, is_feasible)

    lowest = x if x0 is None else region.near_zero()
    whole = jnp.maximum(vec.norm(b, axis), vec.norm(A(vec.scrambled(lowest)), axis))
    from_guess = here.norms / 64 if x0 is not None else here.norms + jnp.inf
    target = Target(stopping, whole, from_guess, settings.eps)

    status = first_status(
        (
            ~jnp.isfinite(here.norms[0] + whole + target.tolerance(here)),
            Status.NONFINITE,
        ),
        (~is_feasible, Status.INFEASIBLE),
        (target.shortfall(here) <= 1, Status.CONVERGED),
        (stopping.max_steps == 0, Status.MAX_STEPS),
    )
    history = empty_history(settings, x)
    history = history and record_point(history, jnp.int32(0), x, here.norms[0])
    end = descend(problem, target, here, status, history)

    here, (steps, status, *_) = end.here, end.course
    is_spent = (status == Status.MAX_STEPS) | (status == Status.STAGNATED)
    status = jnp.where(
        is_spent & target.passes(here), jnp.int32(Status.CONVERGED), status
    )
    cause = first_cause(
        (end.is_unbounded, Cause.UNBOUNDED),
        (stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
    )
    outcome = Outcome(status, steps, here.norms[0], cause, Record(end.history))
    _, outcome = region.conclude(here.x, zero, entry, outcome)
    answer = Minimum(here.x, here.dual, here.pull.held)
    answer, norm = poison((answer, here.norms[0]), outcome.status == Status.NONFINITE)
    announce_end(settings.progress, steps, norm)
    return answer, on_one_mesh(outcome._replace(residual_norm=norm))
