"""Derivatives of a least-squares solution (Golub and Pereyra, 1973).

With r = b - F x, the solution that is nearest to x0 in the norm of M⁻¹ is x0 + M F'y
for some y. Those conditions, with a w that makes y unique, are one self-adjoint system:

    [M⁻¹  -F'   0    0] [x]   [e]
    [-F    0   -I    0] [y] = [g]
    [ 0   -I    0    F] [r]   [f]
    [ 0    0    F'   0] [w]   [c]

So the derivative, in either mode and to any order, is that of a linear solve. It is
made of least-squares solves with F and F', whatever their rank, and never with F'F.
Those that have nothing to do are skipped, and XLA drops those whose results are not
used.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.members import anywhere
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import as_linear_map
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import (
    Solved,
    is_constant,
    push_forward,
    with_tangent,
)
from jcg._core.results.failure import Outcome, failed
from jcg._core.results.status import Status
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.rectangular.fit import Fit, Pair, Plan, solve_fit

Answer = tuple[Vector, Vector]
_solve_fit = jax.jit(tiled(solve_fit))


def _solve(
    policy: Policy, problem: tuple[Plan, Fit], rules: Rules
) -> tuple[Answer, Outcome]:
    answer, outcome = _solve_fit(*problem, rules.primal)
    return policy.enforce(answer, outcome, rules.primal)


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def fit_unrolled(
    policy: Policy, problem: tuple[Plan, Fit], rules: Rules
) -> tuple[Answer, Outcome]:
    answer, outcome = solve_fit(*problem, rules.primal)
    return policy.enforce(answer, outcome, rules.primal)


class _Inverse(NamedTuple):
    """What is shared by the derivative solves of a solve that `converged`, or not."""

    plan: Plan
    pair: Pair
    M: Any
    rules: Rules
    converged: Array


def _tangent(solved: Solved, change: tuple[Plan, Fit]) -> Answer:
    policy, (plan, fit), rules, (x, dual), outcome = solved
    pair, moved, zero = fit.pair, change[1], vec.zeros_like(x)
    settings = dataclasses.replace(plan.settings.plain(), linear=True, transposed=True)
    converged = (outcome.status == Status.CONVERGED) & ~rules.primal.fixed
    M = lax.stop_gradient(fit.M)
    inverse = _Inverse(Plan(plan.method, settings), pair, M, rules, converged)
    is_bare = True if pair.damping is None else pair.damping == 0
    r, y = vec.subtract(fit.b, pair.forward(x)), vec.zeros_like(fit.b)
    # With damping the solution is unique, and owes nothing to x0 or to y.
    needs_y, is_dual = is_bare, None
    if pair.damping is not None and not is_constant(moved.pair):
        r, needs_y, is_dual = _weigh_damping(policy, inverse, fit.b, x, r)
    if not is_constant(moved.pair.A):
        y = _preimage(policy, inverse, vec.scale(needs_y & ~pair.has_full_rank, dual))

    def conditions(fit: Fit) -> tuple[Vector, ...]:
        start = zero if fit.x0 is None else vec.scale(is_bare, fit.x0)
        rest = vec.subtract(fit.pair.forward(x), fit.b)
        pull = vec.add(fit.pair.backward(r), -_excess(fit.pair), x)
        return start, fit.pair.backward(y), rest, vec.scale(-1, pull)

    _, (shift, e, g, c) = push_forward(conditions, fit, moved)
    if fit.x0 is not None and not is_constant(moved.x0):
        g = vec.add(g, 1, pair.forward(shift))
    if is_dual is not None:
        other = *_dual_conditions(fit, moved, x, r, is_dual), zero
        shift, g, c = vec.where(is_dual, other, (shift, g, c))
    dx, dy, _, _ = _solve_conditions(policy, inverse, e, g, c)
    return vec.add(dx, 1, shift), vec.add(e, 1, pair.backward(dy))


def _weigh_damping(
    policy: Policy, inverse: _Inverse, b: Vector, x: Vector, r: Vector
) -> tuple[Vector, Array, Array]:
    """A better r, and whether the damping is as good as none, or is all that makes r.

    Along the null space of A, the derivative has r / damping in it. So a small r, which
    is mostly the rounding of b - A x, is made orthogonal to the columns of F.
    """
    pair, b, x, rough = lax.stop_gradient((inverse.pair, b, x, r))
    axis, eps = inverse.plan.settings.axis, inverse.plan.settings.eps
    rows, damping = len(pair.A.out_types), jnp.asarray(pair.damping)
    is_small = vec.norm(rough[:rows], axis) < eps**0.25 * vec.norm(b, axis)
    slope = vec.scale(is_small & (damping > 0), pair.backward(rough))
    error, _ = _if_needed(policy, True, lax.stop_gradient(inverse), slope, b)
    size, misfit = vec.norm(x, axis), vec.norm(vec.subtract(rough, error)[:rows], axis)
    gain = jnp.nan_to_num(vec.norm(pair.A(x), axis) / size)
    is_slight = damping <= eps**1.25 * gain**2
    is_dual = ~is_slight & (eps**0.4 * misfit * gain <= damping * size)
    return vec.subtract(r, error), is_slight, is_dual


def _dual_conditions(
    fit: Fit, moved: Fit, x: Vector, r: Vector, is_dual: Array
) -> tuple[Vector, Vector]:
    """A part of dx, and the g that gives the rest, from x = A'y with y = r / damping.

    This form never divides by the damping a part of a vector that A does not see.
    """
    pair, rows = fit.pair, len(fit.pair.A.out_types)
    y = vec.divide(r[:rows], jnp.where(is_dual, jnp.asarray(pair.damping), 1))

    def conditions(fit: Fit) -> tuple[Vector, Vector]:
        rest = vec.add(vec.subtract(fit.pair.A(x), fit.b[:rows]), fit.pair.damping, y)
        return fit.pair.adjoint(y), rest

    _, (shift, g) = push_forward(conditions, fit, moved)
    return shift, pair.data(vec.add(g, 1, pair.A(shift)), x)


fit_implicitly = with_tangent(_solve, _tangent)


def _excess(pair: Pair) -> Any:
    """Zero, but with the derivative of a damping that is zero, whose root has none."""
    return 0 if pair.damping is None else jnp.where(pair.damping == 0, pair.damping, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _preimage(policy: Policy, inverse: _Inverse, v: Vector) -> Vector:
    """The shortest y with F'y = v."""
    like = inverse.pair.forward(v)
    return _if_needed(policy, True, inverse, v, like)[0]


@functools.partial(_preimage.defjvp, symbolic_zeros=True)
def _preimage_jvp(policy: Policy, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    def by_conditions(args: tuple[_Inverse, Vector]) -> Vector:
        inverse, v = args
        g, c = vec.zeros_like(inverse.pair.forward(v)), vec.zeros_like(v)
        return _solve_conditions(policy, inverse, vec.scale(-1, v), g, c)[1]

    return push_forward(by_conditions, primals, tangents)


def _solve_conditions(
    policy: Policy, inverse: _Inverse, e: Vector, g: Vector, c: Vector
) -> tuple[Vector, ...]:
    """x, y, r and w, for f = 0."""
    pair, n, m = inverse.pair, len(e), len(g)

    def split(u: Vector) -> tuple[Vector, ...]:
        return u[:n], u[n : n + m], u[n + m : n + 2 * m], u[n + 2 * m :]

    def product(u: Vector) -> Vector:
        """JAX only differentiates this. M is held fixed, so M⁻¹ x is left out."""
        (x, y, r, w), excess = split(u), _excess(pair)
        first = vec.scale(-1, vec.add(pair.backward(y), excess, w))
        second = vec.scale(-1, vec.add(pair.forward(x), 1, r))
        third = vec.subtract(pair.forward(w), y)
        return [*first, *second, *third, *vec.add(pair.backward(r), -excess, x)]

    def solve(rhs: Vector) -> tuple[Vector, None]:
        parts = _eliminate(policy, inverse, *split(rhs))
        return [array for part in parts for array in part], None

    rhs = [*e, *g, *vec.zeros_like(g), *c]
    return split(as_linear_map(product, rhs, solve, solve)[0])


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _eliminate(
    policy: Policy, inverse: _Inverse, e: Vector, g: Vector, f: Vector, c: Vector
) -> tuple[Vector, ...]:
    pair, M = inverse.pair, inverse.M or (lambda v: v)
    p, _ = _if_needed(policy, True, inverse, c, g)
    sides = jax.tree.map(lambda *v: jnp.stack(v), vec.scale(-1, vec.add(g, 1, p)), f)
    both = lax.map(lambda b: _if_needed(policy, False, inverse, b, e), sides)
    (q, dual), (of_f, _) = (jax.tree.map(lambda v, k=k: v[k], both) for k in (0, 1))
    y, _ = _checked(policy, True, inverse, vec.subtract(dual, e))
    w, _ = _checked(policy, False, inverse, y)
    x = M(vec.add(e, 1, pair.backward(y)))
    y = vec.add(y, 1, vec.subtract(pair.forward(of_f), f))
    return x, y, vec.scale(-1, vec.add(g, 1, pair.forward(q))), vec.add(w, 1, of_f)


def _if_needed(
    policy: Policy, flips: bool, inverse: _Inverse, b: Vector, like: Vector
) -> Answer:
    zero = vec.zeros_like(like)
    return lax.cond(
        anywhere(vec.max_abs(b, inverse.plan.settings.axis) > 0),
        lambda: _checked(policy, flips, inverse, b),
        lambda: (zero, zero),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
@usual_promotion()
def _checked(policy: Policy, flips: bool, inverse: _Inverse, b: Vector) -> Answer:
    """A least-squares solve with F, or with F' if it `flips`. A failure gives NaN."""
    plan, pair, M, rules, converged = inverse
    fit = (
        Fit(pair.flipped(), M, None, b, None) if flips else Fit(pair, None, M, b, None)
    )
    stopping = rules.derivative(converged)
    answer, outcome = _solve_fit(plan, fit, stopping)
    is_wrong = failed(outcome.status, stopping.fixed) & ~outcome.extras.will_do
    is_wrong &= converged & ~stopping.fixed | (policy.for_derivatives is not None)
    policy.announce(outcome)
    return policy.enforce_derivative(answer, outcome, is_wrong)[0]
