"""Derivatives of a least-squares solution (Golub and Pereyra, 1973).

The conditions that make x the solution are one linear system, which `conditions.py`
solves. So the derivative, in either mode and to any order, is that of a linear solve.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import (
    Solved,
    is_constant,
    push_forward,
    with_tangent,
)
from jcg._core.results.failure import Outcome
from jcg._core.results.status import Status
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.rectangular.conditions import (
    Answer,
    Inverse,
    preimage,
    solve_conditions,
    solve_tiled,
)
from jcg._linear.rectangular.damping import (
    dual_conditions,
    pull_of_damping,
    weigh_damping,
)
from jcg._linear.rectangular.fit import Fit, Plan, solve_fit


def _solve(
    policy: Policy, problem: tuple[Plan, Fit], rules: Rules
) -> tuple[Answer, Outcome]:
    answer, outcome = solve_tiled(*problem, rules.primal)
    return policy.enforce(answer, outcome, rules.primal)


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def fit_unrolled(
    policy: Policy, problem: tuple[Plan, Fit], rules: Rules
) -> tuple[Answer, Outcome]:
    answer, outcome = solve_fit(*problem, rules.primal)
    return policy.enforce(answer, outcome, rules.primal)


def _tangent(solved: Solved, change: tuple[Plan, Fit]) -> Answer:
    policy, (plan, fit), rules, (x, _), outcome = solved
    pair, moved = fit.pair, change[1]
    settings = dataclasses.replace(plan.settings.plain(), linear=True, transposed=True)
    converged = (outcome.status == Status.CONVERGED) & ~rules.primal.fixed
    M = lax.stop_gradient(fit.M)
    inverse = Inverse(Plan(plan.method, settings), pair, M, rules, converged)
    if pair.damping is None or is_constant(moved.pair.damping):
        return _by_conditions(solved, inverse, moved)

    # A positive damping has a derivative of its own, which takes one solve.
    is_damped, rate = pair.damping > 0, jnp.asarray(moved.pair.damping)
    dx = vec.scale(-rate, pull_of_damping(policy, inverse, vec.scale(is_damped, x)))
    others = eqx.tree_at(lambda fit: fit.pair.damping, moved, None)
    moved = eqx.tree_at(lambda f: f.pair.damping, moved, jnp.where(is_damped, 0, rate))
    rest, dual = _by_conditions(solved, inverse, moved)
    if is_constant(others):  # The solves for the rest then have nothing to do.
        rest = vec.where(is_damped, vec.zeros_like(x), rest)
    return vec.add(dx, 1, rest), dual


def _by_conditions(solved: Solved, inverse: Inverse, moved: Fit) -> Answer:
    policy, (_, fit), _, (x, dual), _ = solved
    pair, zero = fit.pair, vec.zeros_like(x)
    is_bare = True if pair.damping is None else pair.damping == 0
    r, y = vec.subtract(fit.b, pair.forward(x)), vec.zeros_like(fit.b)
    # With damping the solution is unique, and owes nothing to x0 or to y.
    needs_y, is_dual = is_bare, None
    if pair.damping is not None and not is_constant(moved.pair):
        r, needs_y, is_dual = weigh_damping(policy, inverse, fit.b, x, r)
    if not is_constant(moved.pair.A):
        # The solver's own M has no part in the problem, whose norm is the plain one.
        dual = vec.multiply(pair.scaling.weights, dual) if pair.scaling else dual
        y = preimage(policy, inverse, vec.scale(needs_y & ~pair.has_full_rank, dual))

    def conditions(fit: Fit) -> tuple[Vector, ...]:
        start = zero if fit.x0 is None else vec.scale(is_bare, fit.x0)
        rest = vec.subtract(fit.pair.forward(x), fit.b)
        pull = vec.add(fit.pair.backward(r), -fit.pair.excess(), x)
        return start, fit.pair.backward(y), rest, vec.scale(-1, pull)

    _, (shift, e, g, c) = push_forward(conditions, fit, moved)
    if pair.scaling is not None:  # Only the part of e in the null space moves x.
        weights, dependent = pair.scaling
        e = list(map(jnp.divide, vec.multiply(dependent, e), weights))
    if fit.x0 is not None and not is_constant(moved.x0):
        g = vec.add(g, 1, pair.forward(shift))
    if is_dual is not None:
        other = *dual_conditions(fit, moved, x, r, is_dual), zero
        shift, g, c = vec.where(is_dual, other, (shift, g, c))
    dx, dy, _, _ = solve_conditions(policy, inverse, e, g, c)
    return vec.add(dx, 1, shift), vec.add(e, 1, pair.backward(dy))


fit_implicitly = with_tangent(_solve, _tangent)
