"""CG with one reduction a step (Chronopoulos and Gear, 1989).

A is applied to z = M r instead of to d. Then A d follows from a recurrence, as d does,
and so does d'Ad, from z'Az. All the inner products of a step can be taken together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import recurrence
from jcg._core.recurrence import Control, Line, Move, Operators, State
from jcg._core.results.status import COMPLETED, RUNNING, Status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Restart, Traits


class _Ahead(NamedTuple):
    """CG, and what its next step needs: of the last direction, and of the residual."""

    cg: State
    Ad: Vector
    curvature: Array
    z: Vector | None
    Az: Vector
    rho: Array
    zAz: Array
    zAd: Array


class SingleReduction(Method):
    @property
    def traits(self) -> Traits:
        return Traits(infers_curvature=True)

    def start(self, operators: Operators, restart: Restart) -> _Ahead:
        cg = recurrence.start(restart.r, restart.rr)
        return _look_ahead(operators, cg, cg.d, jnp.zeros_like(cg.rr))._replace(cg=cg)

    def step(
        self, operators: Operators, state: _Ahead, control: Control
    ) -> tuple[_Ahead, Move]:
        cg, z = state.cg, state.z or state.cg.r
        beta = recurrence.beta_of(state.rho, cg.rho, control)
        d, Ad = vec.add(z, beta, cg.d), vec.add(state.Az, beta, state.Ad)
        # The usual z'Az - β² d'Ad assumes conjugacy, which rows of unlike sizes spoil.
        curvature = state.zAz + beta * (2 * state.zAd + beta * state.curvature)
        line = Line(d, Ad, state.rho, beta, curvature, z)
        status = recurrence.diagnose(cg.rr, line, control)
        # d'Ad below √eps z'Az is cancellation, which a restart cures.
        rounding = jnp.finfo(beta.dtype).eps ** 0.5 * state.zAz
        spurious = (-rounding < curvature) & (curvature <= 0)
        spurious &= (status == RUNNING) | (status == Status.NEGATIVE_CURVATURE)
        spurious &= control.is_running
        status = jnp.where(spurious, COMPLETED, status)
        # With no axis, the r'r of this is no reduction, and is dropped unused.
        cg, move = recurrence.advance(operators._replace(axis=None), cg, line, status)
        return _look_ahead(operators, cg, Ad, line.curvature), move

    def read(self, state: _Ahead) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r)


def _look_ahead(
    operators: Operators, cg: State, Ad: Vector, curvature: Array
) -> _Ahead:
    A, M, axis, _ = operators
    z = cg.r if M is None else M(cg.r)
    Az = A(z)
    rr, *products = vec.dots([(cg.r, cg.r), (cg.r, z), (z, Az), (z, Ad)], axis)
    return _Ahead(
        cg._replace(rr=rr), Ad, curvature, None if M is None else z, Az, *products
    )
