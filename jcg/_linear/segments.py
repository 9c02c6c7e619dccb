"""Methods that run CG in segments, and learn from the directions of each."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jcg._core import blocks, tree
from jcg._core.blocks import Conjugate
from jcg._core.loops import repeat
from jcg._core.operators import Operator
from jcg._core.status import RUNNING
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.cycle import Carry
from jcg._linear.gram_schmidt import extended
from jcg._linear.method import ConjugateGradients
from jcg._linear.step import Move, State


class Notes(NamedTuple):
    """The `filled` directions of this segment so far, and what earlier ones taught.

    Attributes:
        quotient: d'Ad / r'Mr in the last step, which lies within the spectrum of MA.
    """

    segment: Conjugate
    filled: Array
    quotient: Array
    learned: Any


class Segmented(ConjugateGradients):
    """CG that keeps its directions, and stops to `fold` them every `period` steps."""

    period: int = eqx.field(static=True)
    is_prompt: ClassVar[bool] = False

    @abc.abstractmethod
    def preconditioner(self, learned: Any) -> Operator: ...

    @abc.abstractmethod
    def fold(self, state: State, notes: Notes) -> tuple[State, Any]:
        """The state to go on from, and all that is learned with this segment."""

    def notes_with(self, learned: Any, like: Vector) -> Notes:
        blank = blocks.zeros(self.period, like)
        one = jnp.ones((), tree.real_dtype(like))
        return Notes(Conjugate(blank, blank), jnp.int32(0), one, learned)

    def step(self, state: State, notes: Notes) -> tuple[State, Move, Notes]:
        M = self.preconditioner(notes.learned)
        state, move = recurrence.step(self.A, M, state, self.settings.axis)
        index = jnp.where(move.taken, notes.filled, self.period)
        d, Ad, _, _, curvature, _ = move.direction
        useful = move.taken & (curvature > 0) & (move.alpha > 0)
        segment = extended(notes.segment, index, d, Ad, curvature, useful)
        quotient = 1 / jnp.where(useful, move.alpha, 1 / notes.quotient)
        filled = notes.filled + move.taken
        return state, move, Notes(segment, filled, quotient, notes.learned)

    def iterate(
        self,
        running: Callable[[Carry], Array],
        advance: Callable[[Carry], Carry],
        carry: Carry,
    ) -> Carry:
        bound = self.settings.unrolled

        def has_room(carry: Carry) -> Array:
            return (carry.state.status == RUNNING) & (
                carry.record.notes.filled < self.period
            )

        def segment(carry: Carry) -> Carry:
            carry = repeat(has_room, advance, carry, bound and self.period)
            state, learned = self.fold(carry.state, carry.record.notes)
            record = carry.record._replace(notes=self.notes_with(learned, state.x))
            return carry._replace(state=state, record=record)

        return repeat(running, segment, carry, bound and bound // self.period + 1)
