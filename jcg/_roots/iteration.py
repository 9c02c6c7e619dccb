"""The search for x = f(x), by the steps that the `schedule` chooses.

Each time that the residual r = f(x) - x halves, the iterate becomes the *checkpoint*.
How far x has moved since the last one gives the gain.

It ends, since every turn of the inner loop takes one of `max_steps` steps.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.batching.loops import batched_together, repeat, while_loop
from jcg._core.batching.members import anywhere
from jcg._core.results.failure import Outcome
from jcg._core.results.status import RUNNING, Cause, Status, first_status
from jcg._core.results.stopping import Stopping, choose
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL, acceptable, packed
from jcg._linear.checking.verdict import rate
from jcg._linear.history import History, empty_history
from jcg._linear.settings import Settings
from jcg._roots import verdict
from jcg._roots.anderson import Image, Secants
from jcg._roots.schedule import Ending, Schedule

# An extrapolated step is refused if it raises the residual by more than this factor.
_RISE = 2


class FixedPoint(eqx.Module):
    """x = f(x), to be solved with a memory of `rank` steps."""

    f: Staged
    rank: int = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)


class _Sizes(NamedTuple):
    """What the steps have shown. In the loop these numbers are `packed`.

    Attributes:
        norm, length: ‖r‖ and ‖x‖.
        checked, checked_length: The same at the checkpoint.
        lowest, peak: The lowest ‖r‖ since then, and ‖r‖∞ now.
        cosine: That between the residuals before and after the last plain step.
    """

    norm: Any = vec.INFINITY
    length: Any = 0
    checked: Any = vec.INFINITY
    checked_length: Any = 0
    lowest: Any = vec.INFINITY
    peak: Any = vec.INFINITY
    gain: Any = 0
    cosine: Any = 0

    def at_checkpoint(self, condition: Array) -> "_Sizes":
        return _Sizes(*vec.where(condition, self[2:4], self[:2]), *self[2:])

    def as_checkpoint(self, condition: Array) -> "_Sizes":
        here = self.norm, self.length, self.norm
        return _Sizes(*self[:2], *vec.where(condition, here, self[2:5]), *self[5:])

    @property
    def creeps(self) -> Array:
        """Whether plain steps keep their direction, as rounding would not.

        If they do so and make no progress, there is a gain that has not been seen.
        """
        return ~(self.cosine < 1 / 2)

    def is_settled(self, eps: float) -> Array:
        """Whether a residual that no step lowers can be put down to rounding."""
        is_noise = (self.norm <= eps**0.5 * self.length) & ~self.creeps
        return is_noise | (self.norm <= FALL * eps * self.length)

    def error(self, eps: float) -> Array:
        """No residual is known to be below the rounding of x."""
        norm = jnp.maximum(self.norm, eps / 2 * self.length)
        gain = jnp.maximum(self.gain, np.float32(1 / 2))
        return verdict.relative(gain * norm, self.length)


class _State(NamedTuple):
    """f is next called at `trial`. `first` holds ‖r‖ and ‖x‖ at the start."""

    trial: Vector
    here: Image
    checkpoint: Image
    sizes: Array
    schedule: Array
    first: Array
    steps: Array
    status: Array
    history: History | None

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING

    @property
    def extrapolates(self) -> Array:
        return self.is_running & (Schedule(*self.schedule).extrapolates > 0)


def iterate(
    problem: FixedPoint, x0: Vector, stopping: Stopping
) -> tuple[Vector, Outcome]:
    """Solve, and say how it went.

    f is called at one place. The inner loop is left only when some member of a batch
    is to extrapolate, so that plain steps never touch the memory.
    """
    settings, like = problem.settings, jnp.zeros((), vec.real_dtype(x0))

    def advance(carry: tuple[_State, Secants]) -> tuple[_State, Secants]:
        state, secants = carry
        state, _ = while_loop(
            lambda c: c[1] | anywhere(c[0].is_running) & ~anywhere(c[0].extrapolates),
            lambda c: (_step(problem, stopping, c[0]), jnp.bool(False)),
            (state, jnp.bool(True)),
        )
        sizes, plan = _Sizes(*state.sizes), Schedule(*state.schedule)
        secants = secants.restarted(plan.is_fresh > 0, state.checkpoint)
        secants = secants.after(state.here, settings.axis).damped(plan.refusals > 1)
        rounding = settings.eps * sizes.length
        trial = secants.extrapolate(rounding, plan.refusals == 0, settings.axis)
        trial = vec.where(state.extrapolates, trial, state.trial)
        return state._replace(trial=trial), secants

    numbers = packed(_Sizes(), like), packed(Schedule(), like), jnp.stack([like, like])
    counters = jnp.int32(-1), jnp.int32(RUNNING), empty_history(settings, x0)
    state = _State(x0, Image(x0, x0), Image(x0, x0), *numbers, *counters)
    *memory, turn = Secants.none(problem.rank, x0)
    state, memory = batched_together((state, memory))
    start = state, Secants._make([*memory, turn])
    state, _ = repeat(lambda carry: carry[0].is_running, advance, start)

    sizes, has_converged = _Sizes(*state.sizes), state.status == Status.CONVERGED
    goes_back = ~has_converged & (sizes.checked < sizes.norm)
    x = vec.where(goes_back, state.checkpoint.x, state.here.x)
    sizes, steps = sizes.at_checkpoint(goes_back), state.steps
    is_settled = sizes.is_settled(settings.eps)
    is_known = (2 * sizes.checked <= state.first[0]) | is_settled
    error = jnp.where(is_known, sizes.error(settings.eps), vec.INFINITY)
    counts = verdict.Counts(state.history, steps + 1, 0 * steps)
    cause = jnp.int32(Cause.NO_FIXED_POINT)
    outcome = Outcome(state.status, steps, sizes.norm, cause, counts, error)
    return verdict.concluded(x, outcome, is_settled, stopping, settings)


def _step(problem: FixedPoint, stopping: Stopping, old: _State) -> _State:
    """Evaluate f at the trial point, and decide what follows from it."""
    settings, known, plan = (
        problem.settings,
        _Sizes(*old.sizes),
        Schedule(*old.schedule),
    )
    x = vec.scale(plan.tries_zero <= 0, representable(old.trial, settings.dtypes))
    new = Image(x, problem.f(x))
    moves = vec.subtract(x, old.checkpoint.x), vec.subtract(new.r, old.here.r)
    norm, length, moved, change = vec.norms(new.r, x, *moves, axis=settings.axis)
    peak, ratio = vec.max_abs(new.r, settings.axis), norm / known.norm
    first = jnp.where(old.steps < 0, jnp.stack([norm, length]), old.first)

    # Does the point stand, and what has it shown?
    rise = vec.either(plan.refusals > 0, FALL, _RISE)
    limit = jnp.where(plan.extrapolates > 0, rise * known.norm, vec.INFINITY)
    stands = jnp.isfinite(norm) & (norm <= jnp.where(plan.tries_zero > 0, 0, limit))
    has_halved = stands & (norm <= known.checked / 2)
    seen = moved / (known.checked + jnp.where(has_halved, -norm, norm))
    cosine = (ratio + (1 - (change / known.norm) ** 2) / ratio) / 2
    there = _Sizes(
        norm,
        length,
        *known[2:4],
        jnp.minimum(norm, known.lowest),
        peak,
        verdict.local_gain(known.gain, seen, moved, length),
        jnp.where(plan.extrapolates > 0, known.cosine, cosine),
    )
    sizes = vec.where(stands, there, known)

    # What comes next?
    fall = jnp.fmin(ratio, peak / known.peak)
    nears_zero = verdict.nears_zero(sizes.length, first[1], settings.eps)
    plan, ending = plan.after(
        stands, has_halved, fall, sizes.lowest, nears_zero, stopping.max_steps
    )
    steps = old.steps + old.is_running
    status = _status(sizes, first, plan, ending, steps, stopping, settings.eps)

    # If plain steps have raised the residual, they are either trusted or given up.
    has_risen = plan.is_fresh & (status == RUNNING) & ~(norm <= sizes.checked)
    is_new = has_halved | has_risen & stands & plan.contracts
    goes_back = has_risen & ~is_new & ~(norm <= FALL**2 * sizes.checked)
    sizes = sizes.as_checkpoint(is_new).at_checkpoint(goes_back)

    found = packed(sizes, norm), packed(plan, norm), status
    *numbers, status = vec.where(
        old.is_running, found, (old.sizes, old.schedule, old.status)
    )
    here = vec.where(old.is_running & stands, new, old.here)
    here = vec.where(old.is_running & goes_back, old.checkpoint, here)
    checkpoint = vec.where(old.is_running & is_new, new, old.checkpoint)
    history = verdict.noted(
        old.history, settings, old.is_running, steps, here.x, sizes.norm
    )
    return _State._make(
        [here.fx, here, checkpoint, *numbers, first, steps, status, history]
    )


def _status(
    sizes: _Sizes,
    first: Array,
    plan: Schedule,
    ending: Ending,
    steps: Array,
    stopping: Stopping,
    eps: float,
) -> Array:
    norm, length, is_settled = sizes.norm, sizes.length, sizes.is_settled(eps)
    passes = is_done = norm <= jnp.maximum(stopping.rtol * first.max(), stopping.atol)
    is_stuck = ending.is_idle & is_settled | ending.is_hopeless
    if stopping.aim is not None:
        # A good guess must be improved on too, or nothing is known of the gain.
        has_fallen = (FALL**2 * norm <= first[0]) | plan.is_fresh & ~sizes.creeps
        is_deep = has_fallen & (norm <= stopping.aim * length)
        error, is_exact = sizes.error(eps), norm <= eps * length
        _, will_do = rate(error, is_deep | is_settled, is_exact, eps)
        will_do |= is_stuck & verdict.is_zero(length, sizes.gain * norm, first[1], eps)
        by_error = will_do, is_exact | is_deep & (error <= acceptable(eps) / FALL**2)
        passes, is_done = choose(stopping.aims, by_error, (passes, is_done))
    is_over = is_done | is_stuck & ~stopping.fixed
    return first_status(
        (~jnp.isfinite(norm), Status.NONFINITE),
        ((steps < stopping.max_steps) & ~is_over, RUNNING),
        (passes, Status.CONVERGED),
        (is_over, Status.STAGNATED),
        (True, Status.MAX_STEPS),
    )
