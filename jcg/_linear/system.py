"""A x = b as the checking loop sees it: how it is scaled, and how it is measured."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.recurrence import Operators
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._linear.checking.goal import Goal, Point
from jcg._linear.method import Method
from jcg._linear.settings import Settings
from jcg._linear.transpose import transposed

# Within this range of b, A is applied to x itself and not to a multiple, so that the
# residual is the true one even if A is not linear. Beyond it products might overflow.
_ORDINARY = np.float32(2**-40), np.float32(2**40)
# A residual this many times b is that of a guess that is far off.
_FAR = 16


class Task(NamedTuple):
    """A system with its right-hand side, ready for the loop.

    Attributes:
        measure: Recomputes the residual of an x.
        is_cold: Whether `start` is zero, and has b for its residual unmeasured.
        complete: Turns the x and the outcome of the loop into those of the system.
    """

    b: Vector
    start: Point
    goal: Goal
    measure: Callable[[Vector], Point]
    is_cold: bool
    complete: Callable[..., tuple[Vector, Outcome]] = lambda x, outcome: (x, outcome)


class System(eqx.Module):
    """A self-adjoint A, and the way to solve with it. A pytree of arrays."""

    A: Staged
    M: Staged | None
    method: Method
    settings: Settings = eqx.field(static=True)
    has_second_try: ClassVar[bool] = True

    @property
    def operators(self) -> Operators:
        return Operators(self.A, self.M, self.settings.axis)

    def product(self, x: Vector) -> Vector:
        return self.A(x)

    def pose(self, b: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        axis, weight = self.settings.axis, self.weight(stopping)
        scaled, unit = vec.normalise(b, axis)
        origin = Point.scaled(vec.zeros_like(b), scaled, weight, axis)
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / unit)

        def measure(x: Vector) -> Point:
            x = representable(x, self.settings.dtypes)
            return Point.of(x, self.residual(scaled, x, unit), weight, axis)

        guess = None
        if x0 is not None:
            may_drop = ~stopping.fixed & (not self.method.traits.keeps_guess)
            # No relative tolerance can be met for a zero b except by its answer, zero.
            x = vec.where(may_drop & (origin.rr == 0), origin.x, x0)
            # The residual would miss a NaN that is dropped, or that A does not reach.
            guess = measure(poison(x, ~jnp.isfinite(vec.max_abs(x0, axis))))
            if stopping.aim is not None:
                may_drop &= (
                    stopping.aims & (stopping.max_steps > 0) & ~stopping.is_lenient
                )
                useless = may_drop & _is_worse_than_zero(guess, origin, axis)
                guess = vec.where(useless, origin, guess)
        goal = Goal.of(stopping, unit, tolerance, origin, guess, self.settings.eps)
        return Task(b, guess or origin, goal, measure, is_cold=guess is None)

    def checked(self, like: Vector) -> Operator:
        """The product that residuals are taken with."""
        if not self.settings.transposed:
            return self.A
        return transposed(self.A, like, self.settings.eps, self.settings.axis)

    def residual(self, b: Vector, x: Vector, unit: Array) -> Vector:
        """b - A x / unit, for a b that has been divided by `unit` already."""
        Ax = self.checked(x)(vec.divide(x, vec.excess(unit, *_ORDINARY)))
        return vec.subtract(b, vec.divide(Ax, jnp.clip(unit, *_ORDINARY)))

    def weight(self, stopping: Stopping) -> Operator | None:
        """M, if the solve has a use for its preconditioned residual."""
        return None if stopping.enough is None else self.M

    def rounding(self, b: Vector, x: Vector) -> Array:
        """The size of the residual that rounding b and x would cause, over eps.

        It is measured, since ‖A‖‖x‖ says far too much if the rows differ in scale.
        """
        A, b, x = lax.stop_gradient((self.A, b, x))
        change = vec.add(A(vec.scrambled(x)), 1, vec.scrambled(b, seed=1))
        if (project := self.operators.project) is not None:
            change = lax.stop_gradient(project(change))
        size = vec.norm(change, self.settings.axis) / 2
        return jnp.where(jnp.isfinite(size), size, 0)

    def vouches_for(self, outcome: Outcome) -> Array | bool:
        """Whether the residual of a derivative solve means what it seems to."""
        return True

    def for_derivatives(self, notes: Any) -> "System":
        """The same matrix, with nothing recorded and the method for derivatives."""
        method = self.method.for_derivatives(notes)
        return dataclasses.replace(self, method=method, settings=self.settings.plain())

    def transposed(self) -> "System":
        """The system for cotangents, which does not take its symmetry on trust."""
        settings = dataclasses.replace(
            self.settings, linear=True, transposed=True, second_try=self.has_second_try
        )
        return dataclasses.replace(self, settings=settings)


class Problem(NamedTuple):
    """A system with its right-hand side and any first guess."""

    system: System
    rhs: Vector
    x0: Vector | None


def _is_worse_than_zero(guess: Point, origin: Point, axis: Axis) -> Array:
    """Whether a guess has a far larger residual than zero, and a larger error too.

    What rounding leaves of such a guess would limit the accuracy of the answer.
    """
    x, r, b = lax.stop_gradient((guess.x, vec.scale(guess.unit, guess.r), origin.r))
    # x'(b + r) is -2 times the quadratic that CG minimises.
    lower = vec.dot(x, vec.add(b, 1, r), axis) >= 0
    return ~lower & (guess.norm > _FAR * origin.norm) & jnp.isfinite(guess.norm)
