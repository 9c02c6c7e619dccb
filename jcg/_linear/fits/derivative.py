"""Derivatives of a fit (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).

With H = A'A + λI, r = b - A x and A'y = x - x0,

    dx = H⁺(A'(db - dA x) + dA'r - dλ x) + (I - A⁺A)(dA'y + dx0),

where the last term is there only if λ is zero.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jcg._core.batching.members import batched_like
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import as_linear_map, types_of, zeros_of
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import (
    Solved,
    is_constant,
    push_forward,
    with_tangent,
)
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.status import Status
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL, acceptable
from jcg._linear.checking.verdict import NEAR
from jcg._linear.fits.conditions import checked_solve, solve_conditions
from jcg._linear.fits.inverse import Inverse
from jcg._linear.fits.system import Fit, Fitted, solve_fit

_fit = jax.jit(tiled(solve_fit))


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def fit_unrolled(policy: Policy, problem: Fit, rules: Rules) -> tuple[Fitted, Outcome]:
    fitted, outcome = solve_fit(problem, rules.primal)
    return policy.enforce(fitted, outcome, rules.primal)


@functools.partial(jax.jit, static_argnums=0)
def fit_for_values(
    policy: Policy, problem: Fit, rules: Rules
) -> tuple[Fitted, Outcome]:
    """The fit itself, with its policy and no derivative."""
    fitted, outcome = _fit(problem, rules.primal)
    return policy.enforce(fitted, outcome, rules.primal)


def _solve(policy: Policy, problem: Fit, rules: Rules) -> tuple[Fitted, Outcome]:
    """The same. If A is square, JAX can transpose it, as `lax.custom_root` needs.

    It is then known to JAX as the solve of r + A x = b and A'r - λ x = c, for c = 0.
    """
    normal, axis, rest = problem.system.A, problem.system.settings.axis, None
    if problem.x0 is not None or not normal.is_square:
        return fit_for_values(policy, problem, rules)

    def product(u: Vector) -> Vector:
        r, x = normal.parts(u)
        return [*vec.add(r, 1, normal.A(x)), *normal.residual(r, x)]

    def solve(rhs: Vector) -> tuple[Vector, Any]:
        nonlocal rest
        b, c = normal.parts(rhs)
        (x, dual), outcome = fit_for_values(policy, problem._replace(rhs=b), rules)
        rest, u = types_of((dual, outcome)), [*vec.subtract(b, normal.A(x)), *x]
        # Only a second derivative of such a root, in reverse mode, has another c.
        return poison(u, ~vec.is_zero(c, axis)), (dual, outcome)

    def solve_transposed(rhs: Vector) -> tuple[Vector, Any]:
        b, c = normal.parts(rhs)
        inverse = Inverse.of(policy, problem, rules, ~rules.primal.fixed, 0)
        rows = vec.zeros_like(c), vec.scale(-1, b), vec.zeros_like(b), c
        x, _, r, _ = checked_solve(policy, inverse, *rows)
        return [*r, *x], zeros_of(rest)

    zero = vec.zeros_like(normal.adjoint(vec.zeros_like(problem.rhs)))
    u, aux = as_linear_map(product, [*problem.rhs, *zero], solve, solve_transposed)
    dual, outcome = batched_like(u, aux)
    return (normal.parts(u)[1], dual), outcome


def _tangent(solved: Solved, change: Fit) -> Fitted:
    policy, problem, rules, (x, dual), outcome = solved
    converged = (outcome.status == Status.CONVERGED) & ~rules.primal.fixed
    inverse = Inverse.of(policy, problem, rules, converged, outcome.steps)
    dx, d_dual = vec.zeros_like(x), dual and vec.zeros_like(dual)
    rate, others = change.system.A.damping, change
    if rate is not None:
        others = eqx.tree_at(lambda fit: fit.system.A.damping, change, None)
    if not is_constant(others):
        dx, d_dual = _at_fixed_damping(solved, inverse, change)
    if not is_constant(rate):
        dx = vec.add(dx, -rate, _shrinkage(solved, inverse))
    return dx, d_dual


fit_implicitly = with_tangent(_solve, _tangent)


def _at_fixed_damping(solved: Solved, inverse: Inverse, change: Fit) -> Fitted:
    policy, problem, _, (x, dual), _ = solved
    normal, moved = problem.system.A, change.system.A
    r = y = vec.zeros_like(problem.rhs)
    if not is_constant((moved.A, moved.adjoint)):
        r, y = _multipliers(solved, inverse)

    def rows(fit: Fit) -> tuple[Vector, ...]:
        A, adjoint = fit.system.A.A, fit.system.A.adjoint
        start = vec.scale(~normal.is_damped, fit.x0 or vec.zeros_like(x))
        return start, adjoint(y), vec.subtract(A(x), fit.rhs), adjoint(vec.scale(-1, r))

    _, (shift, e, g, c) = push_forward(rows, problem, change)
    if not is_constant(change.x0):
        g = vec.add(g, 1, normal.A(shift))
    dx, dy, _, _ = solve_conditions(policy, inverse, e, g, c)
    return vec.add(dx, 1, shift), dual and vec.add(e, 1, normal.adjoint(dy))


def _multipliers(solved: Solved, inverse: Inverse) -> tuple[Vector, Vector]:
    """r and y, which take one solve if A may have a null space.

    With damping, that space gets dA'r / λ. So a small r, which is mostly the error in
    A x, is corrected to meet A'r = λ x. One that is all error is first dropped.
    """
    policy, (system, b, x0), _, (x, dual), _ = solved
    normal, stopping = system.A, inverse.stopping
    r, v = vec.subtract(b, normal.A(x)), dual or (vec.subtract(x, x0) if x0 else x)
    kept = rough = lax.stop_gradient(r)
    if normal.damping is not None:
        misfit, size = (vec.norm(u, system.settings.axis) for u in (rough, b))
        error = size * (stopping.rtol if stopping.aim is None else stopping.aim)
        kept = vec.scale(misfit > NEAR * error, rough)
        is_small = misfit * acceptable(system.settings.eps) < FALL * error
        excess = vec.scale(is_small, vec.scale(-1, normal.residual(kept, x)))
        v = vec.where(normal.is_damped, excess, v)
    y, _ = _inverted(policy, inverse, vec.scale(~normal.has_full_rank, v))
    if normal.damping is None:
        return r, y
    # The value is replaced, and the derivative is not.
    better = vec.add(vec.subtract(r, rough), 1, lax.stop_gradient(vec.add(kept, 1, y)))
    r = vec.where(normal.is_damped & ~normal.has_full_rank, better, r)
    return r, vec.scale(~normal.is_damped, y)


def _shrinkage(solved: Solved, inverse: Inverse) -> Vector:
    """H⁺x, which is how fast the damping shrinks x.

    The error in x may hold a null vector, which must not be divided by λ. A guess or an
    M can leave one that the error does not show, of up to ‖s‖ / λ.
    """
    policy, (system, _, x0), _, (x, _), outcome = solved
    assert outcome.error is not None
    stray = jnp.maximum(outcome.error, system.settings.eps)
    if x0 is not None or system.has_metric:
        pull = system.A.damping * vec.norm(x, system.settings.axis)
        stray = jnp.fmax(stray, outcome.residual_norm / pull)
    return _inverted(policy, inverse._replace(stray=lax.stop_gradient(stray)), x)[1]


def _inverted(policy: Policy, inverse: Inverse, v: Vector) -> tuple[Vector, Vector]:
    """A w and w, for w = H⁺v."""
    zero, g = vec.zeros_like(v), vec.zeros_like(inverse.system.A.A(v))
    _, y, _, w = solve_conditions(policy.quiet(), inverse, vec.scale(-1, v), g, zero)
    return y, w
