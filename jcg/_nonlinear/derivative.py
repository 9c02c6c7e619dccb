"""The derivative of a minimiser, from ∇f(x, θ) = 0: one CG solve with the Hessian."""

from typing import Any

from jax import Array, lax

from jcg._constraints.limits import Mask, confined
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import Solved, push_forward, with_tangent
from jcg._core.results.failure import Outcome
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.bounded.derivative import tangent_on_face
from jcg._linear.bounded.loop import Minimum
from jcg._linear.constrained import ConstrainedSystem
from jcg._linear.derivatives.implicit import solve_tangent
from jcg._linear.methods.cg import Standard
from jcg._linear.settings import Settings
from jcg._linear.system import System
from jcg._nonlinear.equilibration import EquilibratedSystem, equilibrate
from jcg._nonlinear.linearise import hessian_at
from jcg._nonlinear.loop import Minimiser, solve
from jcg._nonlinear.problem import Minimisation

_descend = tiled(solve)


def _solve(
    policy: Policy, inputs: tuple[Minimisation, Vector], rules: Rules
) -> tuple[Minimiser, Outcome]:
    answer, outcome = _descend(*inputs, rules.primal)
    return policy.enforce(answer, outcome, rules.primal)


def _tangent(solved: Solved, change: tuple[Minimisation, Vector]) -> Minimiser:
    policy, (problem, _), _, (x, dual, *_), _ = solved
    d_problem = change[0]
    # If only the value is differentiated JAX drops the solve, unless it holds a report.
    solved = solved._replace(policy=policy.quiet())
    if problem.region is not None:
        return _tangent_within(solved, problem, d_problem)

    def optimality(problem: Minimisation) -> Vector:
        _, gradient, _ = problem.objective(x)
        if problem.affine is None:
            return gradient
        force, rows = problem.affine.couple(x, dual)
        return [*vec.add(gradient, 1, force), *vec.subtract(rows, problem.data)]

    _, drift = push_forward(optimality, problem, d_problem)
    system = _hessian_system(problem, x, None)
    du = solve_tangent(solved, system, vec.scale(-1, drift), is_symmetric=True)
    dx, d_dual = du[: len(x)], du[len(x) :]

    def lagrangian(problem: Minimisation) -> Array:
        value, _, _ = problem.objective(x)
        if problem.affine is None:
            return value
        force, rows = problem.affine.couple(x, dual)
        axis = problem.axis
        coupling = vec.dot([*x, *dual], [*force, *rows], axis) / 2
        return value + coupling - vec.dot(dual, problem.data, axis)

    # By the envelope theorem the value needs no dx, and so no definite Hessian.
    _, d_value = push_forward(lagrangian, problem, d_problem)
    return Minimiser(dx, d_dual, [], d_value, _aux_tangent(problem, d_problem, x, dx))


def _tangent_within(solved: Solved, problem: Any, d_problem: Any) -> Minimiser:
    x, dual, force, *_ = solved.answer
    sides = problem.region.sides(x, force)
    dx, d_dual, d_force = tangent_on_face(
        solved,
        problem,
        d_problem,
        Minimum(x, dual, force),
        Minimisation.gradient,
        _hessian_system(problem, x, [side == 0 for side in sides]),
        is_symmetric=True,
    )

    def lagrangian(problem: Any) -> Array:
        placed = problem.region.placed(sides, x)
        value, missed = problem.objective(placed)[0], problem.region.missed_by(placed)
        return value - vec.dot(dual, missed) if dual else value

    _, d_value = push_forward(lagrangian, problem, d_problem)
    return Minimiser(
        dx, d_dual, d_force, d_value, _aux_tangent(problem, d_problem, x, dx)
    )


def _aux_tangent(problem: Minimisation, change: Any, x: Vector, dx: Vector) -> Any:
    def aux(inputs: Any) -> Any:
        objective, x = inputs
        return objective(x)[2]

    return push_forward(aux, (problem.objective, x), (change.objective, dx))[1]


minimise = with_tangent(_solve, _tangent)


def _hessian_system(problem: Minimisation, x: Vector, free: Mask | None) -> System:
    """The Hessian at x, which is to be solved with for the unknowns that are `free`."""
    hessian, M = hessian_at(problem.gradient, x), problem.M
    settings = Settings(problem.settings.dtypes, problem.axis)
    if problem.affine is not None:
        return ConstrainedSystem(hessian, M, Standard(), settings, problem.affine)
    # A projection onto equalities would mix the units that a diagonal tells apart.
    has_equalities = problem.region is not None and problem.region.affine is not None
    if M is not None or has_equalities:
        return System(hessian, M, Standard(), settings)
    H, like = lax.stop_gradient((hessian, x))
    scale = equilibrate(H if free is None else confined(free, H), like, problem.axis)
    return EquilibratedSystem(hessian, None, Standard(), settings, scale)
