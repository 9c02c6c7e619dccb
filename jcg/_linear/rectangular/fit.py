"""A least-squares problem as the checking loop sees it, by its normal equations."""

import dataclasses
import functools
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
from jcg._linear.checking.diagnose import with_flaws_of_M
from jcg._linear.checking.goal import Goal, Point
from jcg._linear.checking.refine import refine
from jcg._linear.checking.verdict import NEAR
from jcg._linear.method import Method
from jcg._linear.rectangular.pair import Pair, is_adjoint, probe_like
from jcg._linear.settings import Settings
from jcg._linear.stalls import is_rounding
from jcg._linear.system import Problem, System, Task

# A residual of the normal equations is rounding, up to this many times its estimate.
_ROUNDINGS = 16
_PROBES = 4
# The noise may be that of a guess that is too large, so the steps go this far below it.
_DEEPER = 4
# A solve that runs out of steps has failed if it is this many times short of its aim.
_SHORT = 4


class Fit(NamedTuple):
    """Minimise ‖b - F x‖ in the norm of W, with the preconditioner M."""

    pair: Pair
    W: Staged | None
    M: Staged | None
    b: Vector
    x0: Vector | None

    def reference(self, axis: Axis) -> Vector:
        """What tolerances are relative to. If b is zero, that is the residual of x0."""
        if self.x0 is None:
            return self.b
        start = lax.stop_gradient(self.pair.forward(self.x0))
        return vec.where(vec.is_zero(self.b, axis), start, self.b)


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
        dual: M⁻¹(x - x0), if the user gave M.
        error: The relative change in the problem that x is known to solve for.
        has_strayed: Whether x may be far from the solution of least norm.
    """

    dual: Any
    error: Array
    has_strayed: Array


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
        scaled, of_b = vec.normalise(normal.fit.reference(axis), axis)
        s, of_A = vec.normalise(normal.pull(scaled), axis)
        unit = vec.power_of_two(of_b * of_A)
        # Unlike an overflow, this would pass for a solved problem.
        s = poison(s, of_b * of_A < jnp.finfo(unit.dtype).tiny)
        origin = Point.origin(s, axis)
        origin = origin._replace(image=vec.zeros_like(b))
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / unit)
        if stopping.aim is not None:
            noise = vec.norm(
                lax.stop_gradient(normal.pull(vec.scrambled(scaled))), axis
            )
            least = stopping.aims * (_ROUNDINGS * settings.eps * (noise / of_A))
            tolerance = jnp.maximum(tolerance, least)

        def measure(x: Vector) -> Point:
            x = x if settings.transposed else representable(x, settings.dtypes)
            Fx = normal.fit.pair.forward(x)
            r = vec.divide(vec.subtract(b, Fx), of_b)
            s = normal.pull(lax.optimization_barrier(r))
            point = Point.of(x, vec.divide(s, of_A), axis)
            return point._replace(image=lax.stop_gradient(Fx))

        guess = None
        if x0 is not None:  # The residual would miss a NaN that A does not reach.
            guess = measure(poison(x0, ~jnp.isfinite(vec.max_abs(x0, axis))))
        goal = Goal.of(stopping, unit, tolerance, origin, guess, None)
        if guess is not None and stopping.aim is not None:
            # Steps on mere rounding would only take a good guess along a null vector.
            noise = settings.eps * (self._shaken(b, guess.x, 0)[1] / unit)
            noise = jnp.where(guess.norm <= noise, noise, noise / _DEEPER)
            goal = goal._replace(target=jnp.clip(noise, goal.target, tolerance))
        return Task(b, guess or origin, goal, measure, is_cold=guess is None)

    def _shaken(self, b: Vector, x: Vector, seed: Any) -> Array:
        """The changes in r and in F'W r that rounding b and x would cause, over eps."""
        (normal, b, x), axis = lax.stop_gradient((self.A, b, x)), self.settings.axis
        Fx = normal.fit.pair.forward(vec.scrambled(x, seed))
        change = vec.add(Fx, 1, vec.scrambled(b, seed + 1))
        sizes = jnp.stack([vec.norm(v, axis) for v in (change, normal.pull(change))])
        return jnp.where(jnp.isfinite(sizes), sizes / 2, 0)

    def judge_stall(
        self, x: Vector, misfit: Array, size: Array, outcome: Outcome, is_near: Array
    ) -> tuple[Array, Array]:
        """Whether x is the answer to rounding, and whether it will do for a derivative.

        ‖F'b‖ may be small beside the rounding of F'F x even in a fair fit, such as that
        of a line to data whose mean is zero. So the first is no failure, unless x is
        so large that rounding it changes F x by more than the tolerance. That is
        relative to `size`, the norm of the fit's reference.
        """
        fit, stopping, x = lax.stop_gradient((self.A.fit, self.A.stopping, x))
        eps = self.settings.eps
        residuals = lax.stop_gradient(jnp.stack([misfit, outcome.residual_norm]))
        sizes = jnp.stack([size, outcome.extras.size])
        # With a few columns that are nearly parallel, one probe may cancel by chance.
        probes = lax.map(functools.partial(self._shaken, fit.b, x), jnp.arange(_PROBES))
        noises = eps * probes.max(0)
        is_answer = is_near & stopping.aims & (residuals[1] <= _ROUNDINGS * noises[1])
        allowed = stopping.rtol * size
        if fit.x0 is not None:  # Its null part stays in x, and is rounded with it.
            allowed += _ROUNDINGS * eps * self._shaken(fit.b, fit.x0, 0)[0]
        is_answer &= noises[0] <= allowed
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
        probe = probe_like(fit.b)
        pulled = pair.backward(probe)
        u = probe_like(pulled)
        is_sound = is_adjoint(u, pair.forward(u), probe, pulled, eps, axis)
        stopping = stopping._replace(max_steps=is_sound * stopping.max_steps)
    normal, linear = Normal(fit, stopping), dataclasses.replace(settings, linear=True)
    system = _NormalSystem(normal, fit.M, plan.method, linear)
    x, outcome = refine(Problem(system, fit.b, fit.x0), stopping)
    outcome = with_flaws_of_M(system, x, outcome, stopping)
    history, (dual, error, has_strayed), *_, Fx = outcome.extras
    is_near = error <= eps**0.5

    status = outcome.status
    r = poison(vec.subtract(lax.stop_gradient(fit.b), Fx), status == Status.NONFINITE)
    if not settings.linear:  # A function may be linear only near zero.
        is_sound &= is_adjoint(lax.stop_gradient(x), Fx, probe, pulled, eps, axis)
    left = vec.norm(r, axis)
    size = vec.norm(lax.stop_gradient(fit.reference(axis)), axis)
    # The normal equations square the condition number, so their threshold says little.
    is_cut_short = stopping.aims & (outcome.steps >= stopping.max_steps)
    if stopping.aim is not None:
        is_cut_short &= ~(error <= _SHORT * stopping.aim)
    # F' may have rows so short that their residual passes for one that is outside its
    # range.
    is_hidden = stopping.aims & ~is_near & (pair.is_flipped and bool(pair.columns))
    status = first_status(
        (status == Status.NONFINITE, status),
        (~is_sound | has_strayed, Status.STAGNATED),
        (left <= stopping.rtol * size, Status.CONVERGED),
        (is_cut_short & (outcome.residual_norm > 0), Status.MAX_STEPS),
        (is_hidden & (outcome.residual_norm > 0), Status.STAGNATED),
        (True, status),
    )
    will_do = jnp.bool_(False)
    if settings.transposed or stopping.aim is not None:
        is_stalled = (status == Status.STAGNATED) & is_sound & ~has_strayed
        is_answer, is_close = lax.cond(
            anywhere(is_stalled),
            lambda: system.judge_stall(x, left, size, outcome, is_near),
            lambda: (is_stalled, is_stalled),
        )
        status = first_status(
            (is_stalled & is_answer, Status.CONVERGED), (True, status)
        )
        will_do = is_stalled & is_close
    is_unexplained = (outcome.cause == Cause.UNKNOWN) & (status <= Status.STAGNATED)
    cause = first_cause(
        (~is_sound & (status == Status.STAGNATED), Cause.NOT_ADJOINT),
        (has_strayed & (status == Status.STAGNATED), Cause.NOT_SHORTEST),
        (is_unexplained & (status != Status.CONVERGED), Cause.ILL_CONDITIONED_FIT),
        (status == outcome.status, outcome.cause),
    )
    rows = len(r) if pair.is_flipped else pair.rows
    extras = Misfit(history, vec.norm(r[:rows], axis), will_do)
    if dual is None:
        dual = x if fit.x0 is None else vec.subtract(x, fit.x0)
        if pair.scaling is not None and not pair.is_flipped:
            dual = list(map(jnp.divide, dual, pair.scaling.weights))
    return (x, dual), outcome._replace(status=status, cause=cause, extras=extras)
