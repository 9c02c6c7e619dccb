"""CG that also finds e₁' log(T) e₁, for its Lanczos matrix T.

Since log λ = ∫ (1 / (1 + s) - 1 / (λ + s)) ds, each step after the first lowers that by
the integral over s of what it adds to e₁'(T + s)⁻¹e₁. So the value falls towards its
limit, and a solve that stops early leaves it too high. In log s the integrand is so
smooth that the trapezoidal rule is exact to rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core import recurrence
from jcg._core.recurrence import Course, Move, Operators, State
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.many.pivots import Pivots
from jcg._linear.method import Iterate, Method, Opening

_SPACING = 0.75
_SHIFTS = np.exp(np.arange(-50, 28, _SPACING))


class Logarithm(NamedTuple):
    """The value, and how far it may still fall.

    Attributes:
        left: r'Mr over the first r'Mr, which is about what the next steps would take.
        bound: What they could take if the rest were at eps times the mean eigenvalue.
    """

    value: Array
    left: Array
    bound: Array


class _Tally(NamedTuple):
    """The steps before any restart, and the `rho` and the residual of the last."""

    pivots: Pivots
    fall: Array
    rho: Array
    r: Vector
    is_open: Array


class LogQuadrature(Method):
    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, _Tally]:
        one = jnp.ones((), vec.real_dtype(like))
        pivots = Pivots.first(one, jnp.asarray(_SHIFTS, one.dtype))
        return self, _Tally(pivots, 0 * one, 0 * one, like, jnp.bool_(True))

    def start(self, operators: Operators, opening: Opening) -> tuple[State, _Tally]:
        return recurrence.start(opening.r, opening.rr), opening.kept

    def step(
        self, operators: Operators, state: tuple[State, _Tally], course: Course
    ) -> tuple[tuple[State, _Tally], Move]:
        cg, move = recurrence.step(operators, state[0], course)
        old, line, is_first = state[1], move.line, course.steps == 0
        first = old.pivots._replace(unit=line.curvature / line.rho)
        pivots = vec.where(is_first, first, old.pivots.after(line))
        fall = old.fall + ~is_first * _integral(pivots, pivots.weight / pivots.pivots)
        is_sound = (is_first | (line.beta > 0)) & (line.rho > 0) & (line.curvature > 0)
        is_open = old.is_open & (is_sound | ~move.taken)
        new = _Tally(pivots, fall, line.rho, cg.r, is_open)
        new = vec.where(is_open & move.taken, new, old._replace(is_open=is_open))
        return (cg, new), move

    def read(self, state: tuple[State, _Tally]) -> Iterate:
        cg, tally = state
        return Iterate(cg.x, cg.rr, cg.r, tally)

    def finish(
        self, operators: Operators, kept: _Tally, x: Vector, is_sound: Array
    ) -> Logarithm:
        (pivots, fall, rho, r, _), (_, M, axis, _) = kept, operators
        weight = pivots.next_weight(
            abs(vec.dot(r, r if M is None else M(r), axis)) / rho
        )
        weight = jnp.where(rho > 0, weight, np.float32(np.inf))
        floor = jnp.finfo(rho.dtype).eps
        bound = _integral(pivots, weight / (pivots.shifts + floor))
        return Logarithm(jnp.log(pivots.unit) - fall, weight[0], bound)


def _integral(pivots: Pivots, values: Array) -> Array:
    return _SPACING * jnp.sum(pivots.shifts * values)
