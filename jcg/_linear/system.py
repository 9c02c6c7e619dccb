"""A x = b as refinement sees it: how it is scaled, and how it is measured."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.recurrence import Operators
from jcg._core.results.failure import Outcome, poison
from jcg._core.results.stopping import Stopping, choose
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Operator, Vector
from jcg._linear.checking.goal import Goal, Point, Rows
from jcg._linear.method import Method
from jcg._linear.settings import Settings
from jcg._linear.transpose import least_noisy, transposed, transposed_if_possible

# Within this range of b, A is applied to x itself and not to a multiple, so that the
# residual is the true one even if A is not linear. Beyond it products might overflow.
_ORDINARY = np.float32(2**-40), np.float32(2**40)


class Task(NamedTuple):
    """A system with its right-hand side, ready for the loop.

    Attributes:
        measure: Recomputes the residual of an x.
        is_cold: Whether `start` is zero, and has b for its residual unmeasured.
        load: ‖b‖ in the units of the goal, if A x is to equal b.
        complete: Turns the x and the outcome of the loop into those of the system.
    """

    b: Vector
    start: Point
    goal: Goal
    measure: Callable[[Vector], Point]
    is_cold: bool
    load: Array | None = None
    complete: Callable[..., tuple[Vector, Outcome]] = lambda x, outcome: (x, outcome)


class System(eqx.Module):
    """A square A, and the way to solve with it. A pytree of arrays."""

    A: Staged
    M: Staged | None
    method: Method
    settings: Settings = eqx.field(static=True)
    has_fallback: ClassVar[bool] = True

    @property
    def operators(self) -> Operators:
        return Operators(self.A, self.M, self.settings.axis)

    def product(self, x: Vector) -> Vector:
        return self.A(x)

    def iteration(self, task: Task) -> tuple[Method, Operators]:
        """The method that takes the steps, and what it takes them with."""
        return self.method, self.operators

    def pose(self, b: Vector, x0: Vector | None, stopping: Stopping) -> Task:
        axis, eps = self.settings.axis, self.settings.eps
        scaled, unit = vec.normalise(b, axis)
        origin = Point.origin(scaled, axis)
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / unit)

        wanted = tolerance
        if stopping.aim is not None:
            wanted = choose(stopping.aims, stopping.aim * origin.norm, tolerance)

        def measure(x: Vector) -> Point:
            x = representable(x, self.settings.dtypes)
            return Point.of(x, self.residual(scaled, x, unit, wanted), axis)

        guess = None
        if x0 is not None:
            may_drop = ~stopping.fixed & (not self.method.traits.keeps_guess)
            # No relative tolerance can be met for a zero b except by its answer, zero.
            x = vec.where(may_drop & (origin.rr == 0), origin.x, x0)
            # The residual would miss a NaN that is dropped, or that A does not reach.
            guess = measure(poison(x, ~jnp.isfinite(vec.max_abs(x0, axis))))
            if stopping.aim is not None:
                # The rounding of so bad a guess would take half the digits of x.
                is_far = jnp.isfinite(guess.norm) & (
                    eps**0.5 * guess.norm > origin.norm
                )
                may_drop &= stopping.aims & (stopping.max_steps > 0)
                guess = vec.where(may_drop & is_far, origin, guess)
        goal = Goal.of(stopping, unit, tolerance, origin, guess, self.rows(b, stopping))
        return Task(b, guess or origin, goal, measure, guess is None, origin.norm)

    def rows(self, like: Vector, stopping: Stopping) -> Rows | None:
        """The sizes of the rows, unless the residual alone is to stop the solve."""
        if stopping.threshold is None:
            return None
        A, _, axis, project = self.operators
        return Rows.of(A if project is None else lambda v: project(A(v)), like, axis)

    def checked(self, like: Vector) -> Operator:
        """The product that residuals are taken with."""
        if not self.settings.transposed:
            return self.A
        return transposed(self.A, like, self.settings.eps, self.settings.axis)

    def residual(self, b: Vector, x: Vector, unit: Array, wanted: Any) -> Vector:
        """b - A x / unit, for a b that has been divided by `unit` already.

        The rounding of the result is of no concern if its norm is below `wanted`.
        """
        is_ordinary = (_ORDINARY[0] < unit) & (unit < _ORDINARY[1])
        x = lax.optimization_barrier(vec.divide(x, jnp.where(is_ordinary, 1, unit)))
        unit = jnp.where(is_ordinary, unit, 1)
        if not self.settings.transposed:
            return vec.subtract(b, vec.divide(self.A(x), unit))
        # The transpose is linear, so it can be given x / unit.
        x, axis = vec.divide(x, unit), self.settings.axis
        return least_noisy(self.checked(x), self.A, x, b, wanted, axis)

    def vouches_for(self, outcome: Outcome) -> Array | bool:
        """Whether the residual of a derivative solve means what it seems to."""
        return True

    def for_derivatives(self, notes: Any) -> Self:
        """The same matrix, with nothing recorded and the method for derivatives."""
        method = self.method.for_derivatives(notes)
        return dataclasses.replace(self, method=method, settings=self.settings.plain())

    @property
    def is_symmetric(self) -> bool:
        return self.method.traits.is_symmetric

    def transposed(self, like: Vector) -> "System":
        """The system for cotangents `like` this one.

        A method for a self-adjoint A steps with A itself, whose products are often
        quicker, but its residuals do not take that symmetry on trust.
        """
        settings = dataclasses.replace(
            self.settings, linear=True, transposed=self.is_symmetric
        )
        if self.is_symmetric:
            return dataclasses.replace(self, settings=settings)
        A = stage(transposed(self.A, like, settings.eps, settings.axis), like)
        M = self.M and transposed_if_possible(self.M, like)
        if M is None and self.M is not None:
            M, settings = self.M, dataclasses.replace(settings, borrows_M=True)
        return dataclasses.replace(self, A=A, M=M, settings=settings)


S = TypeVar("S", bound=System)


class Problem(NamedTuple, Generic[S]):
    """A system with its right-hand side and any first guess."""

    system: S
    rhs: Vector
    x0: Vector | None
