"""Steepest descent: CG that forgets its direction at every step."""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.failure import Outcome
from jcg._core.solution import Solution
from jcg._core.tree import Vector
from jcg._linear.frontend import Options, Request
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.step import Move, State

# Its steps grow with the condition number, however small the system.
DEFAULT_STEPS = 10_000
# A residual that falls by less than this in two steps would not reach its aim.
_SLOW = 1e-2


class _Notes(NamedTuple):
    """r'r one step ago, and whether the steps have become those of CG.

    Past its threshold the solve has converged, and must go on to its aim. Steepest
    descent cannot if the curvature is negative or it no longer gains, so CG finishes.
    """

    rr: Array
    conjugate: Array


class SteepestDescent(ConjugateGradients):
    def first_notes(self, like: Vector) -> _Notes:
        return _Notes(jnp.zeros((), tree.real_dtype(like)), jnp.bool_(False))

    def open(self, state: State, notes: _Notes, unit: Array) -> _Notes:
        return notes._replace(rr=jnp.full_like(state.rr, jnp.inf))

    def step(self, old: State, notes: _Notes) -> tuple[State, Move, _Notes]:
        rho = jnp.where(notes.conjugate, old.rho, jnp.full_like(old.rho, jnp.inf))
        state, move, _ = super().step(old._replace(rho=rho), None)
        if old.any_sign is None:
            return state, move, notes
        stuck = (move.alpha < 0) | (state.rr > (1 - _SLOW) * notes.rr)
        conjugate = notes.conjugate | (move.taken & old.any_sign & stuck)
        return state, move, _Notes(old.rr, conjugate)

    def for_derivatives(self, outcome: Outcome | None) -> ConjugateGradients:
        return self.plain()


@shares_options
def steepest_descent(
    A: Any, b: Any, x0: Any = None, **options: Unpack[Options]
) -> Solution:
    """Solve A x = b by exact steps along the preconditioned residual.

    It needs about κ steps where `cg` needs √κ, and is here for comparison. A step costs
    the same. The arguments, stopping rule and statuses are those of `cg`, except that
    `max_steps` defaults to 10,000. Derivative solves use CG, and so does the end of a
    solve with no tolerance that would not reach its aim otherwise.

    Example:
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
    method = SteepestDescent(*request.method_fields)
    return request.solution(Solution, *request.solve(method))
