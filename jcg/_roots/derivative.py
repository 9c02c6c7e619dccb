"""The derivative of a root or a fixed point: one checked solve with the Jacobian.

From F(x, θ) = 0 the tangent solves J dx = -∂F/∂θ dθ, and reverse mode transposes that.
For a fixed point it is dx = ∂f/∂x dx + ∂f/∂θ dθ, which is another fixed point with the
same eigenvalues. So the loop that found x finds dx, and gives its verdict on that too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jcg._core.arguments import as_scalar
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import as_unsymmetric_map, with_transpose
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import Solved, push_forward, with_tangent
from jcg._core.results.failure import Outcome, failed
from jcg._core.results.status import Cause, Status
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.verdict import TOLERABLE
from jcg._linear.derivatives.implicit import solve_tangent
from jcg._linear.transpose import transposed
from jcg._nonlinear.linearise import jacobian_product
from jcg._roots.iteration import FixedPoint, iterate
from jcg._roots.newton import newton
from jcg._roots.newton_step import Root

_iterate, _newton = tiled(iterate), tiled(newton)


def _solve(
    loop: Callable[..., Any], policy: Policy, inputs: Any, rules: Rules
) -> tuple[Vector, Outcome]:
    x, outcome = loop(*inputs, rules.primal)
    return policy.enforce(x, outcome, rules.primal)


def _drift(function: Staged, change: Staged, x: Vector) -> Vector:
    """The tangent of the function's value, with x held still."""

    def jvp(f: Callable[[Any], Vector], primals: Any, tangents: Any) -> Vector:
        product = stage(jax.linearize(f, *primals)[1], *primals)
        if not product.program.is_reverse_only:
            return product(*tangents)
        # JAX cannot batch that product, though a vmap may enclose this rule.
        return with_transpose(
            jacobian_product(f, *primals),
            lambda u: jax.vjp(f, *primals)[1](u),
            tangents[0],
            x,
        )

    return push_forward(lambda function: function(x), function, change, jvp)


def _root_tangent(solved: Solved, change: tuple[Root, Vector]) -> Vector:
    (problem, _), x = solved.problem, solved.answer
    drift = _drift(problem.F, change[0].F, x)
    linear = problem.linearised(x, vec.zeros_like(x))
    b = linear.weighed(vec.scale(-1, drift))
    return linear.unscaled(solve_tangent(solved, linear.system, b))


def _fixed_point_tangent(solved: Solved, change: tuple[FixedPoint, Vector]) -> Vector:
    policy, (problem, _), rules, x, outcome = solved
    settings, J = problem.settings.plain(), jacobian_product(problem.f, x)
    converged = (outcome.status == Status.CONVERGED) & ~rules.primal.fixed

    def solve(J: Any, b: Vector) -> tuple[Vector, Outcome]:
        f = stage(lambda u: vec.add(J(u), 1, b), b)
        linear = FixedPoint(f, as_scalar(True, bool), problem.rank, settings)
        return _solve_derivative(policy, linear, vec.zeros_like(b), rules, converged)

    return as_unsymmetric_map(
        stage(lambda u: vec.subtract(u, J(u)), x),
        _drift(problem.f, change[0].f, x),
        functools.partial(solve, J),
        lambda g: solve(transposed(J, g, settings.eps, settings.axis), g),
    )[0]


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _solve_derivative(
    policy: Policy, problem: FixedPoint, zero: Vector, rules: Rules, converged: Array
) -> tuple[Vector, Outcome]:
    """If rounding keeps it from a tolerance, it is judged by its error."""
    stopping = rules.derivative(converged)
    u, outcome = _iterate(problem, zero, stopping)
    policy.announce(outcome)
    will_do = (outcome.cause == Cause.ROUNDING) & (outcome.error <= TOLERABLE)
    is_wrong = failed(outcome.status, stopping.fixed) & ~will_do
    is_wrong &= policy.checks_derivative(converged, stopping)
    return policy.enforce_derivative(u, outcome, is_wrong)


find_root = with_tangent(functools.partial(_solve, _newton), _root_tangent)
find_fixed_point = with_tangent(
    functools.partial(_solve, _iterate), _fixed_point_tangent
)
