"""Run a method until the *recomputed* residual is small enough.

In floating point the residual that a recurrence updates drifts away from b - Ax, and
goes on falling when the true one no longer does. So a solve is a sequence of cycles.
Each runs the method on the true residual, adds its correction to x, and measures
b - Ax again. Further cycles follow for as long as they help.

It ends. Every pass of the loop in `cycle.py` takes a step or ends the cycle. A cycle is
followed by another only if it took a step, and none takes a step past `max_steps`.

Nothing here knows of batches. A solve that has stopped is left as it is by further
passes, and so `tiled` can run many at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.recurrence import Course
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.progress import announce_end
from jcg._core.results.status import RUNNING, Status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import on_one_mesh
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.cycle import Record, Run
from jcg._linear.checking.goal import Point, is_rounding
from jcg._linear.checking.signs import Signs
from jcg._linear.checking.verdict import Standing, conclude, judge
from jcg._linear.history import History, empty_history
from jcg._linear.system import Problem, Task

# How far below the level of rounding the recurrence is taken.
_DEPTH = 4
# A differentiable loop needs a bound. Cycles that are not needed are skipped.
_UNROLLED_CYCLES = 32


class Findings(NamedTuple):
    """The extras of a linear solve's outcome.

    Attributes:
        notes: What the method's `finish` gave.
        size: The norm that `rtol` is relative to.
        at_rounding: Whether the residual is known to be at the level of rounding.
        signs: What all the cycles have shown of A.
        image: The `image` of the last point.
    """

    history: History | None
    notes: Any
    size: Array
    at_rounding: Array
    signs: Signs
    image: Any


def converge(problem: Problem, stopping: Stopping) -> tuple[Vector, Outcome]:
    """Solve, and say how it went."""
    system, operators = problem.system, problem.system.operators
    task, settings = system.pose(problem.rhs, problem.x0, stopping), system.settings
    method, kept = system.method.prepare(operators, task.b)
    task = _with_head_start(task, method.guess(operators, task.start.r))
    goal, unit = task.goal, task.goal.unit

    def noise_at(point: Point, is_zero: bool = False) -> Array | None:
        """The residual that rounding would leave. Only a solve with an aim asks."""
        if stopping.aim is None:
            return None
        rounding = 0 if is_zero else system.rounding(task.b, point.x)
        return stopping.aims * (settings.eps * (rounding / unit))

    def one_cycle(old: Standing) -> Standing:
        # The noise may be that of an x that is still too large. So a cycle that is
        # worth running goes on below it, and it is no excuse while it is falling.
        is_needless = goal.given(old.noise).is_met(old.point) & (old.steps == 0)
        deeper = goal.given(None if old.noise is None else old.noise / _DEPTH)
        run = Run(method, operators, settings, old.point, deeper, old.steps)
        cycle = run.cycle(old.status, old.record, is_needless)

        step = vec.scale(old.point.unit, cycle.correction)
        new = task.measure(vec.add(old.point.x, unit, step))
        noise = settled = noise_at(new)
        if noise is not None:
            shrank = noise < old.noise / 2
            settled = jnp.where(shrank, 0, noise)
            cycle = cycle._replace(signs=cycle.signs.flat_only_if(~shrank))

        status, stands = judge(old, cycle, new, goal.given(settled), method.traits)
        point, noise = vec.where(stands, (new, noise), (old.point, old.noise))
        signs = old.signs.joined(cycle.signs.flat_only_if(stands))
        record = cycle.record.with_point(cycle.steps, point.x, unit * point.norm)
        return Standing(point, noise, cycle.steps, status, signs, record)

    point, (steps, running, *_) = task.start, Course.new()
    record = Record(empty_history(settings, point.x), kept)
    record = record.with_point(steps, point.x, unit * point.norm)
    # The first cycle always runs, even if it takes no step: it finds a NaN in A.
    solve = Standing(
        point, noise_at(point, task.is_cold), steps, running, Signs(), record
    )
    bound = None if settings.unrolled is None else _UNROLLED_CYCLES
    solve = repeat(lambda solve: solve.status == RUNNING, one_cycle, solve, bound)

    point, noise, steps, _, signs, (history, kept) = solve
    at_rounding = jnp.bool_(False)
    if noise is not None:
        at_rounding = is_rounding(point.norm, noise, goal.size, settings.eps)
    status, cause, norm = conclude(system, task, solve, at_rounding)
    x, norm = poison((point.x, unit * norm), status == Status.NONFINITE)
    announce_end(settings.progress, steps, norm)
    is_sound = (status <= Status.STAGNATED) & ~signs.strayed & ~signs.diverged
    notes = method.finish(operators, kept, x, is_sound)
    history = lax.stop_gradient(history)
    findings = Findings(
        history, notes, unit * goal.size, at_rounding, signs, point.image
    )
    return task.complete(x, on_one_mesh(Outcome(status, steps, norm, cause, findings)))


def _with_head_start(task: Task, lead: Vector | None) -> Task:
    """Start from the method's own guess, if it has one and there is more to do."""
    if lead is None:
        return task
    point, goal = task.start, task.goal
    ahead = task.measure(vec.add(point.x, goal.unit, vec.scale(point.unit, lead)))
    wanted = (point.norm > goal.tolerance) | goal.stopping.aims
    start = vec.where(wanted & jnp.isfinite(ahead.norm), ahead, point)
    return task._replace(start=start, is_cold=False)
