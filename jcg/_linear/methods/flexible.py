"""Flexible CG, for an M that varies or is not symmetric (Notay, 2000).

Standard CG finds β from the symmetry of M. Here each direction is made conjugate to the
last one outright, with β = -z'Ad / d'Ad. A step is then never worse than one of
steepest descent with the same M, and for a fixed symmetric M it is that of standard CG.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import recurrence
from jcg._core.recurrence import Control, Line, Move, Operators, State
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Restart, Traits


class _Behind(NamedTuple):
    """CG, with A d and d'Ad for its last direction."""

    cg: State
    Ad: Vector
    curvature: Array


class Flexible(Method):
    @property
    def traits(self) -> Traits:
        return Traits(takes_any_M=True)

    def start(self, operators: Operators, restart: Restart) -> _Behind:
        cg = recurrence.start(restart.r, restart.rr)
        return _Behind(cg, cg.d, jnp.ones_like(cg.rr))

    def step(
        self, operators: Operators, state: _Behind, control: Control
    ) -> tuple[_Behind, Move]:
        (A, M, axis, _), cg = operators, state.cg
        # An M that divides by the norm of its argument gives NaN for a solved system.
        z = cg.r if M is None else vec.where(cg.rr > 0, M(cg.r), cg.r)
        rho, overlap = vec.dots([(z, cg.r), (z, state.Ad)], axis)
        beta = recurrence.beta_of(-overlap, state.curvature, control)
        d = vec.add(z, beta, cg.d)
        Ad = A(d)
        line = Line(d, Ad, rho, beta, vec.dot(d, Ad, axis), z)
        status = recurrence.diagnose(cg.rr, line, control)
        cg, move = recurrence.advance(operators, cg, line, status)
        return _Behind(cg, Ad, line.curvature), move

    def read(self, state: _Behind) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r)
