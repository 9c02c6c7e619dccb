"""Steepest descent: CG that forgets its direction at every step."""

from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jcg._core.failure import Outcome
from jcg._core.solution import Solution
from jcg._core.tree import Vector
from jcg._linear.frontend import Options, Request
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.step import Move, State

# Its steps grow with the condition number, however small the system.
DEFAULT_STEPS = 10_000


class SteepestDescent(ConjugateGradients):
    """Its notes say whether it has followed negative curvature.

    That happens only past the threshold, and steepest descent cannot go on from there.
    So it then keeps its directions, and goes on to its aim as CG.
    """

    def first_notes(self, like: Vector) -> Array:
        return jnp.bool_(False)

    def step(self, state: State, notes: Array) -> tuple[State, Move, Array]:
        rho = jnp.where(notes, state.rho, jnp.full_like(state.rho, jnp.inf))
        state, move, _ = super().step(state._replace(rho=rho), None)
        return state, move, notes | (move.alpha < 0)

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
