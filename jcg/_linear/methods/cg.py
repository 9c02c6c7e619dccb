"""Conjugate gradients for A x = b."""

from typing import Any, Unpack

from jcg._core import recurrence
from jcg._core.arguments import check_choice
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.results.solution import Solution
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.methods.flexible import Flexible
from jcg._linear.methods.single_reduction import SingleReduction
from jcg._linear.options import Options, Variant, shares_options
from jcg._linear.request import Request
from jcg._linear.shortcut import with_shortcut


class Standard(Method):
    """The recurrence of `jcg._core.recurrence`, as it stands."""

    def start(self, operators: Operators, restart: Restart) -> State:
        return recurrence.start(restart.r, restart.rr)

    def step(
        self, operators: Operators, state: State, control: Control
    ) -> tuple[State, Move]:
        return recurrence.step(operators, state, control)

    def read(self, state: State) -> Iterate:
        return Iterate(state.x, state.rr, state.r)


# Each with the number of vectors that `Unrolled()` keeps for one of its steps.
_VARIANTS = {
    "standard": (Standard(), 3),
    "single_reduction": (SingleReduction(), 6),
    "flexible": (Flexible(), 5),
}


@with_shortcut
@shares_options
def cg(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Solution:
    """Solve A x = b for a symmetric (or Hermitian) positive definite A.

    With a tolerance, the solve has converged when the recomputed residual meets
    ‖b - Ax‖₂ ≤ max(rtol·‖b‖₂, atol). With none, the steps go on to a residual of 1e-6
    in float32 and 1e-10 in float64, and it has converged if `error`, the estimate of
    the relative error in x, is at most ∛eps. Up to 1e-2 will do if x cannot be improved
    and its relative residual is at most √eps. A step costs one product with A and one
    with M, and the check about three more with A.

    Args:
        A: A function from vectors to vectors, a dense or sparse matrix, or an object
            with `@`. A matrix acts on the entries of a pytree in the order of its
            leaves. Semidefinite is enough if b is in its range.
        b: An array or a pytree of arrays, real or complex. The answer has its
            structure and dtypes, made complex if A is.
        x0: A first guess. Zero by default.
        M: A positive definite approximation of the *inverse* of A, in any of the forms
            of A. See `jcg.precond`.
        rtol: The relative tolerance on the residual. Rounding allows no less than about
            eps times the condition number. With `atol` alone it is √eps.
        atol: The absolute tolerance.
        max_steps: The step limit, by default ten times the number of unknowns. With
            `rtol=0` and `atol=0` it is a fixed budget, and using it up is no failure.
        variant: "standard", "flexible" or "single_reduction". The second takes any M
            with r'M(r) > 0, such as an inner solve, for one more inner product a step.
            The third needs one all-reduce a step when vectors are split over devices.
            It stores more, and rounds worse.
        history: Whether to record each step in a `History`. "iterates" adds x and the
            directions, and then `max_steps` defaults to at most 1,000.
        derivative: `Implicit()` differentiates the exact solution in b and in all that
            A holds or captures. `Unrolled()` differentiates the steps.
        on_failure: "status" only reports, with a `ConvergenceWarning` if called outside
            any transformation. "nan" makes the answer NaN, and "raise" raises a
            `RuntimeError`. See `Implicit` for what a failed derivative solve does.
        progress: A `Progress` or a `progress_bar`, to watch a long solve.
        axis_name: Inside `jax.shard_map`, the axis or axes over which the vectors of
            one global system are split. Without it, each shard solves a system of its
            own.

    Returns:
        A `Solution` whose status is `CONVERGED`, `MAX_STEPS`, `STAGNATED`,
        `NEGATIVE_CURVATURE`, `INDEFINITE_PRECONDITIONER` or `NONFINITE`.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg
        >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
        >>> solution = jcg.cg(A, jnp.array([6.0, 7.0]))
        >>> print(solution.x, solution.converged, solution.steps)
        [1. 2.] True 2
        >>> print(jax.grad(lambda b: 11 * jcg.cg(A, b).x.sum())(jnp.ones(2)))
        [2. 3.]

    Reference:
        Hestenes and Stiefel, Methods of conjugate gradients for solving linear
        systems, J. Res. Nat. Bur. Standards 49 (1952), 409-436. Notay, Flexible
        conjugate gradients, SIAM J. Sci. Comput. 22 (2000), 1444-1460.
    """
    variant, options["variant"] = options["variant"], "standard"
    check_choice(variant, Variant, "variant")
    method, stored = _VARIANTS[variant]
    request = Request.of("jcg.cg", A, b, x0, options, stored=stored)
    return request.solution(Solution, *request.solve(method))
