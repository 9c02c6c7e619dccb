"""Why a solve failed. This words the message, and cannot make or unmake an answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.results.failure import Outcome
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._linear.checking.goal import acceptable
from jcg._linear.system import Problem, System


class _Flaws(NamedTuple):
    """How an operator F falls short of being linear and symmetric.

    Attributes:
        offset: ‖F(0)‖.
        noise: ‖F(3u) - 3 F(u)‖ / ‖F(3u)‖, which is rounding if it is small.
        skew: |u'F v - v'F u| / ‖F v‖, for u and v with entries near 1.
    """

    offset: Array
    noise: Array
    skew: Array

    def is_coarse(self, eps: float) -> Array:
        """Whether it is linear, but has lost a third of the digits or more."""
        return (eps ** (2 / 3) < self.noise) & (self.noise < acceptable(eps) ** 0.5)


def diagnose(problem: Problem, outcome: Outcome, stopping: Stopping) -> Outcome:
    """The outcome of the solve itself, with all that a few more products can add."""
    system, like = problem.system, problem.rhs[: len(problem.system.settings.dtypes)]
    outcome = with_flaws_of_M(system, like, outcome, stopping)
    settings, status, eps = system.settings, outcome.status, system.settings.eps
    if settings.linear:
        return outcome
    has_failed = (status != Status.CONVERGED) & (status < Status.NONFINITE)
    flaws = _flaws(system.A, like, has_failed, settings.axis)
    is_affine = has_failed & (flaws.offset > eps**0.5 * outcome.extras.size)
    cause = first_cause(
        (is_affine, Cause.NOT_LINEAR),
        (_is_stuck(outcome, stopping) & flaws.is_coarse(eps), Cause.COARSE_A),
        (True, outcome.cause),
    )
    if stopping.budget is not None:
        # A budget has no verdict to fail, but such an A is misuse all the same.
        status = first_status((is_affine, Status.STAGNATED), (True, status))
    return outcome._replace(status=status, cause=cause)


def with_flaws_of_M(
    system: System, like: Vector, outcome: Outcome, stopping: Stopping
) -> Outcome:
    """The outcome, with M for its cause if M is the user's own and is at fault."""
    settings, traits = system.settings, system.method.traits
    if system.M is None or not settings.doubts_M or traits.takes_any_M:
        return outcome
    is_stuck = _is_stuck(outcome, stopping)
    is_stuck |= traits.infers_curvature & (outcome.status == Status.NEGATIVE_CURVATURE)
    flaws = _flaws(system.M, like, is_stuck, settings.axis)
    is_skewed = jnp.maximum(flaws.noise, flaws.skew) > acceptable(settings.eps)
    cause = first_cause(
        (is_stuck & flaws.is_coarse(settings.eps), Cause.COARSE_M),
        (is_stuck & is_skewed, Cause.UNSYMMETRIC_M),
        (True, outcome.cause),
    )
    return outcome._replace(cause=cause)


def _is_stuck(outcome: Outcome, stopping: Stopping) -> Array:
    is_cut_short = (outcome.status == Status.MAX_STEPS) & ~stopping.fixed
    return is_cut_short | (outcome.status == Status.STAGNATED)


def _flaws(F: Operator, like: Vector, is_wanted: Array, axis: Axis) -> _Flaws:
    """From the products with 0, u, 3u and v, which are made only if it `is_wanted`."""
    F, zero = lax.stop_gradient((F, vec.zeros_like(like)))

    def probe(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, Fu, flaws, k = carry
        v = vec.scale(jnp.array([0, 1, 3, 3])[k], vec.irregular(zero, k // 3))
        Fv, unit = vec.normalise(F(v), axis)
        Fu = vec.divide(Fu, unit)
        gap = vec.add(Fv, -3, Fu)
        *squares, uFv, vFu = vec.dots([(Fv, Fv), (gap, gap), (u, Fv), (v, Fu)], axis)
        size, noise = map(jnp.sqrt, squares)
        seen = jnp.stack([unit * size, noise / size, abs(uFv - vFu) / (3 * size)])
        flaws = jnp.where(k == jnp.array([0, 2, 3]), seen, flaws)
        return v, vec.scale(unit, Fv), flaws, k + 1

    start = zero, zero, jnp.zeros(3, vec.real_dtype(like)), jnp.uint32(0)
    return _Flaws(*repeat(lambda c: is_wanted & (c[-1] < 4), probe, start)[2])
