"""What the steps of one CG solve say about the matrix with other shifts.

CG factorises the Lanczos matrix T of M A: the pivots are the inverse step lengths. The
pivots of T + s I follow from them by the stationary qd recurrence (Dhillon and Parlett,
Linear Algebra Appl. 387, 2004). So functions of T can be followed step by step, with no
room set aside for T itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.recurrence import Line


class Pivots(NamedTuple):
    """The last step of CG on T + s I, for each of a vector of shifts s.

    Attributes:
        unit: The first pivot of T. The shifts and pivots are in multiples of it.
        plain: The last pivot of T, to which each shift adds its `excess`.
        weight: r'Mr / r₀'Mr₀, before the step.
    """

    shifts: Array
    unit: Array
    plain: Array
    excess: Array
    weight: Array

    @classmethod
    def first(cls, unit: Array, shifts: Array) -> "Pivots":
        return cls(shifts, unit, jnp.ones_like(unit), shifts, jnp.ones_like(shifts))

    @property
    def pivots(self) -> Array:
        return self.plain + self.excess

    def after(self, line: Line) -> "Pivots":
        excess = self.shifts + line.beta * self.plain / self.pivots * self.excess
        plain = line.curvature / line.rho / self.unit
        return Pivots(
            self.shifts, self.unit, plain, excess, self.next_weight(line.beta)
        )

    def next_weight(self, beta: Array) -> Array:
        return self.weight * beta * jnp.square(self.plain / self.pivots)
