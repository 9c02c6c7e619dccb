"""Steepest descent: CG that forgets its direction at every step."""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.failure import Outcome
from jcg._core.solution import Solution
from jcg._core.status import Status
from jcg._core.tree import Vector
from jcg._linear.frontend import Options, Request
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.step import Move, State

# Its steps grow with the condition number, however small the system.
DEFAULT_STEPS = 10_000
# A residual that changes by less than this in two steps is of no use within that limit.
_HELD = 1e-5


class _Notes(NamedTuple):
    """What steepest descent needs once it has passed its threshold.

    Attributes:
        curved: Whether it has followed negative curvature. It cannot go on from there,
            so it then keeps its directions, and goes on to its aim as CG.
        rr: r'r one step ago. It falls over any two steps until rounding holds it, after
            which x would only drift along a null space.
    """

    curved: Array
    rr: Array


class SteepestDescent(ConjugateGradients):
    def first_notes(self, like: Vector) -> _Notes:
        return _Notes(jnp.bool_(False), jnp.zeros((), tree.real_dtype(like)))

    def open(self, state: State, notes: _Notes, unit: Array) -> _Notes:
        return notes._replace(rr=jnp.zeros_like(state.rr))

    def step(self, old: State, notes: _Notes) -> tuple[State, Move, _Notes]:
        rho = jnp.where(notes.curved, old.rho, jnp.full_like(old.rho, jnp.inf))
        state, move, _ = super().step(old._replace(rho=rho), None)
        held = move.taken & (jnp.abs(state.rr - notes.rr) < _HELD * state.rr)
        held &= False if old.any_sign is None else old.any_sign
        status = jnp.where(held, jnp.int32(Status.STAGNATED), state.status)
        notes = _Notes(notes.curved | (move.alpha < 0), old.rr)
        return state._replace(status=status), move, notes

    def for_derivatives(self, outcome: Outcome | None) -> ConjugateGradients:
        return self.plain()


@shares_options
def steepest_descent(
    A: Any, b: Any, x0: Any = None, **options: Unpack[Options]
) -> Solution:
    """Solve A x = b by exact steps along the preconditioned residual.

    It needs about κ steps where `cg` needs √κ, and is here for comparison. A step costs
    the same. The arguments, stopping rule and statuses are those of `cg`, except that
    `max_steps` defaults to 10,000. Derivative solves use CG.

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
