"""The derivative of a minimiser, from ∇f(x, θ) = 0: one CG solve with the Hessian."""

import functools
from typing import Any

import jax

from jcg._core import tree
from jcg._core.batching import tiled
from jcg._core.derivatives import Policy, Rules
from jcg._core.failure import Outcome, enforce, poison
from jcg._core.implicit import (
    no_tangent,
    push_forward,
    solve_tangent,
    spoils_derivative,
)
from jcg._core.staging import stage
from jcg._core.tree import Vector
from jcg._linear.cycles import ConjugateGradients, Settings
from jcg._linear.projected import ProjectedGradients
from jcg._nonlinear.loop import Answer, Minimisation

_solve = tiled(lambda problem, *args: problem.solve(*args))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimise(
    policy: Policy, problem: Minimisation, x0: Vector, rules: Rules
) -> tuple[Answer, Outcome]:
    """Solve `problem`, differentiably in all that its objective and its set hold."""
    answer, outcome = _solve(problem, x0, rules.primal)
    return enforce(policy.on_failure, answer, outcome, rules.primal.fixed, policy.name)


@functools.partial(minimise.defjvp, symbolic_zeros=True)
def _minimise_jvp(policy: Policy, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem, _, rules), (d_problem, _, _) = primals, tangents
    answer, outcome = minimise(policy, *primals)
    x, dual = answer.x, answer.dual

    def optimality(problem: Minimisation) -> Vector:
        _, gradient, _ = problem.objective(x)
        if problem.affine is None:
            return gradient
        force, rows = problem.affine.couple(x, dual)
        return tree.add(gradient, 1, force) + tree.subtract(rows, problem.data)

    _, drift = push_forward(optimality, problem, d_problem)
    system = _hessian_system(problem, x)
    du = solve_tangent(policy, system, tree.scale(-1, drift), rules.derivative)
    dx, d_dual = du[: len(x)], du[len(x) :]

    def outputs(inputs: Any) -> Any:
        objective, x = inputs
        value, _, aux = objective(x)
        return value, aux

    _, (d_value, d_aux) = push_forward(
        outputs, (problem.objective, x), (d_problem.objective, dx)
    )
    spoiled = spoils_derivative(policy, outcome, rules.primal)
    d_answer = poison(Answer(dx, d_dual, d_value, d_aux), spoiled)
    return (answer, outcome), (d_answer, no_tangent(outcome))


def _hessian_system(problem: Minimisation, x: Vector) -> ConjugateGradients:
    # Linearised once, so that a product does not evaluate the objective again.
    _, product = jax.linearize(lambda x: problem.objective(x)[1], x)
    hessian = stage(product, x)
    settings = Settings(problem.settings.dtypes, problem.settings.method.axis)
    if problem.affine is None:
        return ConjugateGradients(hessian, problem.M, settings)
    return ProjectedGradients(hessian, problem.M, settings, problem.affine)
