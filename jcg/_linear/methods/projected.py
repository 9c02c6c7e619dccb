"""Conjugate gradients confined to an affine set, or to a box."""

import dataclasses
from typing import Any, Unpack

import equinox as eqx

from jcg._constraints.binding import Constraint
from jcg._constraints.box import Box, check_constraint
from jcg._core.differentiation.modes import refuse_unrolled
from jcg._core.differentiation.policy import run
from jcg._core.results.solution import Solution
from jcg._linear.bounded.derivative import minimise_quadratic
from jcg._linear.bounded.quadratic import Quadratic
from jcg._linear.constrained import ConstrainedSystem
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem, System

# The default limit on the steps for each unknown. Each change of face restarts CG.
_EFFORT = 200


class ProjectedSolution(Solution):
    """The `Solution` of `projected_cg`.

    Attributes:
        multipliers: For an `Equality`, the λ of A x + Bᴴ λ = b, shaped like d. If rows
            are redundant it is one of many. For the other sets, which have no B, it
            is the force b - A x that holds x in the set. For a `Box`, it is that of
            its equality, or None.
        active: For a `Box`, a pytree like x with -1 where x is on its lower bound, 1
            where it is on its upper bound, and 0 elsewhere.
        bound_multipliers: For a `Box`, the z of A x + Bᴴ λ + z = b. It is not positive
            on a lower bound, not negative on an upper one, and zero elsewhere.
    """

    multipliers: Any
    active: Any = eqx.field(kw_only=True, default=None)
    bound_multipliers: Any = eqx.field(kw_only=True, default=None)


@shares_options
def projected_cg(
    A: Any,
    b: Any,
    constraint: Constraint | Box,
    x0: Any = None,
    **options: Unpack[Options],
) -> ProjectedSolution:
    """Minimise x'Ax/2 - b'x over an affine set, or within bounds.

    A must be symmetric, and positive definite along the set; semidefinite is enough if
    a minimum exists. Across the set it may be indefinite.

    Let Π be the orthogonal projection along the set, and x̄ its point nearest to zero.
    With a tolerance, the solve has converged when x is in the set to rounding and the
    recomputed residual meets ‖Π(b - Ax)‖₂ ≤ max(rtol·max(‖b‖₂, ‖Ax̄‖₂), atol). For an
    `Equality` that residual is b - Ax - Bᴴλ. A large part of b across the set is
    discounted, since it cannot move x. A step costs one product with A and one
    projection, and a preconditioner one projection more.

    In a `Box`, x is within its bounds exactly, and the residual is the projected
    gradient b - Ax - Bᴴλ - z. `rtol` is then relative to the load on the unknowns that
    no bound holds, and `max_steps` is by default 200 times the number of unknowns. With
    no tolerance, the verdict on either kind of set is about the error in x, as in `cg`.

    `x` and the multipliers are differentiable in A, b and the constraint, by one more
    projected solve. The unknowns that are on a bound stay on it, even if its multiplier
    is zero. The keywords are those of `cg`, but a `Box` refuses `Unrolled()`.

    Args:
        A: The Hessian, in any form that `cg` takes.
        b: The linear term, a pytree.
        constraint: An `Equality`, a `Subspace`, a `Projector` or a `Box`.
        x0: A first guess, which is projected onto the set.
        M: An approximate inverse of A, applied as Π M Π, in place of the set's G.

    Returns:
        A `ProjectedSolution` with one of the statuses of `cg`, or `INFEASIBLE`.
        `NEGATIVE_CURVATURE` means that the objective has no minimum on the set.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.array([1.0, 2.0, 4.0]))
        >>> total = jcg.Equality(jnp.ones((1, 3)), jnp.array([7.0]))
        >>> solution = jcg.projected_cg(A, jnp.zeros(3), total)
        >>> print(solution.x, solution.multipliers)
        [4. 2. 1.] [-4.]

    Reference:
        Gould, Hribar and Nocedal, On the solution of equality constrained quadratic
        programming problems arising in optimization, SIAM J. Sci. Comput. 23 (2001),
        1376-1395. Moré and Toraldo, On the solution of large quadratic programming
        problems with bound constraints, SIAM J. Optim. 1 (1991), 93-113.
    """
    check_constraint(constraint)
    if isinstance(constraint, Box):
        return _within_box(A, b, constraint, x0, options)
    request = Request.of(
        "jcg.projected_cg", A, constraint.promote(b), x0, options, others=constraint
    )
    settings, count = request.settings, len(request.b)
    affine, data, M, multipliers = constraint.bind(
        request.space,
        request.b,
        request.M,
        settings.axis,
        unrolled=settings.unrolled is not None,
    )
    system = ConstrainedSystem(request.A, M, Standard(), settings, affine)
    u, outcome = request.run(Problem(system, [*request.b, *data], request.x0))
    return request.solution(
        ProjectedSolution, u[:count], outcome, multipliers(u[count:])
    )


def _within_box(
    A: Any, b: Any, box: Box, x0: Any, options: Options
) -> ProjectedSolution:
    reason = "the steps that find the active bounds are not smooth"
    refuse_unrolled(options["derivative"], "projected_cg with a Box", reason)
    request = Request.of(
        "jcg.projected_cg", A, box.promote(b), x0, options, others=box, effort=_EFFORT
    )
    space, settings = request.space, request.settings
    region, M, multipliers = box.bind(space, request.b, request.M, settings.axis)
    problem = Quadratic(System(request.A, M, Standard(), settings), request.b, region)
    (x, dual, z), outcome = run(
        minimise_quadratic,
        request.policy,
        (problem, request.x0),
        request.rules,
        settings.axis,
    )
    solution = request.solution(ProjectedSolution, x, outcome, multipliers(dual))
    return dataclasses.replace(solution, **region.report(space, x, z))
