"""The search for F(x) = 0, by inexact Newton steps.

Each step solves J d = -F to a relative residual η that is loose while far away
(Eisenstat and Walker, SIAM J. Sci. Comput. 17, 1996, their second choice).

Near a root this is iterative refinement of J x = b, with J x for the load b. So there
are the same two estimates of the error: the gain times the residual, and where rounding
makes that too high, the length of one more step.

It ends, since each turn of the loop takes one of `max_steps` steps or is the last.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.arguments import as_scalar
from jcg._core.batching.loops import batched_together, repeat
from jcg._core.results.failure import Outcome
from jcg._core.results.status import RUNNING, Cause, Status, first_status
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL, acceptable, packed
from jcg._linear.checking.verdict import NEAR, rate
from jcg._linear.history import empty_history
from jcg._linear.settings import Settings
from jcg._roots import verdict
from jcg._roots.newton_step import (
    TENTH,
    Linearised,
    Point,
    Root,
    direction,
    line_search,
)
from jcg._roots.scaling import least_size

# The search ends after so many steps in a row that lower ‖F‖ by less than this share.
_IDLE_STEPS, _PROGRESS = 4, 1e-3


class _Known(NamedTuple):
    """What the steps have shown. In the loop these numbers are `packed`.

    Attributes:
        forcing: The next η, or zero for a solve that is to show the error.
        distance: The estimate of ‖x - x*‖.
        lowest, shortest: The least residual and the least Newton step so far.
        idle: The steps since either fell.
        is_settled: Whether the residual is as low as that of a root would be.
    """

    forcing: Any
    gain: Any
    distance: Any
    lowest: Any
    shortest: Any
    idle: Any = 0
    has_tried_zero: Any = False
    is_settled: Any = False


class _State(NamedTuple):
    here: Point
    known: Array
    steps: Array
    status: Array
    counts: verdict.Counts


class _Scale(NamedTuple):
    """What the residual at x is to be compared with.

    Attributes:
        length, load: ‖x‖ and ‖J x‖.
        rounding: The residual that the rounding of x may leave.
        backward_error: That of Oettli and Prager, which heeds rows in small units.
    """

    length: Array
    load: Array
    rounding: Array
    backward_error: Array

    @classmethod
    def at(cls, here: Point, linear: Linearised, settings: Settings) -> "_Scale":
        (x, F, _), axis = here, settings.axis
        load, size = vec.norms(linear.J(x), linear.terms, axis=axis)
        terms = [t.clip(min=least_size(size)) for t in linear.terms]
        shares = [jnp.where(f == 0, 0, f / t) for f, t in zip(F, terms, strict=True)]
        rounding = NEAR * settings.eps * size
        return cls(vec.norm(x, axis), load, rounding, vec.max_abs(shares, axis))


def newton(problem: Root, x0: Vector, stopping: Stopping) -> tuple[Vector, Outcome]:
    """Solve, and say how it went."""
    settings, first, zero = problem.settings, problem.at(x0), jnp.int32(0)
    search = _Search(problem, stopping, first.norm, vec.norm(x0, settings.axis))
    history = empty_history(settings, x0)
    history = verdict.noted(history, settings, zero == 0, zero, first.x, first.norm)
    distance = vec.either(first.norm == 0, 0, jnp.inf)
    known = packed(_Known(TENTH, 0, distance, first.norm, vec.INFINITY), first.norm)
    status = first_status(
        (~jnp.isfinite(first.norm + search.start), Status.NONFINITE),
        (first.norm <= search.tolerance, Status.CONVERGED),
    )
    start = _State(first, known, zero, status, verdict.Counts(history, zero + 1, zero))
    (x, _, norm), known, steps, status, counts = repeat(
        lambda state: state.status == RUNNING, search.step, batched_together(start)
    )
    last = _Known(*known)
    error = verdict.relative(last.distance, vec.norm(x, settings.axis))
    outcome = Outcome(status, steps, norm, zero + Cause.NO_ROOT, counts, error)
    return verdict.concluded(x, outcome, last.is_settled > 0, stopping, settings)


@dataclasses.dataclass(frozen=True)
class _Search:
    """From an x of length `start`, whose residual had the norm `first`."""

    problem: Root
    stopping: Stopping
    first: Array
    start: Array

    @property
    def eps(self) -> float:
        return self.problem.settings.eps

    @property
    def tolerance(self) -> Array:
        given = jnp.maximum(self.stopping.rtol * self.first, self.stopping.atol)
        return choose(self.stopping.aims, 0 * given, given)

    @property
    def aim(self) -> Any:
        """The lowest relative residual to ask of a linear solve."""
        aim = self.stopping.aim
        usual = as_scalar(self.eps**0.5, self.first.dtype)
        return usual if aim is None else choose(self.stopping.aims, aim, usual)

    def _low(self, scale: _Scale) -> Array:
        """The residual that is not worth lowering for its own sake."""
        return jnp.maximum(self.aim * scale.load, scale.rounding)

    def _shown(self, norm: Array, gain: Array, scale: _Scale) -> tuple[Array, Array]:
        """The first estimate of ‖x - x*‖, and whether that alone shows x is right."""
        distance = jnp.fmax(gain, scale.length / scale.load) * norm
        allowed = acceptable(self.eps) / FALL
        is_shown = (norm <= self._low(scale)) & (distance <= allowed * scale.length)
        is_shown &= scale.backward_error <= allowed / FALL
        # A good guess must be improved on too, or nothing is known of the gain.
        is_shown &= norm <= jnp.maximum(self.first / FALL**2, scale.rounding)
        return distance, self.stopping.aims & is_shown

    def _least_eta(self, norm: Array, gain: Array, scale: _Scale) -> Array:
        """That with which one step would be enough, if F were linear."""
        target = jnp.minimum(self._low(scale) / FALL, self.first / FALL**2)
        target = jnp.fmin(target, acceptable(self.eps) / FALL**2 * scale.length / gain)
        target = choose(self.stopping.aims, target, self.tolerance / 2)
        return jnp.clip(target / norm, self.aim, TENTH)

    def step(self, old: _State) -> _State:
        problem, stopping, eps = self.problem, self.stopping, self.eps
        here, known, is_running = old.here, _Known(*old.known), old.status == RUNNING
        linear = problem.linearised(here.x, here.F)
        scale = _Scale.at(here, linear, problem.settings)
        length, load, rounding, backward_error = scale
        distance, is_shown = self._shown(here.norm, known.gain, scale)
        is_taken = is_running & ~is_shown & (old.steps < stopping.max_steps)

        least = self._least_eta(here.norm, known.gain, scale)
        # A loose solve would leave out the rows in small units.
        is_uneven = linear.has_unlike_units & (
            backward_error > acceptable(eps) / FALL**2
        )
        least = jnp.where(is_uneven, jnp.minimum(least, eps**0.5), least)
        eta = jnp.maximum(~is_uneven * known.forcing, least)
        limit = is_taken * problem.linear_limit
        negligible = acceptable(eps) / FALL * length
        found, linear_steps = direction(linear, here, eta, limit, negligible)
        has_tried_zero = known.has_tried_zero > 0
        tries_zero = verdict.nears_zero(length, self.start, eps) & ~has_tried_zero
        new, t, calls = line_search(
            problem, linear, here, found, length, rounding, tries_zero
        )

        # Has it made progress?
        measured = jnp.fmin(found.size + found.error, vec.INFINITY)
        has_gained = (new.norm < (1 - _PROGRESS) * known.lowest) & (
            here.norm > rounding
        )
        has_gained |= (t == 1) & (measured < known.shortest / 2)
        idle, is_thorough = ~has_gained * (known.idle + 1), eta <= least
        is_stuck = ~stopping.fixed & is_thorough & ((t == 0) | (idle >= _IDLE_STEPS))

        # Does it pass? A residual that has only underflowed is no root.
        is_real = (self.tolerance > 0) | (here.norm > jnp.finfo(t.dtype).tiny / eps)
        passes = (new.norm <= self.tolerance) & (is_real | tries_zero)
        threshold, is_low = eps**0.5 * load, new.norm <= self._low(scale)
        is_deep = found.residual <= jnp.maximum(threshold, NEAR * least * here.norm)
        is_settled = new.norm <= jnp.maximum(threshold, NEAR * rounding)
        _, will_do = rate(verdict.relative(measured, length), is_settled, is_low, eps)
        will_do |= verdict.is_zero(length, measured, self.start, eps)
        is_done = is_thorough & is_low & (measured <= negligible) & ~is_uneven
        passes |= stopping.aims & is_deep & (is_done | is_stuck & will_do)
        status = first_status(
            (~is_running, old.status),
            (is_shown | is_taken & passes, Status.CONVERGED),
            (~is_taken, Status.MAX_STEPS),
            (found.status == Status.NONFINITE, Status.NONFINITE),
            (
                is_stuck & (found.status == Status.INDEFINITE_PRECONDITIONER),
                found.status,
            ),
            (is_stuck & (t == 0) & ~is_settled, Status.LINE_SEARCH_FAILED),
            (is_stuck, Status.STAGNATED),
        )

        fall = new.norm / here.norm
        gain = jnp.fmax(found.size / here.norm, found.error / found.residual)
        is_solved = is_deep | (found.status == Status.CONVERGED)
        remains = measured * jnp.maximum(fall, rounding / here.norm).clip(max=1)
        remains *= vec.max_abs([*new.x, *new.F], problem.settings.axis) > 0
        after = _Known(
            (has_gained & (t == 1) & ~is_low) * jnp.minimum(0.9 * fall**2, TENTH),
            verdict.local_gain(known.gain, gain, t * found.size, length),
            jnp.where(is_solved, remains, vec.INFINITY),
            jnp.minimum(known.lowest, new.norm),
            jnp.minimum(known.shortest, jnp.where(is_thorough, measured, vec.INFINITY)),
            idle,
            has_tried_zero | tries_zero,
            is_settled,
        )
        distance = jnp.where(is_running & is_shown, distance, known.distance)
        known = vec.where(is_taken, after, known._replace(distance=distance))
        steps, (history, evaluations, total) = old.steps + is_taken, old.counts
        counts = verdict.Counts(
            verdict.noted(history, problem.settings, is_taken, steps, new.x, new.norm),
            evaluations + is_running + calls,
            total + linear_steps,
        )
        return _State(new, packed(known, t), steps, status, counts)
