"""The derivative of a minimiser, from ∇f(x, θ) = 0: one CG solve with the Hessian."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from jcg._core import tree
from jcg._core.batching import tiled
from jcg._core.derivatives import Policy, Report, Rules
from jcg._core.failure import Outcome, poison
from jcg._core.implicit import keeping_rules, no_tangent, push_forward, solve_tangent
from jcg._core.status import Status
from jcg._core.tree import Vector
from jcg._linear.method import ConjugateGradients
from jcg._linear.projected import ProjectedGradients
from jcg._linear.settings import Settings
from jcg._nonlinear.linearise import hessian_at
from jcg._nonlinear.loop import Answer, solve
from jcg._nonlinear.problem import Minimisation

_solve = tiled(solve)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimise(
    policy: Policy, problem: Minimisation, x0: Vector, rules: Rules
) -> tuple[Answer, Outcome]:
    """Solve `problem`, differentiably in all that its objective and its set hold."""
    answer, outcome = _solve(problem, x0, rules.primal)
    return policy.enforce(answer, outcome, rules.primal)


@functools.partial(minimise.defjvp, symbolic_zeros=True)
def _minimise_jvp(policy: Policy, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem, _, rules), (d_problem, _, _) = primals, tangents
    answer, outcome = keeping_rules(functools.partial(minimise, policy), *primals)
    x, dual = answer.x, answer.dual

    def optimality(problem: Minimisation) -> Vector:
        _, gradient, _ = problem.objective(x)
        if problem.affine is None:
            return gradient
        force, rows = problem.affine.couple(x, dual)
        return tree.add(gradient, 1, force) + tree.subtract(rows, problem.data)

    _, drift = push_forward(optimality, problem, d_problem)
    system = _hessian_system(problem, x)
    if policy.report is not None:
        policy = dataclasses.replace(policy, report=_UnlessEmpty(policy.report))
    du = solve_tangent(
        policy, system, tree.scale(-1, drift), rules, outcome, is_symmetric=True
    )
    dx, d_dual = du[: len(x)], du[len(x) :]

    def lagrangian(problem: Minimisation) -> Array:
        value, _, _ = problem.objective(x)
        if problem.affine is None:
            return value
        force, rows = problem.affine.couple(x, dual)
        axis = problem.axis
        coupling = tree.dot(x + dual, force + rows, axis) / 2
        return value + coupling - tree.dot(dual, problem.data, axis)

    def aux(inputs: Any) -> Any:
        objective, x = inputs
        return objective(x)[2]

    # By the envelope theorem the value needs no dx, and so no definite Hessian.
    _, d_value = push_forward(lagrangian, problem, d_problem)
    _, d_aux = push_forward(aux, (problem.objective, x), (d_problem.objective, dx))
    spoiled = policy.spoils_derivative(outcome, rules.primal)
    d_answer = poison(Answer(dx, d_dual, d_value, d_aux), spoiled)
    return (answer, outcome), (d_answer, no_tangent(outcome))


@dataclasses.dataclass(frozen=True)
class _UnlessEmpty:
    """A report of the solves that had anything to do.

    JAX drops the solve if only the value is differentiated, unless a callback is in it.
    It is then left with a cotangent of zero.
    """

    report: Report

    def __call__(self, status: Status, steps: int, norm: float) -> None:
        if steps or norm or status != Status.CONVERGED:
            self.report(status, steps, norm)


def _hessian_system(problem: Minimisation, x: Vector) -> ConjugateGradients:
    hessian = hessian_at(problem.gradient, x)
    settings = Settings(problem.settings.dtypes, problem.axis)
    if problem.affine is None:
        return ConjugateGradients(hessian, problem.M, settings)
    return ProjectedGradients(hessian, problem.M, settings, problem.affine)
