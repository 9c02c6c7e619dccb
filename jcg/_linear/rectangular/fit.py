"""A least-squares problem as the checking loop sees it, by its normal equations."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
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

# If A'b is no more than this many times its rounding, b has no part that A can fit.
_ROUNDINGS = 16
_PROBES = 3


class Pair(eqx.Module):
    """A matrix F and its adjoint. F is A, with √damping·I below it if there is any.

    Attributes:
        columns: About the length of each column of F, if a solve is to heed them.
        is_flipped: Whether the two have changed places.
    """

    A: Staged
    adjoint: Staged
    damping: Array | None
    columns: Vector | None = None
    is_flipped: bool = eqx.field(static=True, default=False)

    def forward(self, v: Vector) -> Vector:
        return self._gather(v) if self.is_flipped else self._spread(v)

    def backward(self, v: Vector) -> Vector:
        return self._spread(v) if self.is_flipped else self._gather(v)

    def flipped(self) -> "Pair":
        return dataclasses.replace(self, is_flipped=not self.is_flipped)

    def with_columns(self, b: Vector) -> "Pair":
        """The same, with its columns measured by probes like b."""
        pair, ones = lax.stop_gradient(self), [1 + zero for zero in vec.zeros_like(b)]
        probes = [pair.backward(vec.scrambled(ones, seed)) for seed in range(_PROBES)]
        sizes = [abs(jnp.stack(parts)).mean(0) for parts in zip(*probes, strict=True)]
        least = vec.max_abs(sizes) * jnp.finfo(vec.real_dtype(b)).eps ** 2
        columns = [jnp.where(least > 0, size + least, 1) for size in sizes]
        return dataclasses.replace(self, columns=columns)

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
        normal, b, x = lax.stop_gradient((self.A, b, x))
        shaken = normal.fit.pair.forward(vec.scrambled(x))
        change = normal.pull(vec.add(shaken, 1, vec.scrambled(b, seed=1)))
        size = vec.norm(change, self.settings.axis) / 2
        return jnp.where(jnp.isfinite(size), size, 0)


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
    history, (dual, is_near), size, at_rounding, _ = outcome.extras

    b, Fx = lax.stop_gradient(fit.b), pair.forward(lax.stop_gradient(x))
    r, status = vec.subtract(b, Fx), outcome.status
    if not settings.linear:  # A function may be linear only near zero.
        is_sound &= _is_adjoint(lax.stop_gradient(x), Fx, probe, pulled, eps, axis)
    left, allowed = vec.norm(r, axis), stopping.rtol * vec.norm(b, axis)
    # The normal equations square the condition number, so their threshold says little.
    is_cut_short = stopping.aims & (outcome.steps >= stopping.max_steps) & ~is_near
    # F' may have rows so short that their residual passes for one that is outside its
    # range.
    is_hidden = stopping.aims & ~is_near & (pair.is_flipped and bool(pair.columns))
    status = first_status(
        (status == Status.NONFINITE, status),
        (~is_sound, Status.STAGNATED),
        (left <= allowed, Status.CONVERGED),
        (is_cut_short & (outcome.residual_norm > 0), Status.MAX_STEPS),
        (is_hidden & (outcome.residual_norm > 0), Status.STAGNATED),
        (True, status),
    )
    cause = first_cause(
        (~is_sound & (status == Status.STAGNATED), Cause.NOT_ADJOINT),
        (status == outcome.status, outcome.cause),
    )
    will_do = at_rounding & is_near
    if settings.transposed:  # With a tolerance, the loop has not measured the rounding.
        stalled, norm = (
            (status == Status.STAGNATED) & ~stopping.aims,
            outcome.residual_norm,
        )
        noise = lax.cond(
            anywhere(stalled), lambda: eps * system.rounding(b, x), lambda: 0 * norm
        )
        is_close = (left <= NEAR * allowed) | (norm <= NEAR * stopping.rtol * size)
        will_do |= stalled & (is_close | is_near & is_rounding(norm, noise, size, eps))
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
