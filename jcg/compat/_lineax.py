"""jcg as a lineax solver."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import optax

from jcg._core.operators.kinds import as_function
from jcg._core.results.failure import ConvergenceWarning
from jcg._core.results.solution import Solution
from jcg._core.results.status import Status
from jcg._linear.methods.cg import cg

_IS_DERIVATIVE = "jcg_derivative"
_RESULTS = {
    Status.CONVERGED: lineax.RESULTS.successful,
    Status.MAX_STEPS: lineax.RESULTS.max_steps_reached,
    Status.STAGNATED: lineax.RESULTS.stagnation,
    Status.NONFINITE: lineax.RESULTS.nonfinite_input,
}


class LineaxCG(lineax.AbstractLinearSolver):
    """`jcg.cg` for `lineax.linear_solve`, and so for optimistix and diffrax.

    The operator must be positive definite, and needs no tag to say so; one tagged
    negative semidefinite is negated. The options `preconditioner` and `y0` are those
    of `lineax.CG`, and the first may also be any `M` of `jcg.cg`. lineax makes the
    derivatives. In reverse mode they are solved for by the rules of `jcg.Implicit`, but
    in forward mode as any other system is, so there prefer `rtol` to `atol`.

    Attributes:
        rtol: The relative tolerance, as for `jcg.cg`.
        atol: The absolute tolerance.
        max_steps: The step limit.
    """

    rtol: Any = None
    atol: Any = 0.0
    max_steps: int | None = None

    def init(self, operator: Any, options: dict[str, Any]) -> Any:
        if operator.in_size() != operator.out_size():
            raise ValueError(
                "LineaxCG needs a square operator; got one of shape "
                f"{operator.out_size(), operator.in_size()}. Wrap it in lineax.Normal."
            )
        return lineax.linearise(operator)

    def compute(
        self, state: Any, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        if lineax.is_negative_semidefinite(state):
            state, vector = -state, jax.tree.map(lambda x: -x, vector)
        M = options.get("preconditioner")

        def solve(b: Any) -> Solution:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                return cg(
                    state.mv,
                    b,
                    options.get("y0"),
                    M=M,
                    rtol=self.rtol,
                    atol=self.atol,
                    max_steps=self.max_steps,
                )

        if options.get(_IS_DERIVATIVE):
            return _as_derivative(solve, vector)
        solution = solve(vector)
        result = lineax.RESULTS.breakdown
        for status, known in _RESULTS.items():
            result = lineax.RESULTS.where(solution.status == status, known, result)
        if self.max_steps is not None:
            fixed = (self.rtol == 0) & (self.atol == 0)
            used_up = fixed & (solution.status == Status.MAX_STEPS)
            result = lineax.RESULTS.where(used_up, lineax.RESULTS.successful, result)
        stats = {"num_steps": solution.steps, "residual_norm": solution.residual_norm}
        return solution.x, result, stats | {"max_steps": self.max_steps}

    def transpose(self, state: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        return state.transpose(), _for_derivative(options, lambda M: M.transpose())

    def conj(self, state: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        return lineax.conj(state), _for_derivative(options, lineax.conj)

    def assume_full_rank(self) -> bool:
        return True


class _Conjugated(eqx.Module):
    M: Any

    def __call__(self, v: Any) -> Any:
        return optax.tree.conj(
            as_function(self.M, "preconditioner")(optax.tree.conj(v))
        )


def _for_derivative(options: dict[str, Any], change: Any) -> dict[str, Any]:
    """The preconditioner carries over. The first guess belongs to another vector."""
    M = options.get("preconditioner")
    if isinstance(M, lineax.AbstractLinearOperator):
        return {_IS_DERIVATIVE: True, "preconditioner": change(M)}
    # Any other kind is Hermitian, so that its transpose is its conjugate.
    return {
        _IS_DERIVATIVE: True,
        "preconditioner": None if M is None else _Conjugated(M),
    }


def _as_derivative(
    solve: Callable[[Any], Solution], vector: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """Solve by jcg's rules for a derivative: as the tangent of the solve for zero."""
    zero = jax.tree.map(jnp.zeros_like, vector)
    _, x = jax.jvp(lambda b: solve(b).x, (zero,), (vector,))
    finite = jnp.all(
        jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)])
    )
    results = lineax.RESULTS
    return x, results.where(finite, results.successful, results.breakdown), {}
