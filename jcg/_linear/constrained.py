"""The system of A and an affine set, whose unknowns are x and then the duals."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jcg._constraints.affine import AffineSet, twice
from jcg._core.recurrence import Operators
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.status import Cause, Status
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import Goal, Point
from jcg._linear.system import System, Task

# A tolerance is relative to all of b. If that is more than this many times what acts
# along the set, the excess is discounted.
_ACROSS = 10


class ConstrainedSystem(System):
    affine: AffineSet
    has_fallback: ClassVar[bool] = False

    def product(self, u: Vector) -> Vector:
        x, dual = self._split(u)
        force, rows = self.affine.couple(x, dual)
        return [*vec.add(self.A(x), 1, force), *rows]

    @property
    def operators(self) -> Operators:
        project = self.affine.for_steps().project
        return Operators(self.A, self.M, self.settings.axis, project)

    def pose(self, rhs: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        affine, (b, data) = self.affine, self._split(rhs)
        axis, eps, load = self.settings.axis, self.settings.eps, affine.load(b, data)
        nearest = affine.restore(vec.zeros_like(b), data)
        held = lax.stop_gradient(vec.norm(self.A(nearest), axis))
        size = jnp.maximum(lax.stop_gradient(vec.norm(load, axis)), held)
        unit = vec.power_of_two(size)
        tolerance = jnp.maximum(stopping.rtol * (size / unit), stopping.atol / unit)
        if stopping.aim is not None:
            load = affine.without_normal_part(load)

        def measure(x: Vector) -> Point:
            x = twice(lambda x: affine.restore(x, data), x)
            x = representable(x, self.settings.dtypes)
            r = self.residual(vec.divide(load, unit), x, unit, vec.INFINITY)
            return Point.of(x, twice(affine.project, r), axis)

        origin, guess = measure(nearest), None
        idle = origin.norm <= eps**1.5 * (size / unit)
        if x0 is not None:
            x0 = vec.scale(~idle, x0)
            guess = measure(affine.entered(x0, nearest, data, axis))
        # The part of b across the set cannot move x, so it must not loosen the solve. A
        # tolerance that was given keeps its meaning, and the solve goes on past it.
        felt = _ACROSS * jnp.maximum(origin.norm, held / unit) + eps * size / unit
        felt = jnp.minimum(felt, size / unit)
        strict = jnp.maximum(stopping.rtol * felt, stopping.atol / unit)
        tolerance = jnp.where(stopping.aims, strict, tolerance)
        goal = Goal.of(stopping, unit, tolerance, origin, guess, self.rows(b, stopping))
        # If b is nearly all across the set, its rounding is all that is left to solve.
        # Otherwise so small a residual may be that of rows in small units.
        is_across = stopping.aims & (origin.norm <= eps**0.5 * size / unit)
        negligible = is_across * stopping.rtol * eps * size / unit
        target = jnp.maximum(jnp.minimum(goal.target, strict), negligible)
        goal = goal._replace(target=target, negligible=negligible)
        forecast = affine.forecast(origin.x, data)
        steps = jnp.where(forecast.is_hopeless, 0, stopping.max_steps)
        goal = goal._replace(stopping=stopping._replace(max_steps=steps))

        def complete(x: Vector, outcome: Outcome) -> tuple[Vector, Outcome]:
            force = vec.subtract(b, self.checked(x)(x))
            dual, verdict = affine.conclude(x, origin.x, force, data, idle, axis)
            outcome = verdict.joined(forecast).overrule(outcome)
            extras = outcome.extras._replace(
                size=jnp.where(stopping.aims, unit * felt, size)
            )
            dual = poison(dual, outcome.status == Status.NONFINITE)
            return [*x, *dual], outcome._replace(extras=extras)

        return Task(load, guess or origin, goal, measure, False, complete=complete)

    def vouches_for(self, outcome: Outcome) -> Array:
        # If rows are redundant, a tangent of d need not fit them all. A direct solver
        # then gives the derivative of the best fit, as it does in reverse mode.
        fitted = (outcome.status != Status.INFEASIBLE) | self.affine.nearest.is_direct
        unsound = jnp.array([Cause.INEXACT_PROJECTION, Cause.NOT_A_PROJECTION])
        return fitted & ~jnp.isin(outcome.cause, unsound)

    def _split(self, u: Vector) -> tuple[Vector, Vector]:
        count = len(self.settings.dtypes)
        return u[:count], u[count:]
