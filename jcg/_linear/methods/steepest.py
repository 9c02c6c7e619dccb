"""Steepest descent: CG that forgets its direction at every step."""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jcg._core import recurrence
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.results.solution import Solution
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request

# Its steps grow with the condition number, however small the system.
DEFAULT_STEPS = 10_000
# A residual that falls by less than this in two steps would not reach its aim.
_SLOW = 1e-2


class _Zigzag(NamedTuple):
    """The iterate, r'r one step before it, and whether the steps have become CG's.

    Past its threshold the solve has converged, and must go on to its aim. Steepest
    descent cannot if the curvature is negative or it no longer gains, so CG finishes.
    """

    cg: State
    earlier: Array
    conjugate: Array


class SteepestDescent(Method):
    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Array]:
        return self, jnp.bool_(False)

    def start(self, operators: Operators, restart: Restart) -> _Zigzag:
        cg = recurrence.start(restart.r, restart.rr)
        return _Zigzag(cg, jnp.full_like(cg.rr, jnp.inf), restart.kept)

    def step(
        self, operators: Operators, state: _Zigzag, control: Control
    ) -> tuple[_Zigzag, Move]:
        old, earlier, conjugate = state
        cg, move = recurrence.step(operators, old.restarted(~conjugate), control)
        if control.any_sign is not None:
            stuck = (move.alpha < 0) | (cg.rr > (1 - _SLOW) * earlier)
            conjugate |= move.taken & control.any_sign & stuck
        return _Zigzag(cg, old.rr, conjugate), move

    def read(self, state: _Zigzag) -> Iterate:
        return Iterate(state.cg.x, state.cg.rr, state.cg.r, state.conjugate)

    def for_derivatives(self, notes: None) -> Method:
        return Standard()


@shares_options
def steepest_descent(
    A: Any, b: Any, x0: Any = None, **options: Unpack[Options]
) -> Solution:
    """Solve A x = b by exact steps along the preconditioned residual.

    It needs about κ steps where `cg` needs √κ, and is here for comparison. A step costs
    the same. The arguments, stopping rule and statuses are those of `cg`, except that
    `max_steps` defaults to 10,000. Derivative solves use CG, and so does the end of a
    solve with no tolerance that would not reach its aim otherwise.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A, b = jnp.diag(jnp.array([1.0, 9.0])), jnp.ones(2)
        >>> print(jcg.steepest_descent(A, b, rtol=1e-2).steps, jcg.cg(A, b).steps)
        21 2

    Reference:
        Cauchy, Méthode générale pour la résolution des systèmes d'équations
        simultanées, C. R. Acad. Sci. Paris 25 (1847), 536-538.
    """
    request = Request.of(
        "jcg.steepest_descent", A, b, x0, options, default_steps=DEFAULT_STEPS
    )
    return request.solution(Solution, *request.solve(SteepestDescent()))
