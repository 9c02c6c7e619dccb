"""Conjugate gradients confined to an affine set."""

from typing import Any, Unpack

from jcg._constraints.binding import Constraint, check_constraint
from jcg._core.results.solution import Solution
from jcg._linear.constrained import ConstrainedSystem
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem


class ProjectedSolution(Solution):
    """The `Solution` of `projected_cg`.

    Attributes:
        multipliers: For an `Equality`, the λ of A x + Bᴴ λ = b, shaped like d. If rows
            are redundant it is one of many. For the other sets, which have no B, it
            is the force b - A x that holds x in the set.
    """

    multipliers: Any


@shares_options
def projected_cg(
    A: Any,
    b: Any,
    constraint: Constraint,
    x0: Any = None,
    **options: Unpack[Options],
) -> ProjectedSolution:
    """Minimise x'Ax/2 - b'x over an affine set.

    A must be symmetric, and positive definite along the set; semidefinite is enough if
    a minimum exists. Across the set it may be indefinite.

    With Π the orthogonal projection along the set and x̄ its point nearest to zero, the
    solve has converged when x is in the set to rounding and the recomputed residual
    meets ‖Π(b - Ax)‖₂ ≤ max(rtol·max(‖b‖₂, ‖Ax̄‖₂), atol). For an `Equality` that
    residual is b - Ax - Bᴴλ. A step costs one product with A and one projection, and
    a preconditioner one projection more. A large part of b across the set is
    discounted, since it cannot move x.

    `x` and `multipliers` are differentiable in A, b and the constraint, by one more
    projected solve. The keywords are those of `cg`.

    Args:
        A: The Hessian, in any form that `cg` takes.
        b: The linear term, a pytree.
        constraint: An `Equality`, a `Subspace` or a `Projector`.
        x0: A first guess, which is projected onto the set.
        M: An approximate inverse of A, applied as Π M Π, in place of the set's G.

    Returns:
        A `ProjectedSolution` with one of the statuses of `cg`, or `INFEASIBLE`.
        `NEGATIVE_CURVATURE` means that the objective has no minimum on the set.

    Example:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.array([1.0, 2.0, 4.0]))
        >>> total = jcg.Equality(jnp.ones((1, 3)), jnp.array([7.0]))
        >>> solution = jcg.projected_cg(A, jnp.zeros(3), total)
        >>> print(solution.x, solution.multipliers)
        [4. 2. 1.] [-4.]

    Reference:
        Gould, Hribar and Nocedal, On the solution of equality constrained quadratic
        programming problems arising in optimization, SIAM J. Sci. Comput. 23 (2001),
        1376-1395.
    """
    check_constraint(constraint)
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
