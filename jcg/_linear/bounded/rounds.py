"""Minimise a quadratic within a region (Moré and Toraldo, SIAM J. Optim. 1, 1991).

Each round chooses a face, runs CG on it loosely, and follows that step with a projected
search, which may reach many bounds at once. It ends on a recomputed residual. While the
face stays the same, one round carries on the recurrence of the last.

It ends. A round takes a step or is idle, and a few idle ones in a row are the last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._constraints.limits import Limits, Mask, differ, only
from jcg._core import recurrence
from jcg._core.batching.loops import nested_loop
from jcg._core.batching.members import anywhere
from jcg._core.recurrence import Course, Move, Operators
from jcg._core.results.progress import announce_step
from jcg._core.results.status import COMPLETED, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.bounded.face import Run, flat_reach, row_sizes, run_on_face
from jcg._linear.bounded.quadratic import Check, Quadratic, Target
from jcg._linear.bounded.search import search
from jcg._linear.history import History, record_point, record_step
from jcg._linear.method import Iterate

# The fall in the residual that a round asks of CG.
_LOOSE = 1 / 6
# A round takes at most this many steps, and one more for every so many before it.
_FEWEST, _GROWTH = 10, 32
_IDLE_ROUNDS, _ESCAPES = 3, 4
# A round has helped if the residual fell to this fraction of its lowest.
_PROGRESS = 0.9
# The recurrence is carried on if the true residual is within this fraction of its own.
_DRIFT = 1 / 64


class Round(NamedTuple):
    """A solve between rounds.

    Attributes:
        free: The face of the last round if CG can carry on there, and else nothing.
        d, products: Its last direction, and r'r and r'Mr, in multiples of `unit`.
        least: The least shortfall so far.
        idle: The rounds in a row that have got nowhere.
        escapes: The flat directions so far that no more than rounding has stopped.
    """

    here: Check
    course: Course
    history: History | None
    free: Mask
    d: Vector
    products: Array
    unit: Array
    least: Array
    idle: Array
    escapes: Array

    @property
    def is_unbounded(self) -> Array:
        return self.escapes >= _ESCAPES


def descend(
    problem: Quadratic, target: Target, here: Check, status: Array, history: Any
) -> Round:
    """Go on from `here`, if the `status` is running."""
    rows = row_sizes(problem.system.operators, here.x)
    # If A is symmetric, the residual cannot grow by more than √κ.
    ceiling = (here.norms[0] + target.whole) / target.eps
    nothing = [jnp.zeros_like(part) for part in here.pull.free]
    zero, one = jnp.int32(0), jnp.ones_like(here.norms[0])
    first = (
        here,
        Course(zero, status),
        history,
        nothing,
        here.pull.v,
        one * jnp.ones(2, one.dtype),
        one,
    )
    return nested_loop(
        lambda state: state.course.is_running,
        lambda state: _one_round(problem, target, rows, ceiling, state),
        Round(*first, target.shortfall(here), zero, zero),
    )


def _one_round(
    problem: Quadratic, target: Target, rows: Vector, ceiling: Array, old: Round
) -> Round:
    here, axis, stopping = old.here, problem.axis, target.stopping
    free = _face(problem, old)
    part = problem.region.holding(free, here.x)
    (run, was_carried), unit = _run(problem, target, rows, old, free), here.unit

    # Past the tolerance, the slope along a flat direction may be only rounding.
    is_flat, passes = run.course.status == COMPLETED, target.is_answer(here)
    step, slopes = vec.scale(unit * ~(is_flat & passes), run.cg.x), is_flat & ~passes
    plain = step, old.escapes
    step, escapes = lax.cond(
        anywhere(slopes),
        lambda: vec.where(
            slopes, _follow(target, rows, old, run, part.limits, axis), plain
        ),
        lambda: plain,
    )
    steps, is_unbounded = run.course.steps + slopes, escapes >= _ESCAPES

    is_sound = run.course.is_running | is_flat
    landing = search(problem, here, part, step, is_sound)
    new = problem.check(landing.x, landing.Ax, here.dual, stopping, is_sound)

    shortfall = target.shortfall(new)
    is_on_its_way = landing.has_fallen | (run.course.is_running & run.is_far)
    is_on_its_way &= ~new.is_rounding
    # Near the level of rounding it takes more to show that a move is real.
    is_new_face = differ(new.pull.free, here.pull.free, axis)
    is_on_its_way |= was_carried | (is_new_face & (new.norms[0] > 2 * new.noises[0]))
    helped = (shortfall < _PROGRESS * old.least) | (landing.is_found & is_on_its_way)
    idle = jnp.where(helped & (steps > old.course.steps), 0, old.idle + 1)
    status = first_status(
        (~is_sound, run.course.status),
        (~jnp.isfinite(new.norms[0]), Status.NONFINITE),
        (shortfall <= 1, Status.CONVERGED),
        (is_unbounded, Status.NEGATIVE_CURVATURE),
        (steps >= stopping.max_steps, Status.MAX_STEPS),
        (idle >= _IDLE_ROUNDS, Status.STAGNATED),
        (new.norms[0] > ceiling, Status.STAGNATED),
    )
    carries_on = landing.is_whole & ~is_flat
    return Round(
        here=new,
        course=Course(steps, status),
        history=run.record and record_point(run.record, steps, new.x, new.norms[0]),
        free=[mask & carries_on for mask in free],
        d=run.cg.d,
        products=jnp.stack([run.cg.rr, run.cg.rho]),
        unit=unit,
        least=jnp.minimum(old.least, shortfall),
        idle=idle,
        escapes=escapes,
    )


def _run(
    problem: Quadratic, target: Target, rows: Vector, old: Round, free: Mask
) -> tuple[Run, Array]:
    """A loose run of CG in the point's `unit`, and whether it carried on the last."""
    here, axis, along = old.here, problem.axis, problem.region.along(free)
    A, M, progress = (
        problem.system.A,
        problem.system.M,
        problem.system.settings.progress,
    )
    operators = Operators(A, vec.within(along, M), axis, along)
    r = along(vec.divide(only(free, here.pull.whole), unit := here.unit))
    rr, ratio = vec.dot(r, r, axis), old.unit / unit
    # The equalities may leave a face no room, and r is then rounding.
    cg = recurrence.start(r, rr * (rr > target.eps))
    d, (rr, rho) = vec.scale(ratio, old.d), ratio**2 * old.products
    agrees = (abs(cg.rr - rr) <= _DRIFT * rr) & (
        abs(vec.dot(r, d, axis)) <= _DRIFT * rho
    )
    carries_on = agrees & ~differ(free, old.free, axis)
    cg = vec.where(carries_on, cg._replace(d=d, rho=rho), cg)

    def note(history: Any, steps: Array, cg: recurrence.State, move: Move) -> Any:
        if progress is not None:
            announce_step(progress, move.taken, steps, unit * jnp.sqrt(cg.rr))
        now = Iterate(cg.x, cg.rr)
        return history and record_step(history, steps, now, move, here.x, unit)

    goals = jnp.maximum(_LOOSE * here.norms, target.aims(here) / 2) / unit
    steps = old.course.steps
    allowance = _FEWEST + steps // _GROWTH
    last = steps + jnp.minimum(allowance, target.stopping.max_steps - steps)
    run = run_on_face(operators, rows, cg, old.course, goals, last, old.history, note)
    return run, carries_on


def _follow(
    target: Target, rows: Vector, old: Round, run: Run, limits: Limits, axis: Axis
) -> tuple[Vector, Array]:
    """The step of a run that met a flat direction, and the new count of escapes."""
    x, step = old.here.x, vec.scale(old.here.unit, run.cg.x)
    ahead = vec.add(x, 1, step)
    inside = limits.clip(ahead)
    reach, is_open = flat_reach(run, limits, inside, old.here.unit, axis)
    # A bound that only a small entry meets is believed until x has run far away.
    strain = vec.max_abs(rows, axis) * vec.max_abs(x, axis)
    is_open &= target.eps**0.5 * strain > target.whole
    escapes = old.escapes + jnp.where(jnp.isinf(reach), _ESCAPES, is_open)
    goes_on = (escapes < _ESCAPES) & ~differ(inside, ahead, axis)
    return vec.where(goes_on, vec.add(step, reach, run.cg.d), step), escapes


def _face(problem: Quadratic, state: Round) -> Mask:
    """The unknowns to work on (Dostál, SIAM J. Optim. 7, 1997).

    Those on a bound stay there until they make up most of the projected gradient.
    """
    pull, axis = state.here.pull, problem.axis
    inside = problem.region.limits.interior(state.here.x)
    on = vec.divide(only(inside, pull.v), state.here.unit)
    whole = state.here.norms[0] / state.here.unit
    lets_go = (2 * vec.dot(on, on, axis) < whole**2) | (state.idle > 0)
    return vec.where(lets_go, pull.free, inside)
