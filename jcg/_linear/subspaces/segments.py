"""Methods that run CG in segments, and learn from the directions of each."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._core import recurrence
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.vectors import blocks
from jcg._core.vectors.blocks import Conjugate
from jcg._core.vectors.vec import Operator
from jcg._linear.method import Iterate, Method, Restart, Traits
from jcg._linear.subspaces.gram_schmidt import extended


class Segment(NamedTuple):
    """CG, with the `filled` directions of this segment and what earlier ones taught.

    Attributes:
        quotient: d'Ad / r'Mr in the last step, which lies within the spectrum of MA.
    """

    cg: State
    directions: Conjugate
    filled: Array
    quotient: Array
    learned: Any


class Segmented(Method):
    """CG that keeps its directions, and learns from them every `period` steps."""

    period: int = eqx.field(static=True)

    @abc.abstractmethod
    def preconditioner(self, operators: Operators, learned: Any) -> Operator: ...

    @property
    def traits(self) -> Traits:
        return Traits(period=self.period)

    def start(self, operators: Operators, restart: Restart) -> Segment:
        return self.new_segment(recurrence.start(restart.r, restart.rr), restart.kept)

    def new_segment(self, cg: State, learned: Any) -> Segment:
        blank, one = blocks.zeros(self.period, cg.x), jnp.ones((), cg.rr.dtype)
        return Segment(cg, Conjugate(blank, blank), jnp.int32(0), one, learned)

    def step(
        self, operators: Operators, state: Segment, control: Control
    ) -> tuple[Segment, Move]:
        M = self.preconditioner(operators, state.learned)
        cg, move = recurrence.step(operators._replace(M=M), state.cg, control)
        index = jnp.where(move.taken, state.filled, self.period)
        d, Ad, _, _, curvature, _ = move.line
        useful = move.taken & (curvature > 0) & (move.alpha > 0)
        directions = extended(state.directions, index, d, Ad, curvature, useful)
        quotient = 1 / jnp.where(useful, move.alpha, 1 / state.quotient)
        return Segment(
            cg, directions, state.filled + move.taken, quotient, state.learned
        ), move

    def read(self, state: Segment) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r, state.learned)
