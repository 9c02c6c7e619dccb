"""Run a recurrence until the *recomputed* residual is small enough.

In floating point the residual that CG updates drifts away from b - Ax, and goes on
falling when the true one no longer does. So a solve is a sequence of cycles. Each
runs the recurrence on the true residual, adds the correction to x, and measures
b - Ax again. Further cycles follow for as long as they help.

A cycle is followed by another only if it took a step and some are left. So there are
at most `max_steps` + 1 cycles.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core import tree
from jcg._core.failure import Outcome, poison
from jcg._core.loops import repeat
from jcg._core.placement import on_one_mesh
from jcg._core.progress import announce_end
from jcg._core.status import RUNNING, Cause, Status, first_cause, first_status
from jcg._core.tree import Vector
from jcg._linear.cycle import Cycle, Method, Record, Signs, run_cycle
from jcg._linear.goal import Goal, Point, is_rounding
from jcg._linear.history import History, empty_history, record_point

# A later cycle has helped if the true residual fell to this fraction. Any fall will do
# for the first, which may have begun just above the tolerance.
_PROGRESS = 0.9
# A long step along a null vector can lower the residual a little, by luck.
_BEYOND_LUCK = 1 / 8
# How far below the level of rounding the recurrence is taken.
_DEPTH = 4
# A residual this many times its aim has fallen short of it.
_SHORT = 10
# A differentiable loop needs a bound. Cycles that are not needed are skipped.
_UNROLLED_CYCLES = 32


class Extras(NamedTuple):
    """The rest of a linear solve's outcome.

    Attributes:
        notes: The method's `last_notes`.
        size: The norm that `rtol` is relative to.
        at_rounding: Whether the residual is known to be at the level of rounding.
        signs: What all the cycles have shown of A.
    """

    history: History | None
    notes: Any
    size: Array
    at_rounding: Array
    signs: Signs


class _Solve(NamedTuple):
    """A solve between cycles. `noise` is the level of rounding, if it has an aim."""

    point: Point
    noise: Array | None
    steps: Array
    status: Array
    signs: Signs
    record: Record


def converge(
    method: Method,
    b: Vector,
    point: Point,
    measure: Callable[[Vector], Point],
    goal: Goal,
    *,
    is_cold: bool,
) -> tuple[Vector, Outcome]:
    """Improve `point` in cycles, until `measure` finds that it meets the goal.

    A point that `is_cold` is zero, and has b for its residual without being measured.
    """
    settings, stopping, unit = method.settings, goal.stopping, goal.unit

    def noise_at(point: Point, is_zero: bool = False) -> Array | None:
        if stopping.aim is None:
            return None
        if is_zero:
            return jnp.zeros_like(unit)
        return stopping.aims * (settings.eps * (method.rounding(b, point.x) / unit))

    def noted(record: Record, point: Point, steps: Array) -> Record:
        if record.history is None:
            return record
        history = record_point(record.history, steps, point.x, unit * point.norm)
        return record._replace(history=history)

    def refine(old: _Solve) -> _Solve:
        # The noise may be that of an x that is still too large. So a cycle that is
        # worth running goes on below it, and it is no excuse while it is falling.
        needless = goal.given(old.noise).is_met(old.point) & (old.steps == 0)
        deeper = goal.given(None if old.noise is None else old.noise / _DEPTH)
        cycle = run_cycle(
            method, old.point, old.steps, old.status, old.record, deeper, needless
        )
        step = tree.scale(old.point.unit, cycle.correction)
        new = measure(tree.add(old.point.x, unit, step))
        noise = noise_at(new)
        shrank = noise is not None and old.noise is not None and noise < old.noise / 2
        settled = None if noise is None else jnp.where(shrank, 0, noise)
        cycle = cycle._replace(
            signs=cycle.signs._replace(flat=jnp.where(shrank, False, cycle.signs.flat))
        )
        status, stands = _judge(old, cycle, new, goal.given(settled))
        point, noise = tree.where(stands, (new, noise), (old.point, old.noise))
        record = noted(cycle.record, point, cycle.steps)
        signs = cycle.signs._replace(flat=cycle.signs.flat & stands)
        signs = Signs(*map(operator.or_, old.signs, signs))
        return _Solve(point, noise, cycle.steps, status, signs, record)

    history, steps = None, jnp.int32(0)
    if settings.history is not None:
        history = empty_history(settings.history, point.x, settings.iterates)
    record = noted(Record(history, method.first_notes(point.x)), point, steps)
    # The first cycle always runs, even if it takes no step: it finds a NaN in A.
    noise, running = noise_at(point, is_cold), jnp.int32(RUNNING)
    solve = _Solve(point, noise, steps, running, Signs(), record)
    cycles = None if settings.unrolled is None else _UNROLLED_CYCLES
    solve = repeat(lambda solve: solve.status == RUNNING, refine, solve, cycles)

    at_rounding = jnp.bool_(False)
    if solve.noise is not None:
        at_rounding = is_rounding(
            solve.point.norm, solve.noise, goal.size, settings.eps
        )
    status, cause, norm = _conclude(method, b, solve, goal, is_cold, at_rounding)
    x, norm = poison((solve.point.x, unit * norm), status == Status.NONFINITE)
    announce_end(settings.progress, solve.steps, norm)
    history, notes = lax.stop_gradient(solve.record.history), solve.record.notes
    extras = Extras(
        history, method.last_notes(notes), unit * goal.size, at_rounding, solve.signs
    )
    return x, on_one_mesh(Outcome(status, solve.steps, norm, cause, extras))


def _judge(old: _Solve, cycle: Cycle, new: Point, goal: Goal) -> tuple[Array, Array]:
    """The status after a cycle that led to `new`, and whether that point stands."""
    stopping, active, is_later = goal.stopping, old.status == RUNNING, old.steps > 0
    completed, moved = cycle.status == Status.STAGNATED, cycle.steps > old.steps
    on_boundary = cycle.status == Status.TRUST_REGION_BOUNDARY
    before, after = goal.distance(old.point), goal.distance(new)
    passed, passes = (point.norm <= goal.tolerance for point in (old.point, new))
    met = goal.is_met(new, roughly=True)
    # The first cycle may end once the heaviest rows are solved, whatever M r has done.
    lightened = ~is_later & (new.norm < old.point.norm)

    # CG does not reduce the residual at every step, so an interrupted first cycle
    # returns its last iterate. Otherwise a worse point is discarded, unless the old one
    # was never measured and x has not moved.
    worse = ((completed & moved) | is_later) & (after > before) & ~met & ~lightened
    worse = jnp.where(passed == passes, worse, passed & (moved | is_later))
    had_answer = goal.is_answer(old.point.norm, old.point.weighted)
    worse |= had_answer & cycle.signs.flat & (after > _BEYOND_LUCK * before)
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
        (~completed | cycle.signs.diverged, cycle.status),
        # A budget is used up early if no step can be taken.
        (idle, Status.MAX_STEPS),
        (~moved | ~(helped | stopping.fixed), Status.STAGNATED),
        (cycle.steps >= stopping.max_steps, Status.MAX_STEPS),
    )
    return status, active & ~worse & ~saved


def _conclude(
    method: Method,
    b: Vector,
    solve: _Solve,
    goal: Goal,
    is_cold: bool,
    at_rounding: Array,
) -> tuple[Array, Array, Array]:
    """The status, its cause and the residual of a solve that has ended."""
    settings, stopping, norm = method.settings, goal.stopping, solve.point.norm
    final = (solve.status == Status.NONFINITE) | (
        solve.status == Status.TRUST_REGION_BOUNDARY
    )
    answered = goal.is_answer(norm, solve.point.weighted)
    # Falling short of the aim is no failure, unless an A unfit for CG is the reason.
    short = ~at_rounding & (norm > _SHORT * goal.aim) & ~stopping.is_lenient
    short &= stopping.aims & ~final
    curved = solve.signs.curved | (solve.status == Status.NEGATIVE_CURVATURE)
    skewed = short & (solve.signs.skewed | method.shows_skew(solve.steps))
    status = first_status(
        (short & curved, Status.NEGATIVE_CURVATURE),
        (skewed, Status.STAGNATED),
        (~final & (norm <= goal.tolerance), Status.CONVERGED),
        (~final & stopping.fixed & answered, Status.MAX_STEPS),
        (solve.status == RUNNING, Status.MAX_STEPS),
        (True, solve.status),
    )

    affine = jnp.bool_(False)
    if not settings.linear:
        doubtful = ~final & (
            (status != Status.CONVERGED) | (goal.size == 0) | stopping.fixed
        )
        constant = tree.divide(method.constant_part(b, doubtful), goal.unit)
        at_zero = tree.subtract(lax.stop_gradient(tree.divide(b, goal.unit)), constant)
        x = lax.stop_gradient(solve.point.x)
        pairs = [(constant, constant), (at_zero, at_zero), (x, x)]
        constant_size, from_zero, x_size = jnp.sqrt(
            jnp.stack(tree.dots(pairs, settings.axis))
        )
        affine = doubtful & (constant_size > settings.eps**0.5 * goal.size)
        status = jnp.where(affine, jnp.int32(Status.STAGNATED), status)
        if is_cold:
            norm = jnp.where(affine & (x_size == 0), from_zero, norm)

    stagnated = status == Status.STAGNATED
    cause = first_cause(
        (affine, Cause.NOT_LINEAR),
        (stopping.fixed & (status == Status.MAX_STEPS), Cause.BUDGET),
        (stagnated & at_rounding, Cause.ROUNDING),
        (stagnated & (solve.signs.diverged | skewed), Cause.DIVERGED),
    )
    return status, cause, norm
