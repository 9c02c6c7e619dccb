"""Whether the answer of a derivative solve is right."""

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.members import anywhere
from jcg._core.results.failure import Outcome, failed
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import NEAR, is_rounding
from jcg._linear.derivatives.second_try import least_residual
from jcg._linear.system import Problem, System


def audit(
    problem: Problem,
    u: Vector,
    outcome: Outcome,
    stopping: Stopping,
    wanted: Array,
    is_fixed: bool,
) -> tuple[Vector, Array]:
    """The answer u, mended if need be, and whether it is right.

    It is if it ended near its tolerance, or as near as rounding allows. Nothing is
    spent on it unless the verdict is `wanted`. If the matrix `is_fixed`, so is its null
    space, and a cotangent may leave its range.
    """
    system, rhs, _ = problem
    settings, (_, _, size, at_rounding, signs, _) = system.settings, outcome.extras
    count, eps, norm = len(settings.dtypes), settings.eps, outcome.residual_norm
    # A long step along a null vector brings rounding enough to explain anything. An
    # adjoint solve gives up before that, unless the residual has hardly fallen.
    is_honest = ~signs.flat | (settings.second_try & (norm <= eps**0.5 * size))
    at_rounding &= is_honest
    aim = stopping.rtol if stopping.aim is None else stopping.aim
    near = ~failed(outcome.status, stopping.fixed)
    near |= norm <= jnp.where(stopping.aims, 1, NEAR) * stopping.rtol * size
    # The threshold is not enough if the aim was missed because A is unfit for CG. An M
    # that varies would hide the signs of that.
    may_vary = system.M is not None and system.method.traits.takes_any_M
    short = stopping.aims & (norm > NEAR * aim * size)
    is_unfit = signs.curved | signs.skewed | may_vary
    accurate = at_rounding | (near & ~(short & is_unfit))
    doubtful = wanted & ~stopping.fixed & ~at_rounding & (short | ~near)

    def look_closer() -> tuple[Vector, Array]:
        noise = eps * system.rounding(rhs[:count], u[:count])
        stalled = is_honest & is_rounding(norm, noise, size, eps)
        if not settings.second_try:
            return u, accurate | stalled
        limit = jnp.where(doubtful & ~stalled, stopping.max_steps, 0)
        x, solved, is_partial = _second_try(system, rhs, u, aim, limit)
        # If CG stalled at its own rounding, A is ill-conditioned and not singular.
        may_drop = is_fixed & ~is_rounding(norm, noise, jnp.inf * size, eps)
        # The null part of x is a linear function of b only for a fixed, symmetric M.
        may_drop &= not may_vary
        mended = (limit > 0) & solved & (may_drop | ~is_partial)
        return vec.where(mended, x, u), accurate | stalled | mended

    u, accurate = lax.cond(anywhere(doubtful), look_closer, lambda: (u, accurate))
    accurate &= system.vouches_for(outcome)
    if settings.linear:
        return u, accurate
    # The tangent solves with the linear part of an affine A, and this did not.
    constant = vec.norm(system.A(vec.zeros_like(u[:count])), settings.axis)
    return u, accurate & ~(constant > eps**0.5 * size)


def _second_try(
    system: System, b: Vector, x: Vector, rtol: Array, max_steps: Array
) -> tuple[Vector, Array, Array]:
    """A better x, whether it solves, and whether b lost more than a trace."""
    axis, eps = system.settings.axis, system.settings.eps
    b, unit = vec.normalise(b, axis)
    size, M = vec.norm(b, axis), system.M or (lambda v: v)
    finite = jnp.isfinite(vec.max_abs(x, axis))
    x = vec.where(finite, vec.divide(x, unit), vec.zeros_like(x))
    fit = least_residual(system.checked(x), M, b, x, rtol * size, max_steps, axis)
    solved = (fit.norm <= NEAR * rtol * size) | is_rounding(
        fit.norm, fit.noise, size, eps
    )
    return vec.scale(unit, fit.x), solved, vec.norm(fit.n, axis) > eps**0.5 * size
