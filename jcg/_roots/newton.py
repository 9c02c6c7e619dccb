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
import numpy as np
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
    Direction,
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


class _Move(NamedTuple):
    """A step from x to `new`, which is x + t d.

    Attributes:
        is_uneven, has_evened: Whether rows in small units were still to be solved, and
            whether they have gained.
        is_thorough: Whether the linear solve was asked for all that could be of use.
        is_deep: Whether it went so far that the length of d can be trusted.
    """

    found: Direction
    new: Point
    t: Array
    evaluations: Array
    tries_zero: Array
    is_uneven: Array
    has_evened: Array
    is_thorough: Array
    is_deep: Array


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
    def allowed(self) -> float:
        """The error at which to stop. It is that of x before the last step."""
        return acceptable(self.eps) / FALL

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
        is_shown = (norm <= self._low(scale)) & (
            distance <= self.allowed * scale.length
        )
        is_shown &= scale.backward_error <= self.allowed / FALL
        # A good guess must be improved on too, or nothing is known of the gain.
        is_shown &= norm <= jnp.maximum(self.first / FALL**2, scale.rounding)
        return distance, self.stopping.aims & is_shown

    def _least_eta(self, norm: Array, gain: Array, scale: _Scale) -> Array:
        """That with which one step would be enough, if F were linear."""
        target = jnp.minimum(self._low(scale) / FALL, self.first / FALL**2)
        target = jnp.fmin(target, self.allowed / FALL * scale.length / gain)
        target = choose(self.stopping.aims, target, self.tolerance / 2)
        return jnp.clip(target / norm, self.aim, TENTH)

    def step(self, old: _State) -> _State:
        problem, here, known = self.problem, old.here, _Known(*old.known)
        linear = problem.linearised(here.x, here.F)
        scale, is_running = (
            _Scale.at(here, linear, problem.settings),
            old.status == RUNNING,
        )
        distance, is_shown = self._shown(here.norm, known.gain, scale)
        is_taken = is_running & ~is_shown & (old.steps < self.stopping.max_steps)
        move = self._move(here, known, linear, scale, is_taken)
        learnt = self._learnt(here, known, move, scale)
        status = first_status(
            (~is_running, old.status),
            (is_shown, Status.CONVERGED),
            (~is_taken, Status.MAX_STEPS),
            (True, self._verdict(here, learnt, move, scale)),
        )
        distance = jnp.where(is_running & is_shown, distance, known.distance)
        known = vec.where(is_taken, learnt, known._replace(distance=distance))
        steps, (history, evaluations, total), new = (
            old.steps + is_taken,
            old.counts,
            move.new,
        )
        counts = verdict.Counts(
            verdict.noted(history, problem.settings, is_taken, steps, new.x, new.norm),
            evaluations + is_running + move.evaluations,
            total + move.found.steps,
        )
        return _State(new, packed(known, distance), steps, status, counts)

    def _move(
        self,
        here: Point,
        known: _Known,
        linear: Linearised,
        scale: _Scale,
        is_taken: Array,
    ) -> _Move:
        eps, (length, load, rounding, backward_error) = self.eps, scale
        # A loose solve would leave out the rows in small units.
        is_uneven = linear.has_unlike_units & (backward_error > self.allowed / FALL)
        least = self._least_eta(here.norm, known.gain, scale)
        least = jnp.where(is_uneven, least.clip(max=np.float32(eps**0.5)), least)
        eta = jnp.maximum(~is_uneven * known.forcing, least)
        limit = is_taken * self.problem.linear_limit
        found = direction(linear, here, eta, limit, self.allowed * length)
        tries_zero = verdict.nears_zero(length, self.start, eps) & (
            known.has_tried_zero == 0
        )
        new, t, evaluations = line_search(
            self.problem, linear, here, found, length, rounding, tries_zero
        )
        return _Move(
            found,
            new,
            t,
            evaluations,
            tries_zero,
            is_uneven,
            has_evened=is_uneven & (linear.fall(here, new) < 1 - TENTH),
            is_thorough=eta <= least,
            is_deep=found.residual
            <= jnp.maximum(eps**0.5 * load, NEAR * least * here.norm),
        )

    def _learnt(self, here: Point, known: _Known, move: _Move, scale: _Scale) -> _Known:
        (found, new, t, *_), (length, load, rounding, _) = move, scale
        has_gained = (new.norm < (1 - _PROGRESS) * known.lowest) & (
            here.norm > rounding
        )
        has_gained |= move.has_evened | (t == 1) & (found.measured < known.shortest / 2)
        is_loose, fall = (
            has_gained & (t == 1) & (new.norm > self._low(scale)),
            new.norm / here.norm,
        )
        gain = jnp.fmax(found.size / here.norm, found.error / found.residual)
        remains = found.measured * jnp.maximum(fall, rounding / here.norm).clip(max=1)
        remains *= vec.max_abs([*new.x, *new.F], self.problem.settings.axis) > 0
        is_solved = move.is_deep | (found.status == Status.CONVERGED)
        measured = jnp.where(move.is_thorough, found.measured, vec.INFINITY)
        return _Known(
            forcing=is_loose * jnp.minimum(0.9 * fall**2, TENTH),
            gain=verdict.local_gain(known.gain, gain, t * found.size, length),
            distance=jnp.where(is_solved, remains, vec.INFINITY),
            lowest=jnp.minimum(known.lowest, new.norm),
            shortest=jnp.minimum(known.shortest, measured),
            idle=~has_gained * (known.idle + 1),
            has_tried_zero=(known.has_tried_zero > 0) | move.tries_zero,
            is_settled=new.norm <= jnp.maximum(self.eps**0.5 * load, NEAR * rounding),
        )

    def _verdict(self, here: Point, known: _Known, move: _Move, scale: _Scale) -> Array:
        """The status after a move, by the second estimate of the error."""
        (found, new, t, *_), stopping, eps = move, self.stopping, self.eps
        is_stuck = (
            ~stopping.fixed
            & move.is_thorough
            & ((t == 0) | (known.idle >= _IDLE_STEPS))
        )
        is_low = new.norm <= self._low(scale)
        error = verdict.relative(found.measured, scale.length)
        is_done = move.is_thorough & ~move.is_uneven & is_low & (error <= self.allowed)
        _, will_do = rate(error, known.is_settled, is_low, eps)
        will_do |= verdict.is_zero(scale.length, found.measured, self.start, eps)
        # A residual that has only underflowed is no root.
        is_real = (self.tolerance > 0) | (here.norm > jnp.finfo(t.dtype).tiny / eps)
        blames_M = found.status == Status.INDEFINITE_PRECONDITIONER
        return first_status(
            (
                (new.norm <= self.tolerance) & (is_real | move.tries_zero),
                Status.CONVERGED,
            ),
            (
                stopping.aims & move.is_deep & (is_done | is_stuck & will_do),
                Status.CONVERGED,
            ),
            ((found.status == Status.NONFINITE) | is_stuck & blames_M, found.status),
            (is_stuck & (t == 0) & ~known.is_settled, Status.LINE_SEARCH_FAILED),
            (is_stuck, Status.STAGNATED),
        )
