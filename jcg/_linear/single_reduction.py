"""CG with one reduction a step (Chronopoulos and Gear, 1989).

A is applied to z = M r instead of to d. Then A d follows from a recurrence, as d does,
and so does d'Ad, from z'Az. All the inner products of a step can be taken together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._linear.method import ConjugateGradients
from jcg._linear.step import Direction, Move, State


class _Ahead(NamedTuple):
    """What the next step needs: of the last direction d, and of the new residual."""

    Ad: Vector
    curvature: Array
    z: Vector | None
    Az: Vector
    rho: Array
    zAz: Array
    zAd: Array


class SingleReduction(ConjugateGradients):
    def first_notes(self, like: Vector) -> _Ahead:
        zero, number = tree.zeros_like(like), jnp.zeros((), tree.real_dtype(like))
        z = None if self.M is None else zero
        return _Ahead(zero, number, z, zero, rho=number, zAz=number, zAd=number)

    def open(self, state: State, notes: _Ahead, unit: Array) -> _Ahead:
        return self._look_ahead(state.r, state.d, jnp.zeros_like(state.rr))[0]

    def step(self, state: State, notes: _Ahead) -> tuple[State, Move, _Ahead]:
        beta = recurrence.quotient(notes.rho, state.rho, state.status == RUNNING)
        z = state.r if notes.z is None else notes.z
        direction = Direction(
            d=tree.add(z, beta, state.d),
            Ad=tree.add(notes.Az, beta, notes.Ad),
            rho=notes.rho,
            beta=beta,
            curvature=notes.zAz - beta**2 * notes.curvature,
            z=z,
        )
        # That curvature assumes conjugacy. If it is not positive although the full
        # expansion of d'Ad is, rounding is to blame and not A.
        expanded = notes.zAz + beta * (2 * notes.zAd + beta * notes.curvature)
        status = recurrence.diagnose(state, direction)
        spurious = (direction.curvature <= 0) & (expanded > 0)
        spurious &= (state.status == RUNNING) & (
            (status == RUNNING) | (status == Status.NEGATIVE_CURVATURE)
        )
        status = first_status((spurious, Status.STAGNATED), (True, status))
        state, move = recurrence.advance(state, direction, status)
        notes, rr = self._look_ahead(state.r, direction.Ad, direction.curvature)
        return state._replace(rr=rr), move, notes

    def _look_ahead(
        self, r: Vector, Ad: Vector, curvature: Array
    ) -> tuple[_Ahead, Array]:
        z = r if self.M is None else self.M(r)
        Az = self.A(z)
        pairs = [(r, r), (r, z), (z, Az), (z, Ad)]
        rr, rho, zAz, zAd = tree.dots(pairs, self.settings.axis)
        kept = None if self.M is None else z
        return _Ahead(Ad, curvature, kept, Az, rho, zAz, zAd), rr
