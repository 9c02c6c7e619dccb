"""Derivatives of a fit (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).

With H = A'A + λI, r = b - A x and, if λ is zero, A'y = x - x0,

    dx = H⁺(A'(db - dA x) + dA'r - dλ x) + (I - A⁺A)(dA'y + dx0).

A pseudo-inverse is no inverse to JAX. But it is a part of that of the symmetric system

    G x - A'y - λ w = e      -A x - r = g      A w - y = f      A'r - λ x = c,

where G is the metric that says which x is the shortest. So the derivative, in either
mode and to any order, is that of a linear solve.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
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
from jcg._linear.derivatives.implicit import for_stopping
from jcg._linear.fits.inverse import Inverse, Preimage, preimage
from jcg._linear.fits.system import Fit, solve_fit

# x, and G (x - x0) if G is not the identity.
Fitted = tuple[Vector, Any]

_fit = jax.jit(tiled(solve_fit))


@functools.partial(jax.jit, static_argnums=0)
def fit_for_values(
    policy: Policy, problem: Fit, rules: Rules
) -> tuple[Fitted, Outcome]:
    """The fit itself, with its policy and no derivative."""
    fitted, outcome = _fit(problem, rules.primal)
    return policy.enforce(fitted, outcome, rules.primal)


def _solve(policy: Policy, problem: Fit, rules: Rules) -> tuple[Fitted, Outcome]:
    """The same. If A is square, JAX can transpose it, as `lax.custom_root` needs.

    It is then known to JAX as the solve of r + A x = b and A'r - λ x = 0.
    """
    normal, b = problem.system.A, problem.rhs
    if problem.x0 is not None or not normal.is_square:
        return fit_for_values(policy, problem, rules)
    rest: Any = None

    def product(u: Vector) -> Vector:
        r, x = normal.parts(u)
        return [*vec.add(r, 1, normal.A(x)), *normal.residual(r, x)]

    def solve(rhs: Vector) -> tuple[Vector, Any]:
        nonlocal rest
        b, c = normal.parts(rhs)
        (x, dual), outcome = fit_for_values(policy, problem._replace(rhs=b), rules)
        rest = types_of((dual, outcome))
        # Only a second derivative in reverse mode, of such a root, has a c.
        is_refused = ~vec.is_zero(c, problem.system.settings.axis)
        return poison([*vec.subtract(b, normal.A(x)), *x], is_refused), (dual, outcome)

    def solve_transposed(rhs: Vector) -> tuple[Vector, Any]:
        b, c = normal.parts(rhs)
        inverse = _inverse(policy, problem, rules, ~rules.primal.fixed, jnp.int32(0))
        zeros = vec.zeros_like(c), vec.zeros_like(b)
        u = _checked(policy, inverse, zeros[0], vec.scale(-1, b), zeros[1], c)
        return [*u[len(rhs) : len(rhs) + len(b)], *u[: len(c)]], zeros_of(rest)

    rhs = [*b, *vec.zeros_like(normal.adjoint(vec.zeros_like(b)))]
    u, aux = as_linear_map(product, rhs, solve, solve_transposed)
    dual, outcome = batched_like(u, aux)
    return (normal.parts(u)[1], dual), outcome


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def fit_unrolled(policy: Policy, problem: Fit, rules: Rules) -> tuple[Fitted, Outcome]:
    return policy.enforce(*solve_fit(problem, rules.primal), rules.primal)


def _inverse(
    policy: Policy, problem: Fit, rules: Rules, converged: Array, steps: Array
) -> Inverse:
    """For the derivatives of a fit that has `converged` or not, in so many `steps`."""
    converged = jnp.asarray(converged)
    stopping = rules.derivative(converged)
    system = for_stopping(problem.system.for_derivatives(None), stopping)
    settings = dataclasses.replace(system.settings, linear=True)
    system = dataclasses.replace(
        system, M=lax.stop_gradient(system.M), settings=settings
    )
    is_checked = converged & ~stopping.fixed | (policy.for_derivatives is not None)
    return Inverse(system, stopping, is_checked, 2 * steps.clip(max=2**29) + FALL)


def _tangent(solved: Solved, change: Fit) -> Fitted:
    policy, problem, rules, (x, dual), outcome = solved
    converged = (outcome.status == Status.CONVERGED) & ~rules.primal.fixed
    inverse = _inverse(policy, problem, rules, converged, outcome.steps)
    dx, d_dual = vec.zeros_like(x), dual and vec.zeros_like(dual)
    rate, others = change.system.A.damping, change
    if rate is not None:
        others = eqx.tree_at(lambda p: p.system.A.damping, change, None)
    if not is_constant(others):
        dx, d_dual = _in_data(solved, inverse, change)
    if not is_constant(rate):
        dx = vec.add(dx, -rate, _shrinkage(solved, inverse))
    return dx, d_dual


fit_implicitly = with_tangent(_solve, _tangent)


def _in_data(solved: Solved, inverse: Inverse, change: Any) -> Fitted:
    """The tangent for a fixed damping."""
    policy, problem, _, (x, dual), _ = solved
    normal, b, x0 = problem.system.A, problem.rhs, problem.x0
    r, y = vec.subtract(b, normal.A(x)), vec.zeros_like(b)
    if not is_constant((change.system.A.A, change.system.A.adjoint)):
        way = dual or (x if x0 is None else vec.subtract(x, x0))
        r, y = _multipliers(policy, inverse, b, x, r, way)

    def conditions(problem: Any) -> tuple[Vector, ...]:
        normal, start = problem.system.A, problem.x0 or vec.zeros_like(x)
        g = vec.subtract(normal.A(x), problem.rhs)
        # With damping the solution is unique, and owes nothing to x0.
        start = vec.scale(~solved.problem.system.A.is_damped, start)
        return start, normal.adjoint(y), g, vec.scale(-1, normal.adjoint(r))

    _, (shift, e, g, c) = push_forward(conditions, problem, change)
    if not is_constant(change.x0):
        g = vec.add(g, 1, normal.A(shift))
    dx, dy, _, _ = _solve_conditions(policy, inverse, e, g, c)
    return vec.add(dx, 1, shift), dual and vec.add(e, 1, normal.adjoint(dy))


def _multipliers(
    policy: Policy, inverse: Inverse, b: Vector, x: Vector, r: Vector, way: Vector
) -> tuple[Vector, Vector]:
    """r and y, by one solve if A may have a null space, given the `way` G (x - x0).

    With damping, that space gets dA'r / λ. So a small r, which is mostly the error in
    A x, is corrected to meet A'r = λ x. One that is all error is first dropped.
    """
    normal, settings, stopping = (
        inverse.system.A,
        inverse.system.settings,
        inverse.stopping,
    )
    v, kept = way, (rough := lax.stop_gradient(r))
    if normal.damping is not None:
        misfit, size = (vec.norm(u, settings.axis) for u in (rough, b))
        error = stopping.rtol if stopping.aim is None else stopping.aim
        kept = vec.scale(misfit > 4 * error * size, rough)
        is_small = misfit * acceptable(settings.eps) < FALL * error * size
        excess = vec.scale(-1, normal.residual(kept, x))
        v = vec.where(normal.is_damped, vec.scale(is_small, excess), way)
    y = _solve_for(policy, inverse, vec.scale(~normal.has_full_rank, v))[0]
    if normal.damping is None:
        return r, y
    # The value is replaced, and the derivative is not.
    corrected = vec.add(
        lax.stop_gradient(vec.add(kept, 1, y)), 1, vec.subtract(r, rough)
    )
    r = vec.where(normal.is_damped & ~normal.has_full_rank, corrected, r)
    return r, vec.scale(~normal.is_damped, y)


def _shrinkage(solved: Solved, inverse: Inverse) -> Vector:
    """H⁺x, which is how fast the damping shrinks x.

    A guess may have left a null vector in x, of up to ‖s‖ / λ. That would be divided by
    λ again, so if it could matter, x is found afresh.
    """
    policy, problem, _, (x, _), outcome = solved
    normal, settings = problem.system.A, inverse.system.settings
    if problem.x0 is not None:
        length, fitted = (vec.norm(v, settings.axis) for v in (x, normal.A(x)))
        error = outcome.residual_norm / length * (fitted / length / normal.damping) ** 2
        is_doubtful = normal.is_damped & ~normal.has_full_rank & inverse.is_checked
        is_doubtful &= error > acceptable(settings.eps)
        b = vec.scale(is_doubtful, problem.rhs)
        cold = _solve_conditions(
            policy.quiet(), inverse, vec.zeros_like(x), b, vec.zeros_like(x)
        )[0]
        x = vec.where(is_doubtful, vec.scale(-1, cold), x)
    return _solve_for(policy, inverse, x)[1]


def _solve_for(policy: Policy, inverse: Inverse, v: Vector) -> tuple[Vector, Vector]:
    """A w and w = H⁺v."""
    zero, g = vec.zeros_like(v), vec.zeros_like(inverse.system.A.A(v))
    _, y, _, w = _solve_conditions(policy.quiet(), inverse, vec.scale(-1, v), g, zero)
    return y, w


def _solve_conditions(
    policy: Policy, inverse: Inverse, e: Vector, g: Vector, c: Vector
) -> tuple[Vector, ...]:
    """x, y, r and w, for f = 0."""
    normal, n, m = inverse.system.A, len(e), len(g)

    def split(u: Vector) -> tuple[Vector, ...]:
        return u[:n], u[n : n + m], u[n + m : n + 2 * m], u[n + 2 * m :]

    def product(u: Vector) -> Vector:
        """JAX only differentiates this. G is held fixed, so G x is left out."""
        x, y, r, w = split(u)
        first = normal.residual(vec.scale(-1, y), w)
        second = vec.scale(-1, vec.add(normal.A(x), 1, r))
        third = vec.subtract(normal.A(w), y)
        return [*first, *second, *third, *normal.residual(r, x)]

    def solve(rhs: Vector) -> tuple[Vector, None]:
        return _checked(policy, inverse, *split(rhs)), None

    rhs = [*e, *g, *vec.zeros_like(g), *c]
    return split(as_linear_map(product, rhs, solve, solve)[0])


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _checked(policy: Policy, inverse: Inverse, *rhs: Vector) -> Vector:
    u, outcome, is_wrong = _eliminate(inverse, *rhs)
    policy.announce(outcome)
    return policy.enforce_derivative(u, outcome, is_wrong & inverse.is_checked)[0]


@jax.jit
@tiled
def _eliminate(
    inverse: Inverse, e: Vector, g: Vector, f: Vector, c: Vector
) -> tuple[Vector, Outcome, Array]:
    """Solve H x = -A'g - c and then H w = A'f + G x - e, as two turns of one loop."""
    system, normal = inverse.system, inverse.system.A

    def take_turn(carry: tuple[Preimage, Preimage, Array]) -> tuple[Any, ...]:
        _, last, turn = carry
        first, second = [*g, *c], [*f, *vec.subtract(last.dual, e)]
        rhs = vec.where(turn == 0, vec.scale(-1, first), second)
        return last, preimage(inverse, *normal.parts(rhs)), turn + 1

    none = Preimage.none(f, c)
    start = none, none, jnp.int32(0)
    first, second, _ = repeat(lambda carry: carry[2] < 2, take_turn, start)

    damping = 0 if normal.damping is None else normal.damping
    gain = jnp.where(normal.is_damped, 1 / jnp.asarray(damping, none.doubt.dtype), 0)
    x, w = (vec.add(half.u, gain, half.null) for half in (first, second))
    null = system.M(second.null) if system.has_metric else second.null  # type: ignore[misc]
    x = vec.subtract(x, vec.scale(~normal.is_damped, null))
    y, r = vec.subtract(second.Au, f), vec.scale(-1, vec.add(g, 1, first.Au))
    is_first = first.is_wrong | (second.outcome.steps == 0) & ~second.is_wrong
    outcome = vec.where(is_first, first.outcome, second.outcome)
    outcome = outcome._replace(steps=first.outcome.steps + second.outcome.steps)
    return [*x, *y, *r, *w], outcome, first.is_wrong | second.is_wrong
