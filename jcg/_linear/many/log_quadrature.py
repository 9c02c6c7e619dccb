"""CG that also finds e₁' log(T) e₁, for its Lanczos matrix T.

Since log λ = ∫ (1 / (1 + s) - 1 / (λ + s)) ds, each step after the first lowers that by
the integral over s of what it adds to e₁'(T + s)⁻¹e₁. So the value falls towards its
limit, and a solve that stops early leaves it too high. In log s the integrand is so
smooth that the trapezoidal rule is exact to rounding.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core import recurrence
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.many.pivots import Pivots
from jcg._linear.many.probes import is_biased
from jcg._linear.many.team import gathered
from jcg._linear.method import Iterate, Method, Restart

_SPACING = 0.75
_SHIFTS = np.exp(np.arange(-50, 28, _SPACING))


class Logarithm(NamedTuple):
    """The value, and how far it may still fall.

    Attributes:
        left: r'Mr / r₀'Mr₀, which is about the fall that is to come.
        bound: That fall if the remaining eigenvalues were eps times the mean one.
    """

    value: Array
    left: Array
    bound: Array


class _Tally(NamedTuple):
    """The steps before any restart, with the `weights` of the residual after the last.

    Attributes:
        is_short: Whether the probes need more steps, whatever their residuals are.
    """

    pivots: Pivots
    fall: Array
    weights: Array
    is_open: Array
    is_short: Array

    @property
    def value(self) -> Array:
        return jnp.log(self.pivots.unit) - self.fall


class _LogState(NamedTuple):
    """CG, with z = M r one step ahead, since r'z says what the next step would take."""

    cg: State
    z: Any
    tally: _Tally


class LogQuadrature(Method):
    """For a member of a team, whose first `probes` go on until their bias is small."""

    is_probe: Array
    probes: int = eqx.field(static=True)
    unknowns: int = eqx.field(static=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, _Tally]:
        one = jnp.ones((), vec.real_dtype(like))
        pivots = Pivots.first(one, jnp.asarray(_SHIFTS, one.dtype))
        weights = jnp.full_like(pivots.shifts, jnp.inf)
        return self, _Tally(pivots, 0 * one, weights, jnp.bool_(True), self.is_probe)

    def start(self, operators: Operators, restart: Restart) -> _LogState:
        M, r = operators.M, restart.r
        return _LogState(recurrence.start(r, restart.rr), M and M(r), restart.kept)

    def step(
        self, operators: Operators, state: _LogState, control: Control
    ) -> tuple[_LogState, Move]:
        (_, M, axis, _), (cg, z, old) = operators, state
        cg, move = recurrence.step(
            operators._replace(M=M and (lambda _: z)), cg, control
        )
        line, is_first, z = move.line, control.steps == 0, M and M(cg.r)
        first = old.pivots._replace(unit=line.curvature / line.rho)
        pivots = vec.where(is_first, first, old.pivots.after(line))
        fall = old.fall + ~is_first * _integral(pivots, pivots.weight / pivots.pivots)
        weights = pivots.next_weight(
            abs(vec.dot(cg.r, z, axis) if z else cg.rr) / line.rho
        )
        is_sound = (is_first | (line.beta > 0)) & (line.rho > 0) & (line.curvature > 0)
        is_open = old.is_open & (is_sound | ~move.taken)
        numbers = vec.where(is_open & move.taken, (pivots, fall, weights), old[:3])
        tally = _Tally(*numbers, is_open, old.is_short)

        values, left = (
            self.unknowns * numbers[: self.probes]
            for numbers in gathered((tally.value, tally.weights[0]))
        )
        is_short = self.is_probe & is_open & is_biased(values, left)
        return _LogState(cg, z, tally._replace(is_short=is_short)), move

    def read(self, state: _LogState) -> Iterate:
        cg, _, tally = state
        return Iterate(cg.x, cg.rr, cg.r, tally, tally.is_short)

    def finish(
        self, operators: Operators, kept: _Tally, x: Vector, is_sound: Array
    ) -> Logarithm:
        pivots, floor = kept.pivots, jnp.finfo(kept.fall.dtype).eps
        bound = _integral(pivots, kept.weights / (pivots.shifts + floor))
        return Logarithm(kept.value, kept.weights[0], bound)


def _integral(pivots: Pivots, values: Array) -> Array:
    return _SPACING * jnp.sum(pivots.shifts * values)
