"""A least-squares problem as the checking loop sees it, by its normal equations."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.batching.members import anywhere
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import NEAR, Goal, Point, is_rounding
from jcg._linear.checking.loop import converge
from jcg._linear.method import Method
from jcg._linear.settings import Settings
from jcg._linear.system import Problem, System, Task

# A residual of the normal equations is rounding, up to this many times its estimate.
_ROUNDINGS = 16
_PROBES = 4
# A singular value below this many eps of the largest is rounding.
NULL = 8


class Pair(eqx.Module):
    """A matrix F and its adjoint. F is A, with √damping·I below it if there is any.

    Attributes:
        columns: The length of each column of F, if a solve is to heed them.
        has_full_rank: Whether the columns are known to be independent.
        is_flipped: Whether the two have changed places.
    """

    A: Staged
    adjoint: Staged
    damping: Array | None
    columns: Vector | None = None
    has_full_rank: Any = np.False_
    is_flipped: bool = eqx.field(static=True, default=False)

    def forward(self, v: Vector) -> Vector:
        return self._gather(v) if self.is_flipped else self._spread(v)

    def backward(self, v: Vector) -> Vector:
        return self._spread(v) if self.is_flipped else self._gather(v)

    def flipped(self) -> "Pair":
        return dataclasses.replace(self, is_flipped=not self.is_flipped)

    def with_columns(self, lengths: Vector) -> "Pair":
        """The same, given the lengths of the columns of A."""
        if self.damping is not None:
            lengths = [jnp.hypot(length, self._root()) for length in lengths]
        least = vec.max_abs(lengths) * jnp.finfo(vec.real_dtype(lengths)).eps ** 2
        columns = [jnp.where(least > 0, length + least, 1) for length in lengths]
        return dataclasses.replace(self, columns=lax.stop_gradient(columns))

    def scaled_slope(self, s: Vector, r: Vector) -> Array:
        """‖s‖² / ‖F‖²‖r‖² for s = F'r, were the columns of A all of one length."""
        assert self.columns is not None
        s, r = lax.stop_gradient((s, r))
        if self.is_flipped:
            r = vec.multiply(self.columns, r)
            return vec.dot(s, s) / vec.dot(r, r)
        s = list(map(jnp.divide, s, self.columns))
        return vec.dot(s, s) / vec.dot(r, r) / sum(part.size for part in s)

    def data(self, b: Vector, like: Vector) -> Vector:
        """b, with a zero for each row of the damping."""
        return b if self.damping is None else [*b, *vec.zeros_like(like)]

    def _spread(self, x: Vector) -> Vector:
        Ax = self.A(x)
        return Ax if self.damping is None else [*Ax, *vec.scale(self._root(), x)]

    def _gather(self, r: Vector) -> Vector:
        rows = len(self.A.out_types)
        s = self.adjoint(r[:rows])
        return s if self.damping is None else vec.add(s, self._root(), r[rows:])

    def _root(self) -> Array:
        """It has no derivative at zero, where that of the damping is taken apart."""
        assert self.damping is not None
        is_zero = self.damping == 0
        return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, self.damping)))


class Fit(NamedTuple):
    """Minimise ‖b - F x‖ in the norm of W, with the preconditioner M."""

    pair: Pair
    W: Staged | None
    M: Staged | None
    b: Vector
    x0: Vector | None


class Normal(eqx.Module):
    """F'W F, with all that a method needs in order never to form it."""

    fit: Fit
    stopping: Stopping

    def __call__(self, v: Vector) -> Vector:
        return self.pull(self.fit.pair.forward(v))

    def weigh(self, r: Vector) -> Vector:
        return r if self.fit.W is None else self.fit.W(r)

    def pull(self, r: Vector) -> Vector:
        return self.fit.pair.backward(self.weigh(r))


class Notes(NamedTuple):
    """What a method reports of a fit.

    Attributes:
        dual: M⁻¹(x - x0), or None if there is no M.
        is_near: Whether x solves a problem that is within √eps of this one.
    """

    dual: Any
    is_near: Array


class Misfit(NamedTuple):
    """The extras of the outcome of a fit.

    Attributes:
        will_do: Whether a derivative solve is near its tolerance, or at its rounding.
    """

    history: Any
    misfit: Array
    will_do: Array


class _NormalSystem(System):
    A: Any

    def pose(self, b: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        normal, settings, axis = self.A, self.settings, self.settings.axis
        scaled, of_b = vec.normalise(b, axis)
        s, of_A = vec.normalise(normal.pull(scaled), axis)
        unit = vec.power_of_two(of_b * of_A)
        # Unlike an overflow, this would pass for a solved problem.
        s = poison(s, of_b * of_A < jnp.finfo(unit.dtype).tiny)
        origin = Point.scaled(vec.zeros_like(s), s, None, axis)
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / unit)
        if stopping.aim is not None:
            noise = vec.norm(
                lax.stop_gradient(normal.pull(vec.scrambled(scaled))), axis
            )
            least = stopping.aims * (_ROUNDINGS * settings.eps * (noise / of_A))
            tolerance = jnp.maximum(tolerance, least)

        def measure(x: Vector) -> Point:
            x = x if settings.transposed else representable(x, settings.dtypes)
            r = vec.divide(vec.subtract(b, normal.fit.pair.forward(x)), of_b)
            s = normal.pull(lax.optimization_barrier(r))
            return Point.of(x, vec.divide(s, of_A), None, axis)

        guess = None
        if x0 is not None:  # The residual would miss a NaN that A does not reach.
            guess = measure(poison(x0, ~jnp.isfinite(vec.max_abs(x0, axis))))
        goal = Goal.of(stopping, unit, tolerance, origin, guess, settings.eps)
        return Task(b, guess or origin, goal, measure, is_cold=guess is None)

    def rounding(self, b: Vector, x: Vector) -> Array:
        return self._shaken(b, x, 0)[1]

    def _shaken(self, b: Vector, x: Vector, seed: Any) -> Array:
        """The changes in r and in F'W r that rounding b and x would cause, over eps."""
        (normal, b, x), axis = lax.stop_gradient((self.A, b, x)), self.settings.axis
        Fx = normal.fit.pair.forward(vec.scrambled(x, seed))
        change = vec.add(Fx, 1, vec.scrambled(b, seed + 1))
        sizes = jnp.stack([vec.norm(v, axis) for v in (change, normal.pull(change))])
        return jnp.where(jnp.isfinite(sizes), sizes / 2, 0)

    def judge_stall(
        self, x: Vector, misfit: Array, outcome: Outcome, is_near: Array
    ) -> tuple[Array, Array]:
        """Whether x is the answer to rounding, and whether it will do for a derivative.

        ‖F'b‖ may be small beside the rounding of F'F x even in a fair fit, such as that
        of a line to data whose mean is zero. So the first is no failure, unless x is
        so large that rounding it changes F x by more than the tolerance.
        """
        fit, stopping, x = lax.stop_gradient((self.A.fit, self.A.stopping, x))
        axis, eps = self.settings.axis, self.settings.eps
        residuals = lax.stop_gradient(jnp.stack([misfit, outcome.residual_norm]))
        sizes = jnp.stack([vec.norm(fit.b, axis), outcome.extras.size])
        # With a few columns that are nearly parallel, one probe may cancel by chance.
        probes = lax.map(functools.partial(self._shaken, fit.b, x), jnp.arange(_PROBES))
        noises = eps * probes.max(0)
        is_answer = is_near & stopping.aims & (residuals[1] <= _ROUNDINGS * noises[1])
        is_answer &= noises[0] <= stopping.rtol * sizes[0]
        is_close = ~stopping.aims & (residuals <= NEAR * stopping.rtol * sizes)
        is_close |= is_near & is_rounding(residuals, noises, sizes, eps)
        return is_answer, is_close.any()


class Plan(eqx.Module):
    """How a fit is solved."""

    method: Method
    settings: Settings = eqx.field(static=True)


def solve_fit(
    plan: Plan, fit: Fit, stopping: Stopping
) -> tuple[tuple[Vector, Vector], Outcome]:
    """x and M⁻¹(x - x0), and the outcome."""
    settings, axis, eps = plan.settings, plan.settings.axis, plan.settings.eps
    pair, is_sound = lax.stop_gradient(fit.pair), jnp.bool_(True)
    if not settings.linear:
        probe = _probe_like(fit.b)
        pulled = pair.backward(probe)
        u = _probe_like(pulled)
        is_sound = _is_adjoint(u, pair.forward(u), probe, pulled, eps, axis)
        stopping = stopping._replace(max_steps=is_sound * stopping.max_steps)
    normal, linear = Normal(fit, stopping), dataclasses.replace(settings, linear=True)
    system = _NormalSystem(normal, fit.M, plan.method, linear)
    x, outcome = converge(Problem(system, fit.b, fit.x0), stopping)
    history, (dual, is_near), _, at_rounding, _ = outcome.extras

    b, Fx = lax.stop_gradient(fit.b), pair.forward(lax.stop_gradient(x))
    r, status = vec.subtract(b, Fx), outcome.status
    if not settings.linear:  # A function may be linear only near zero.
        is_sound &= _is_adjoint(lax.stop_gradient(x), Fx, probe, pulled, eps, axis)
    left = vec.norm(r, axis)
    # The normal equations square the condition number, so their threshold says little.
    is_cut_short = stopping.aims & (outcome.steps >= stopping.max_steps) & ~is_near
    # F' may have rows so short that their residual passes for one that is outside its
    # range.
    is_hidden = stopping.aims & ~is_near & (pair.is_flipped and bool(pair.columns))
    status = first_status(
        (status == Status.NONFINITE, status),
        (~is_sound, Status.STAGNATED),
        (left <= stopping.rtol * vec.norm(b, axis), Status.CONVERGED),
        (is_cut_short & (outcome.residual_norm > 0), Status.MAX_STEPS),
        (is_hidden & (outcome.residual_norm > 0), Status.STAGNATED),
        (True, status),
    )
    will_do = at_rounding & is_near
    if settings.transposed or stopping.aim is not None:
        is_stalled = (status == Status.STAGNATED) & is_sound
        is_answer, is_close = lax.cond(
            anywhere(is_stalled),
            lambda: system.judge_stall(x, left, outcome, is_near),
            lambda: (is_stalled, is_stalled),
        )
        status = first_status(
            (is_stalled & is_answer, Status.CONVERGED), (True, status)
        )
        will_do |= is_stalled & is_close
    is_unexplained = (outcome.cause == Cause.UNKNOWN) & (status <= Status.STAGNATED)
    cause = first_cause(
        (~is_sound & (status == Status.STAGNATED), Cause.NOT_ADJOINT),
        (is_unexplained & (status != Status.CONVERGED), Cause.ILL_CONDITIONED_FIT),
        (status == outcome.status, outcome.cause),
    )
    rows = len(r) if pair.is_flipped else len(pair.A.out_types)
    extras = Misfit(history, vec.norm(r[:rows], axis), will_do)
    if dual is None:
        dual = x if fit.x0 is None else vec.subtract(x, fit.x0)
    return (x, dual), outcome._replace(status=status, cause=cause, extras=extras)


def _probe_like(v: Vector) -> Vector:
    """With an imaginary part where v has one, or a missing conjugate would not show."""
    real = vec.irregular(v)
    pairs = zip(real, vec.scrambled(real, seed=1), strict=True)
    return [p + 1j * q if jnp.iscomplexobj(p) else p for p, q in pairs]


def _is_adjoint(
    u: Vector, Fu: Vector, v: Vector, Ftv: Vector, eps: float, axis: Axis
) -> Array:
    """Whether ⟨F u, v⟩ = ⟨u, F'v⟩. A NaN passes, and is left to the solve."""
    left, right = vec.multiply(vec.conj(Fu), v), vec.multiply(vec.conj(u), Ftv)
    gap = (vec.total(left, axis) - vec.total(right, axis)).real
    return ~(abs(gap) > eps**0.5 * vec.norm([*left, *right], axis))
