"""The search for x = f(x), by a `sprint` and then the steps that `schedule` chooses.

Each time that the residual r = f(x) - x halves, the iterate becomes the *checkpoint*.
How far x has moved since the last one gives the gain.

It ends, since every turn of the loop takes one of `max_steps` steps.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._core.batching.loops import batched_together, repeat
from jcg._core.results.failure import Outcome
from jcg._core.results.status import RUNNING, Cause, Status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL, packed
from jcg._linear.history import History
from jcg._linear.settings import Settings
from jcg._roots import verdict
from jcg._roots.anderson import Image, Secants
from jcg._roots.evidence import Marks, Sizes, judge
from jcg._roots.schedule import BOLD, CAUTIOUS, Ending, Schedule, Step
from jcg._roots.sprint import Sprint, sprint

# A step is refused if it raises the residual by more than these factors: one that is
# extrapolated, the plain one in its place, and a stretch that does not contract.
_RISE, _PLAIN_RISE, _STRETCH_RISE = 2, 10, 100


class FixedPoint(eqx.Module):
    """x = f(x), to be solved with a memory of `rank` steps, or by plain ones alone.

    Attributes:
        is_linear: If so, any fixed point is the one that is wanted.
    """

    f: Staged
    is_linear: Array
    rank: int | None = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)


class _State(NamedTuple):
    """f is next called at `trial`."""

    trial: Vector
    here: Image
    checkpoint: Image
    sizes: Array
    marks: Array
    schedule: Array
    status: Array
    steps: Array
    history: History | None

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING


def iterate(
    problem: FixedPoint, x0: Vector, stopping: Stopping
) -> tuple[Vector, Outcome]:
    """Solve, and say how it went."""
    settings, dash = problem.settings, sprint(problem.f, x0, stopping, problem.settings)
    state = _run(problem, stopping, _after(dash, problem, stopping))
    sizes, has_converged = Sizes(*state.sizes), state.status == Status.CONVERGED
    goes_back = ~has_converged & (sizes.checked < sizes.norm)
    x = vec.where(goes_back, state.checkpoint.x, state.here.x)
    sizes, steps = sizes.at_checkpoint(goes_back), state.steps
    is_settled = sizes.is_settled(settings.eps)
    is_known = (2 * sizes.checked <= Marks(*state.marks).first) | is_settled
    error = jnp.where(is_known, sizes.error(settings.eps), vec.INFINITY)
    counts = verdict.Counts(state.history, steps + dash.other_calls, 0 * steps)
    cause = jnp.int32(Cause.NO_FIXED_POINT)
    outcome = Outcome(state.status, steps, sizes.norm, cause, counts, error)
    return verdict.concluded(x, outcome, is_settled, stopping, settings)


def _after(dash: Sprint, problem: FixedPoint, stopping: Stopping) -> _State:
    """The state in which the first plain steps have left the search."""
    norm, length = dash.norm, dash.length
    sizes = Sizes(norm, length, norm, length, norm, norm, dash.gain, 1 + 0 * norm)
    marks = Marks(dash.first, dash.start, dash.start)
    plan = Schedule(mood=jnp.where(problem.is_linear, jnp.int32(BOLD), CAUTIOUS))
    no, eps = jnp.bool(False), problem.settings.eps
    status = judge(sizes, marks, no, Ending(no, no), dash.steps, stopping, eps)
    numbers = packed(sizes, norm), packed(marks, norm), plan.array, status, dash.steps
    return _State(dash.here.fx, dash.here, dash.here, *numbers, dash.history)


def _run(problem: FixedPoint, stopping: Stopping, state: _State) -> _State:
    """The loop. Its memory is the secants, and the next x of the pure sequence."""
    eps, axis = problem.settings.eps, problem.settings.axis
    step = functools.partial(_step, problem, stopping)
    if problem.rank is None:
        return repeat(lambda state: state.is_running, step, batched_together(state))

    def advance(
        carry: tuple[_State, Vector, Secants],
    ) -> tuple[_State, Vector, Secants]:
        state, pure, secants = step(carry[0]), *carry[1:]
        plan, rounding = Schedule.of(state.schedule), eps * Sizes(*state.sizes).length
        begins = plan.is_fresh & plan.extrapolates
        pure = vec.where(begins & plan.is_pure, state.trial, pure)
        secants = secants.restarted(begins, state.checkpoint)
        secants = secants.after(state.here, axis).damped(plan.refusals > 1)
        ahead = secants.extrapolate(
            rounding, plan.refusals == 0, plan.mood >= BOLD, axis
        )
        trial = vec.where(plan.resumes, pure, state.trial)
        trial = vec.where(plan.extrapolates, ahead, trial)
        return state._replace(trial=trial), pure, secants

    *memory, turn = Secants.none(problem.rank, state.trial)
    state, memory = batched_together((state, memory))
    start = state, state.trial, Secants._make([*memory, turn])
    return repeat(lambda carry: carry[0].is_running, advance, start)[0]


def _step(problem: FixedPoint, stopping: Stopping, old: _State) -> _State:
    """Evaluate f at the trial point, and decide what follows from it."""
    settings, plan = problem.settings, Schedule.of(old.schedule)
    known, marks = Sizes(*old.sizes), Marks(*old.marks)
    eps, axis = settings.eps, settings.axis
    tries_zero = verdict.nears_zero(known.length, marks.untried, eps)
    x = vec.scale(~tries_zero, representable(old.trial, settings.dtypes))
    new = Image(x, problem.f(x))
    moves = vec.subtract(x, old.checkpoint.x), vec.subtract(new.r, old.here.r)
    norm, length, moved, change = vec.norms(new.r, x, *moves, axis=axis)
    total, peak = vec.total(list(map(abs, new.r)), axis), vec.max_abs(new.r, axis)

    # Does the point stand, and what has it shown?
    extrapolates = plan.extrapolates & (problem.rank is not None)
    rise = vec.either(plan.refusals > 0, _PLAIN_RISE, _RISE)
    limit = jnp.where(extrapolates, rise * known.norm, vec.INFINITY)
    stands = jnp.isfinite(norm) & (norm <= jnp.where(tries_zero, 0, limit))
    has_halved, ratio = stands & (norm <= known.checked / 2), norm / known.norm
    seen = moved / (known.checked + jnp.where(has_halved, -norm, norm))
    cosine = (ratio + (1 - (change / known.norm) ** 2) / ratio) / 2
    there = known._replace(
        norm=norm,
        length=length,
        lowest=jnp.minimum(norm, known.lowest),
        gain=verdict.local_gain(known.gain, seen, moved, length),
        cosine=jnp.where(extrapolates, known.cosine, cosine),
    )
    sizes = vec.where(stands, there, known).as_checkpoint(has_halved)
    fall = jnp.fmin(ratio, jnp.fmin(total / marks.total, peak / marks.peak))
    marks = marks._replace(untried=~tries_zero * marks.untried, total=total, peak=peak)

    # What comes next? At this pace, all the steps would gain only a factor of e.
    pace = 1 / stopping.max_steps.astype(norm.dtype)
    is_slow = sizes.lowest >= (1 - 1 / FALL) * sizes.record
    step = Step(
        was_refused=~stands & ~tries_zero,
        has_halved=has_halved,
        trend=(fall < 1 - pace).astype("int32") - (fall > 1 + pace),
        has_diverged=~tries_zero & ~(eps * norm <= marks.size),
        is_astray=is_slow & ~sizes.is_final(eps) & (problem.rank is not None),
        has_stalled=sizes.lowest >= (1 - pace * plan.patience) * sizes.record,
    )
    plan, ending = plan.after(step, stopping.max_steps)
    steps = old.steps + old.is_running
    status = judge(sizes, marks, plan.is_fresh, ending, steps, stopping, eps)

    # If plain steps have raised the residual, they are either trusted or given up.
    begins, ends = plan.is_fresh & plan.extrapolates, plan.is_fresh & ~plan.extrapolates
    has_risen = begins & (status == RUNNING) & ~(norm <= sizes.checked)
    is_trusted = has_risen & stands & plan.contracts
    goes_back = has_risen & ~is_trusted & ~(norm <= _STRETCH_RISE * sizes.checked)
    goes_back &= problem.rank is not None
    sizes = sizes.as_checkpoint(is_trusted).at_checkpoint(goes_back)
    sizes = sizes._replace(record=jnp.where(ends, sizes.lowest, sizes.record))

    found = packed(sizes, norm), packed(marks, norm), plan.array, status
    numbers = vec.where(
        old.is_running, found, (old.sizes, old.marks, old.schedule, old.status)
    )
    reached = vec.where(old.is_running & stands, new, old.here)
    here = vec.where(old.is_running & goes_back, old.checkpoint, reached)
    is_checked = old.is_running & (has_halved | is_trusted)
    checkpoint = vec.where(is_checked, new, old.checkpoint)
    history = verdict.noted(
        old.history, settings, old.is_running, steps, here.x, sizes.norm
    )
    return _State(reached.fx, here, checkpoint, *numbers, steps, history)
