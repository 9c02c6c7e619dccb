"""The derivative of a minimiser within bounds: that of the problem on its face.

The unknowns that are on a bound move with it. The rest keep the gradient on them zero,
and with it any equalities. That is one linear solve, for quadratic and other objectives
alike.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jcg._constraints.limits import Mask, confined, only, others
from jcg._constraints.region import Region
from jcg._constraints.vertex import with_full_rank
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import Solved, push_forward, with_tangent
from jcg._core.results.failure import Outcome
from jcg._core.tracing.staging import stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.bounded.loop import Minimum, solve
from jcg._linear.bounded.quadratic import Quadratic
from jcg._linear.constrained import ConstrainedSystem
from jcg._linear.derivatives.implicit import solve_tangent
from jcg._linear.system import System


def tangent_on_face(
    solved: Solved,
    problem: Any,
    change: Any,
    minimum: Minimum,
    gradient: Callable[[Any, Vector], Vector],
    hessian: System,
    is_symmetric: bool = False,
) -> Minimum:
    """The tangent of the `minimum` of a problem that has a `region`."""
    x, dual, z = minimum
    sides = problem.region.sides(x, z)
    free = with_full_rank(problem.region, [side == 0 for side in sides], z)
    sides = only(others(free), sides)

    def imbalance(problem: Any, x: Vector, dual: Vector) -> tuple[Vector, ...]:
        """x with the bounds in place, b - A x - B'λ there, and d - B x."""
        region = problem.region
        x = region.placed(sides, x)
        r = vec.scale(-1, vec.add(gradient(problem, x), 1, region.force(dual)))
        return x, r, region.missed_by(x)

    _, (_, r, rows) = push_forward(lambda p: imbalance(p, x, dual), problem, change)
    system = _on_face(hessian, problem.region, free)
    du = solve_tangent(
        solved, system, [*only(free, r), *rows], is_symmetric=is_symmetric
    )
    dx, d_dual = only(free, du[: len(x)]), du[len(x) :]
    _, (dx, r, _) = push_forward(
        lambda args: imbalance(*args), (problem, x, dual), (change, dx, d_dual)
    )
    return Minimum(dx, d_dual, only(others(free), r))


def _on_face(system: System, region: Region, free: Mask) -> System:
    like, face = region.limits.lower, region.face(free)
    A, M = stage(confined(free, system.A), like), system.M
    along = (lambda v: only(free, v)) if face is None else face.project
    if M is not None:
        M = stage(lambda r, M=M: along(M(only(free, r))), like)
    if face is None:
        return dataclasses.replace(system, A=A, M=M)
    return ConstrainedSystem(A, M, system.method, system.settings, face)


_descend = tiled(solve)


def _solve(
    policy: Policy, inputs: tuple[Quadratic, Vector | None], rules: Rules
) -> tuple[Minimum, Outcome]:
    minimum, outcome = _descend(*inputs, rules.primal)
    return policy.enforce(minimum, outcome, rules.primal)


def _tangent(solved: Solved, change: tuple[Quadratic, Any]) -> Minimum:
    def gradient(problem: Quadratic, x: Vector) -> Vector:
        return vec.subtract(problem.system.A(x), problem.b)

    problem = solved.problem[0]
    hessian = problem.system.for_derivatives(None)
    return tangent_on_face(solved, problem, change[0], solved.answer, gradient, hessian)


minimise_quadratic = with_tangent(_solve, _tangent)
