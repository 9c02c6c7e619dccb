"""Iterative refinement: the one loop around every linear method.

The residual that a recurrence updates drifts away from b - A x. So each *pass* runs the
method on the recomputed residual, adds its correction to x, and recomputes. The verdict
then says whether the new x stands, and whether to go on.

It ends. A pass is followed by another only if it took a step, and none takes a step
past `max_steps`. A solve that has stopped is left as it is by further passes, and so
`tiled` can run many at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import batched_together, repeat, when
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end
from jcg._core.results.status import (
    COMPLETED,
    DIVERGED,
    RUNNING,
    STRAYED,
    Cause,
    Status,
    first_cause,
    first_status,
)
from jcg._core.results.stopping import Stopping, choose
from jcg._core.tracing.placement import on_one_mesh
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.correction import Pass
from jcg._linear.checking.goal import Goal, Point, Rows, packed
from jcg._linear.checking.look_back import LookingBack
from jcg._linear.checking.verdict import Verdict, judge, plan
from jcg._linear.history import History, empty_history, record_point
from jcg._linear.method import Method
from jcg._linear.system import Problem, System, Task

# A differentiable loop needs a bound. Passes that are not needed are skipped.
_UNROLLED_PASSES = 32


class Findings(NamedTuple):
    """The extras of a linear solve's outcome.

    Attributes:
        notes: What the method's `finish` gave.
        size: The norm that `rtol` is relative to.
        is_deep: Whether a recurrence met the tolerance, so that `error` is trusted.
        is_polished: Whether the target was reached, or rounding kept it out of reach.
        image: The `image` of the last point.
    """

    history: History | None
    notes: Any
    size: Array
    is_deep: Array
    is_polished: Array
    image: Any


class _BetweenPasses(NamedTuple):
    point: Point
    verdict: Array
    steps: Array
    history: History | None
    kept: Any


def refine(problem: Problem, stopping: Stopping) -> tuple[Vector, Outcome]:
    """Solve, and say how it went."""
    system, settings = problem.system, problem.system.settings
    stopping = _opaque(stopping, problem)
    task = system.pose(problem.rhs, problem.x0, stopping)
    method, operators = system.iteration(task)
    method, kept = method.prepare(operators, task.b)
    task = _with_head_start(task, method.guess(operators, task.start.r))
    traits = method.traits
    goal = task.goal._replace(defers=traits.estimates_error, is_chancy=traits.is_chancy)
    task, unit = task._replace(goal=goal), goal.unit
    kind = Pass if goal.rows is None else LookingBack

    def recorded(history: History | None, steps: Array, point: Point) -> Any:
        return history and record_point(history, steps, point.x, unit * point.norm)

    def one_pass(state: _BetweenPasses) -> _BetweenPasses:
        old, known, steps = state.point, Verdict(*state.verdict), state.steps
        aims = plan(known, old.norm, steps, goal, settings)
        run = kind(method, operators, settings, goal, old, steps, aims).run
        found = run(known.status, known.gain, known.length, state.history, state.kept)
        new = task.measure(vec.add(old.x, unit, vec.scale(old.unit, found.d)))
        verdict, stands = judge(known, old, steps, found, new, goal, settings)
        point = when(stands, lambda: new, old)
        history = recorded(found.history, found.steps, point)
        return _BetweenPasses(
            point, verdict, found.steps, history, method.read(found.state).kept
        )

    # The first pass always runs, even if it takes no step: it finds a NaN in A.
    point, steps = task.start, jnp.int32(0)
    history = recorded(empty_history(settings, point.x), steps, point)
    start = point, packed(_at_start(system, task), unit), steps, history
    bound = None if settings.unrolled is None else _UNROLLED_PASSES
    point, verdict, steps, history, kept = repeat(
        lambda state: Verdict(*state.verdict).status == RUNNING,
        one_pass,
        _BetweenPasses(*(start if bound else batched_together(start)), kept),
        bound,
    )

    known = Verdict(*verdict)
    status = first_status(
        (known.status == RUNNING, Status.MAX_STEPS), (True, known.status)
    )
    x, norm = poison((point.x, unit * point.norm), status == Status.NONFINITE)
    announce_end(settings.progress, steps, norm)
    is_sound = (status <= Status.STAGNATED) & (known.ending >= COMPLETED)
    notes = method.finish(operators, kept, x, is_sound)
    history, size = lax.stop_gradient(history), unit * goal.size
    is_polished = goal.is_near(point.norm) | (known.distance <= known.rounding)
    is_polished |= known.ending == STRAYED
    findings = Findings(
        history, notes, size, known.is_deep > 0, is_polished, point.image
    )
    cause = _cause(status, known, method, kept, goal)
    outcome = Outcome(
        status, steps, norm, cause, findings, _error(system, task, point, known)
    )
    return task.complete(x, on_one_mesh(outcome))


def _opaque(stopping: Stopping, problem: Problem) -> Stopping:
    """The same rule, with nothing in it that sets a solve apart from its adjoint.

    They differ in these two numbers. If neither is a constant to XLA, and under vmap
    both are batched, the two loops share their traces and their compiled kernels.
    """
    numbers = lax.optimization_barrier((stopping.max_steps, stopping.any_sign))
    if problem.system.settings.unrolled is None:
        numbers, _ = batched_together((numbers, problem.rhs))
    return stopping._replace(max_steps=numbers[0], any_sign=numbers[1])


def _with_head_start(task: Task, lead: Vector | None) -> Task:
    """Start from the method's own guess, if it has one and there is more to do."""
    if lead is None:
        return task
    point, goal = task.start, task.goal
    ahead = task.measure(vec.add(point.x, goal.unit, vec.scale(point.unit, lead)))
    wanted = (point.norm > goal.tolerance) | goal.stopping.aims
    start = vec.where(wanted & jnp.isfinite(ahead.norm), ahead, point)
    return task._replace(start=start, is_cold=False)


def _at_start(system: System, task: Task) -> Verdict:
    point = task.start
    if task.is_cold:
        return Verdict(point.norm, length=0.0, gain=0.0)
    known = Verdict.of(point, task.goal, system.settings.axis)
    if task.load is None:
        return known
    # ‖x‖ ≤ ‖A⁻¹‖ ‖b - r‖.
    return known._replace(
        gain=jnp.fmax(known.gain, known.length / (task.load + point.norm))
    )


def _error(system: System, task: Task, point: Point, known: Verdict) -> Array:
    """The rows of A have no say in a tolerance, but they have in the error.

    XLA drops their two products if that is not used.
    """
    settings = system.settings
    if task.goal.rows is not None or task.load is None or settings.measures_stalls:
        return known.error
    rows = Rows.of(system.A, task.b, settings.axis)
    least = point.unit * rows.norm(point.r, settings.axis) / rows.largest
    return jnp.fmax(known.error, least / known.length)


def _cause(
    status: Array, known: Verdict, method: Method, kept: Any, goal: Goal
) -> Array:
    """What the passes, and the method on its own, have shown of why a solve ended."""
    is_stagnated, own = status == Status.STAGNATED, method.cause(kept)
    has_failed = is_stagnated & (known.ending == DIVERGED)
    if not method.traits.is_symmetric:  # The usual advice would be to use this method.
        has_failed |= status == Status.MAX_STEPS
        has_failed |= is_stagnated & (known.is_deep == 0)
    stall = choose(goal.by_error, Cause.ILL_CONDITIONED, Cause.ROUNDING)
    return first_cause(
        (goal.stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
        *([] if own is None else [(is_stagnated & (own != Cause.UNKNOWN), own)]),
        (has_failed, method.traits.failure),
        (is_stagnated & (known.is_deep > 0), stall),
    )
