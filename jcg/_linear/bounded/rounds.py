"""A round of Moré and Toraldo's method (SIAM J. Optim. 1, 1991).

It chooses a face, runs CG on it loosely, and follows that step with a projected search,
which may reach many bounds at once. While the face stays the same, one round carries on
the recurrence of the last, and so the steps are those of plain CG.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Limits, Mask, differ, only, select
from jcg._constraints.region import Pull
from jcg._core import recurrence
from jcg._core.batching.loops import when
from jcg._core.recurrence import Control, Move, Operators
from jcg._core.results.progress import announce_step
from jcg._core.results.status import COMPLETED, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Operator, Vector
from jcg._linear.bounded.face import OnFace, null_reach, run_on_face
from jcg._linear.bounded.quadratic import Check, Quadratic
from jcg._linear.bounded.search import search
from jcg._linear.bounded.verdict import Criterion, Estimate
from jcg._linear.checking.goal import FALL
from jcg._linear.history import History, record_step
from jcg._linear.method import Iterate

# The fall in the residual that a round asks of CG.
_LOOSE = 1 / 6
# A round takes at most this many steps, and one more for every so many before it.
_FEWEST, _GROWTH = 10, 32
_IDLE_ROUNDS, _ESCAPES = 2, 4


class Round(NamedTuple):
    """A pass between rounds.

    Attributes:
        free: The face of the last round if CG can carry on there, and else nothing.
        d, rho: Its last direction and r'Mr, in multiples of `unit`.
        idle: The rounds in a row that have got nowhere.
        escapes: The null directions so far that no more than rounding has stopped.
    """

    here: Check
    control: Control
    history: History | None
    free: Mask
    d: Vector
    rho: Array
    unit: Array
    idle: Array
    escapes: Array

    @classmethod
    def at(
        cls, problem: Quadratic, x: Vector, control: Control, history: Any
    ) -> "Round":
        """The state at an x that has yet to be measured."""
        zero, one = vec.zeros_like(x), jnp.ones((), vec.real_dtype(x))
        nothing = [jnp.zeros_like(part, bool) for part in x]
        dual, count = vec.zeros_like(problem.region.dual_of(zero)), jnp.int32(0)
        here = Check(x, dual, Pull(zero, nothing, zero), one, one, one, one)
        return cls(here, control, history, nothing, zero, one, one, count, count)

    @property
    def is_unbounded(self) -> Array:
        return self.escapes >= _ESCAPES


def one_round(
    problem: Quadratic,
    criterion: Criterion,
    old: Round,
    estimate: Estimate,
    target: Array,
) -> tuple[Round, Vector, Vector]:
    """The new state, x and b - A x - B'λ. Nothing moves unless the loop is running.

    The caller is to measure that x, and put it in the state.
    """
    here, axis, unit = old.here, problem.axis, old.here.unit
    free = _face(problem, old)
    part, along = problem.region.holding(free, here.x), problem.region.along(free)
    r = along(vec.divide(only(free, here.residual.whole), unit))
    run = _run(problem, criterion, old, target, free, along, r)
    is_running, s = old.control.is_running, run.cg.x

    # If A is singular, rounding leaves a part of r outside its range, and CG then goes
    # far along the null space. So from an answer such a move is not made, and if it has
    # begun since the checkpoint, x goes back there.
    is_null = is_running & (run.control.status == COMPLETED)
    energy, scale = vec.dots([(s, r), (s, vec.multiply(criterion.rows, s))], axis)
    has_strayed = estimate.is_settled & (
        is_null | (energy < FALL * criterion.eps * scale)
    )
    is_noise = has_strayed | (is_null & criterion.is_answer(here))
    is_sloping, step = is_null & ~is_noise, vec.scale(unit, s)
    step, escapes = when(
        is_sloping,
        lambda: _follow(criterion, old, run, part.limits),
        (step, old.escapes),
    )
    steps, is_sound = run.control.steps + is_sloping, run.control.is_running | is_null

    found = search(problem, here, part, step, is_sound & ~is_noise)
    x = part.limits.clip(vec.add(here.x, 1, found.s))
    x = vec.where(has_strayed, estimate.checkpoint, x)
    r = vec.subtract(here.residual.whole, found.As)
    # CG can carry on only from the residual of its own recurrence.
    face = [mask & found.is_whole & ~is_null for mask in free]
    own = vec.add(vec.subtract(r, along(only(free, r))), unit, run.cg.r)
    r = select(face, own, r)

    has_moved = found.is_found & (steps > old.control.steps)
    idle = jnp.where(has_moved | ~is_running, 0, old.idle + 1)
    status = first_status(
        (~is_sound, run.control.status),
        (escapes >= _ESCAPES, Status.NEGATIVE_CURVATURE),
        (is_noise | (idle >= _IDLE_ROUNDS), COMPLETED),
    )
    carried = face, run.cg.d, run.cg.rho, unit
    new = Round(here, Control(steps, status), run.record, *carried, idle, escapes)
    return new, x, r


def _run(
    problem: Quadratic,
    criterion: Criterion,
    old: Round,
    target: Array,
    free: Mask,
    along: Operator,
    r: Vector,
) -> OnFace:
    """A loose run of CG on the residual r, which is in the point's `unit`."""
    here, system, axis, unit = old.here, problem.system, problem.axis, old.here.unit
    operators = Operators(system.A, vec.within(along, system.M), axis, along)
    rr, ratio = vec.dot(r, r, axis), old.unit / unit
    # The equalities may leave a face no room, and r is then rounding.
    cg = recurrence.start(r, rr * (rr > criterion.eps))
    carried = cg._replace(d=vec.scale(ratio, old.d), rho=ratio**2 * old.rho)
    cg = vec.where(differ(free, old.free, axis), cg, carried)

    def note(history: Any, steps: Array, cg: recurrence.State, move: Move) -> Any:
        if (progress := system.settings.progress) is not None:
            announce_step(progress, move.taken, steps, unit * jnp.sqrt(cg.rr))
        now = Iterate(cg.x, cg.rr)
        return history and record_step(history, steps, now, move, here.x, unit)

    goal, steps = jnp.maximum(_LOOSE * here.norm, target / 2) / unit, old.control.steps
    allowance = _FEWEST + steps // _GROWTH
    last = steps + jnp.minimum(allowance, criterion.stopping.max_steps - steps)
    rows, control = criterion.rows, old.control
    return run_on_face(operators, rows, cg, control, goal, last, old.history, note)


def _follow(
    criterion: Criterion, old: Round, run: OnFace, limits: Limits
) -> tuple[Vector, Array]:
    """The step of a run that met a null direction, and the new count of escapes."""
    x, step = old.here.x, vec.scale(old.here.unit, run.cg.x)
    ahead, axis = vec.add(x, 1, step), criterion.axis
    inside = limits.clip(ahead)
    reach, is_open = null_reach(run, limits, inside, old.here.unit, axis)
    # A bound that only a small entry meets is believed until x has run far away.
    strain = vec.max_abs(criterion.rows, axis) * vec.max_abs(x, axis)
    is_open &= criterion.eps**0.5 * strain > criterion.whole
    escapes = old.escapes + jnp.where(jnp.isinf(reach), _ESCAPES, is_open)
    goes_on = (escapes < _ESCAPES) & ~differ(inside, ahead, axis)
    return vec.where(goes_on, vec.add(step, reach, run.cg.d), step), escapes


def _face(problem: Quadratic, state: Round) -> Mask:
    """The unknowns to work on (Dostál, SIAM J. Optim. 7, 1997).

    Those on a bound stay there until they make up most of the projected gradient.
    """
    here = state.here
    inside = problem.region.limits.interior(here.x)
    on = vec.divide(only(inside, here.residual.v), here.unit)
    is_minor = 2 * vec.dot(on, on, problem.axis) < (here.norm / here.unit) ** 2
    return vec.where(is_minor | (state.idle > 0), here.residual.free, inside)
