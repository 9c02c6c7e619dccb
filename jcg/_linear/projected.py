"""Conjugate gradients confined to an affine set."""

from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jcg._core import tree
from jcg._core.failure import Outcome, poison
from jcg._core.solution import Solution
from jcg._core.space import representable
from jcg._core.status import Cause, Status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.affine.binding import Constraint, check_constraint
from jcg._linear.affine.sets import AffineSet, twice
from jcg._linear.frontend import Options, Request
from jcg._linear.goal import Goal, Point
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.refinement import converge
from jcg._linear.step import Move, State

# A tolerance is relative to all of b. If that is more than this many times what acts
# along the set, the excess is discounted.
_ACROSS = 10


class ProjectedSolution(Solution):
    """The `Solution` of `projected_cg`.

    Attributes:
        multipliers: For an `Equality`, the λ of A x + Bᴴ λ = b, shaped like d. If rows
            are redundant it is one of many. For the other sets, which have no B, it
            is the force b - A x that holds x in the set.
    """

    multipliers: Any


class ProjectedGradients(ConjugateGradients):
    """The system of A and an affine set, whose unknowns are x and then the duals."""

    affine: AffineSet
    has_second_try: ClassVar[bool] = False

    def product(self, u: Vector) -> Vector:
        x, dual = self._split(u)
        force, rows = self.affine.couple(x, dual)
        return tree.add(self.A(x), 1, force) + rows

    def step(self, state: State, notes: None) -> tuple[State, Move, None]:
        axis, project = self.settings.axis, self.affine.project
        return *recurrence.step(self.A, self.M, state, axis, project), notes

    def within(self, v: Vector) -> Vector:
        return self.affine.project(v)

    def solve(
        self, rhs: Vector, x0: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        affine, (b, data) = self.affine, self._split(rhs)
        axis, eps, load = self.settings.axis, self.settings.eps, affine.load(b, data)
        nearest = affine.restore(tree.zeros_like(b), data)
        held = lax.stop_gradient(tree.norm(self.A(nearest), axis))
        size = jnp.maximum(lax.stop_gradient(tree.norm(load, axis)), held)
        unit = tree.power_of_two(size)
        tolerance = jnp.maximum(stopping.rtol * (size / unit), stopping.atol / unit)
        if stopping.aim is not None:
            load = affine.without_normal_part(load)

        def measure(x: Vector) -> Point:
            x = twice(lambda x: affine.restore(x, data), x)
            x = representable(x, self.settings.dtypes)
            r = self.residual(tree.divide(load, unit), x, unit)
            return Point.of(x, twice(affine.project, r), self._weight(stopping), axis)

        origin, guess = measure(nearest), None
        idle = origin.norm <= eps**1.5 * (size / unit)
        if x0 is not None:
            x0 = tree.scale(~idle, x0)
            guess = measure(affine.entered(x0, nearest, data, axis))
        # The part of b across the set cannot move x, so it must not loosen the solve. A
        # tolerance that was given keeps its meaning, and the solve goes on past it.
        felt = _ACROSS * jnp.maximum(origin.norm, held / unit) + eps * size / unit
        felt = jnp.minimum(felt, size / unit)
        strict = jnp.maximum(stopping.rtol * felt, stopping.atol / unit)
        tolerance = jnp.where(stopping.aims, strict, tolerance)
        goal = Goal.of(stopping, unit, tolerance, origin, guess, eps)
        goal = goal._replace(aim=jnp.minimum(goal.aim, strict))
        forecast = affine.forecast(origin.x, data)
        steps = jnp.where(forecast.is_hopeless, 0, stopping.max_steps)
        goal = goal._replace(stopping=stopping._replace(max_steps=steps))
        x, outcome = converge(self, load, guess or origin, measure, goal, is_cold=False)

        force = tree.subtract(b, self.operator(x)(x))
        dual, verdict = affine.conclude(x, origin.x, force, data, idle, axis)
        outcome = verdict.joined(forecast).overrule(outcome)
        extras = outcome.extras._replace(
            size=jnp.where(stopping.aims, unit * felt, size)
        )
        dual = poison(dual, outcome.status == Status.NONFINITE)
        return x + dual, outcome._replace(extras=extras)

    def audited(
        self, rhs: Vector, u: Vector, outcome: Outcome, *args: Any, **options: Any
    ) -> tuple[Vector, Array]:
        u, accurate = super().audited(rhs, u, outcome, *args, **options)
        # If rows are redundant, a tangent of d need not fit them all. A direct solver
        # then gives the derivative of the best fit, as it does in reverse mode.
        fitted = (outcome.status != Status.INFEASIBLE) | self.affine.nearest.is_direct
        sound = ~jnp.isin(
            outcome.cause, jnp.array([Cause.INEXACT_PROJECTION, Cause.NOT_A_PROJECTION])
        )
        return u, accurate & fitted & sound

    def _split(self, u: Vector) -> tuple[Vector, Vector]:
        count = len(self.settings.dtypes)
        return u[:count], u[count:]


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
    u, outcome = request.solve(ProjectedGradients(request.A, M, settings, affine), data)
    return request.solution(
        ProjectedSolution, u[:count], outcome, multipliers(u[count:])
    )
