"""Preconditioned CG as a system to solve, and the base of the other methods."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import tree
from jcg._core.failure import Outcome, failed, poison
from jcg._core.loops import anywhere, repeat_shrinking
from jcg._core.operators import Operator
from jcg._core.space import representable
from jcg._core.staging import Staged
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.cycle import Carry
from jcg._linear.goal import Goal, Point, is_rounding
from jcg._linear.refinement import converge
from jcg._linear.residuals import least_residual
from jcg._linear.settings import Settings
from jcg._linear.step import Move, State
from jcg._linear.symmetry import transposed

# Within this range of b, A is applied to x itself and not to a multiple, so that the
# residual is the true one even if A is not linear. Beyond it products might overflow.
_ORDINARY = np.float32(2**-40), np.float32(2**40)
# A derivative solve that ends within this factor of a tolerance that was given is near.
_NEAR = 4
# A residual this many times b is that of a guess that is far off.
_FAR = 16


class ConjugateGradients(eqx.Module):
    """A x = b with preconditioned CG. Other methods override how it steps.

    What they need to remember from step to step, they keep in `notes`.
    """

    A: Staged
    M: Staged | None
    settings: Settings = eqx.field(static=True)
    has_second_try: ClassVar[bool] = True
    # Whether `iterate` stops at the very step at which it is asked to.
    is_prompt: ClassVar[bool] = True

    # How it steps.

    def may_drop_guess(self, stopping: Stopping) -> Array | bool:
        return ~stopping.fixed

    def head_start(self, r: Vector) -> Vector | None:
        """A guess at the solution of A x = r, if the method has one."""
        return None

    def shows_skew(self, steps: Array) -> Array | bool:
        """Whether only an unsymmetric A is short of its aim after so many steps."""
        return False

    def first_notes(self, like: Vector) -> Any:
        return None

    def open(self, state: State, notes: Any, unit: Array) -> Any:
        """The notes for a new cycle, in which x is a multiple of `unit`."""
        return notes

    def last_notes(self, notes: Any) -> Any:
        """The part of the notes that the caller gets."""
        return None

    def step(self, state: State, notes: Any) -> tuple[State, Move, Any]:
        return *recurrence.step(self.A, self.M, state, self.settings.axis), notes

    def iterate(
        self,
        running: Callable[[Carry], Array],
        advance: Callable[[Carry], Carry],
        carry: Carry,
    ) -> Carry:
        """Apply `advance`, which is `step` with its bookkeeping, while `running`."""
        return repeat_shrinking(running, advance, carry, self.settings.unrolled)

    # How it measures.

    def within(self, v: Vector) -> Vector:
        """The part of a residual that the method can act on."""
        return v

    def operator(self, like: Vector) -> Operator:
        """The product that residuals are taken with."""
        if not self.settings.transposed:
            return self.A
        return transposed(self.A, like, self.settings.eps, self.settings.axis)

    def residual(self, b: Vector, x: Vector, unit: Array) -> Vector:
        """b - A x / unit, for a b that has been divided by `unit` already."""
        Ax = self.operator(x)(tree.divide(x, tree.excess(unit, *_ORDINARY)))
        return tree.subtract(b, tree.divide(Ax, jnp.clip(unit, *_ORDINARY)))

    def _weight(self, stopping: Stopping) -> Operator | None:
        """M, if the solve has a use for its preconditioned residual."""
        return None if stopping.enough is None else self.M

    def rounding(self, b: Vector, x: Vector) -> Array:
        """The size of the residual that rounding b and x would cause, over eps.

        It is measured, since ‖A‖‖x‖ says far too much if the rows differ in scale.
        """
        A, b, x = lax.stop_gradient((self.A, b, x))
        change = tree.add(A(tree.scrambled(x)), 1, tree.scrambled(b, seed=1))
        size = tree.norm(lax.stop_gradient(self.within(change)), self.settings.axis) / 2
        return jnp.where(jnp.isfinite(size), size, 0)

    def constant_part(self, like: Vector, wanted: Array) -> Vector:
        """A(0) if it is `wanted`. Otherwise it may be that or zero."""
        A, zero = lax.stop_gradient(self.A), tree.zeros_like(like)
        return lax.cond(anywhere(wanted), lambda v: A(v), lambda v: v, zero)

    # The system that it is.

    def product(self, x: Vector) -> Vector:
        return self.A(x)

    def solve(
        self, b: Vector, x0: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        axis = self.settings.axis
        scaled, unit = tree.normalise(b, axis)
        origin = Point.scaled(tree.zeros_like(b), scaled, self._weight(stopping), axis)
        tolerance = jnp.maximum(stopping.rtol * origin.norm, stopping.atol / unit)

        def measure(x: Vector) -> Point:
            x = representable(x, self.settings.dtypes)
            return Point.of(
                x, self.residual(scaled, x, unit), self._weight(stopping), axis
            )

        guess = None
        if x0 is not None:
            # No relative tolerance can be met for a zero b except by its answer, zero.
            drop = (origin.rr == 0) & self.may_drop_guess(stopping)
            # The residual would miss a NaN that is dropped, or that A does not reach.
            lost = ~jnp.isfinite(tree.max_abs(x0, axis))
            guess = measure(poison(tree.where(drop, origin.x, x0), lost))
        if guess is not None and stopping.aim is not None:
            useless = stopping.aims & (stopping.max_steps > 0) & ~stopping.is_lenient
            useless &= self.may_drop_guess(stopping)
            useless &= self._is_worse_than_zero(guess, origin)
            guess = tree.where(useless, origin, guess)
        point = guess or origin
        if (lead := self.head_start(point.r)) is not None:
            ahead = measure(tree.add(point.x, unit, tree.scale(point.unit, lead)))
            wanted = (point.norm > tolerance) | stopping.aims
            point = tree.where(wanted & jnp.isfinite(ahead.norm), ahead, point)
        goal = Goal.of(stopping, unit, tolerance, origin, guess, self.settings.eps)
        return converge(self, b, point, measure, goal, is_cold=point is origin)

    def _is_worse_than_zero(self, guess: Point, origin: Point) -> Array:
        """Whether a guess has a far larger residual than zero, and a larger error too.

        What rounding leaves of such a guess would limit the accuracy of the answer.
        """
        x, r, b = lax.stop_gradient(
            (guess.x, tree.scale(guess.unit, guess.r), origin.r)
        )
        # x'(b + r) is -2 times the quadratic that CG minimises.
        lower = tree.dot(x, tree.add(b, 1, r), self.settings.axis) >= 0
        return ~lower & (guess.norm > _FAR * origin.norm) & jnp.isfinite(guess.norm)

    def applies(self, outcome: Outcome) -> Array | bool:
        return True

    def plain(self) -> "ConjugateGradients":
        """Standard CG for the same A and M."""
        return ConjugateGradients(self.A, self.M, self.settings.plain())

    def for_derivatives(self, outcome: Outcome | None) -> "ConjugateGradients":
        return dataclasses.replace(self, settings=self.settings.plain())

    def transposed(self) -> "ConjugateGradients":
        settings = dataclasses.replace(
            self.settings, linear=True, transposed=True, second_try=self.has_second_try
        )
        return dataclasses.replace(self, settings=settings)

    def audited(
        self,
        rhs: Vector,
        u: Vector,
        outcome: Outcome,
        stopping: Stopping,
        wanted: Array,
        is_constant: bool,
    ) -> tuple[Vector, Array]:
        count, eps = len(self.settings.dtypes), self.settings.eps
        norm, size = outcome.residual_norm, outcome.extras.size
        signs, at_rounding = outcome.extras.signs, outcome.extras.at_rounding
        # A long step along a null vector brings rounding enough to explain anything.
        is_honest = self.settings.second_try | ~signs.flat
        at_rounding &= is_honest
        aim = stopping.rtol if stopping.aim is None else stopping.aim
        near = ~failed(outcome.status, stopping.fixed)
        near |= norm <= jnp.where(stopping.aims, 1, _NEAR) * stopping.rtol * size
        # The threshold is not enough if the aim was missed because A is unfit for CG.
        short = stopping.aims & (norm > _NEAR * aim * size)
        accurate = at_rounding | (near & ~(short & (signs.curved | signs.skewed)))
        doubtful = wanted & ~stopping.fixed & ~at_rounding & (short | ~near)

        def look_closer() -> tuple[Vector, Array]:
            noise = eps * self.rounding(rhs[:count], u[:count])
            stalled = is_honest & is_rounding(norm, noise, size, eps)
            if not self.settings.second_try:
                return u, accurate | stalled
            limit = jnp.where(doubtful & ~stalled, stopping.max_steps, 0)
            x, solved, is_partial = self._second_try(rhs, u, aim, limit)
            # If CG stalled at its own rounding, A is ill-conditioned and not singular.
            may_drop = is_constant & ~is_rounding(norm, noise, jnp.inf * size, eps)
            mended = (limit > 0) & solved & (may_drop | ~is_partial)
            return tree.where(mended, x, u), accurate | stalled | mended

        u, accurate = lax.cond(anywhere(doubtful), look_closer, lambda: (u, accurate))
        if self.settings.linear:
            return u, accurate
        # The tangent solves with the linear part of an affine A, and this did not.
        constant = tree.norm(self.A(tree.zeros_like(u[:count])), self.settings.axis)
        return u, accurate & ~(constant > eps**0.5 * size)

    def _second_try(
        self, b: Vector, x: Vector, rtol: Array, max_steps: Array
    ) -> tuple[Vector, Array, Array]:
        """A better x, whether it solves, and whether b lost more than a trace."""
        axis, eps = self.settings.axis, self.settings.eps
        b, unit = tree.normalise(b, axis)
        size, M = tree.norm(b, axis), self.M or (lambda v: v)
        x = tree.where(
            jnp.isfinite(tree.max_abs(x, axis)),
            tree.divide(x, unit),
            tree.zeros_like(x),
        )
        fit = least_residual(self.operator(x), M, b, x, rtol * size, max_steps, axis)
        near = fit.norm <= _NEAR * rtol * size
        solved = near | is_rounding(fit.norm, fit.noise, size, eps)
        return tree.scale(unit, fit.x), solved, tree.norm(fit.n, axis) > eps**0.5 * size
