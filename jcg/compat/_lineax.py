"""jcg as a lineax solver."""

import abc
import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import optax

from jcg._core.operators.kinds import CANNOT_TRANSPOSE, as_function
from jcg._core.results.failure import ConvergenceWarning
from jcg._core.results.solution import Solution
from jcg._core.results.status import Status
from jcg._linear.methods.cg import cg
from jcg._linear.methods.gmres import gmres

_IS_DERIVATIVE = "jcg_derivative"
_RESULTS = {
    Status.CONVERGED: lineax.RESULTS.successful,
    Status.MAX_STEPS: lineax.RESULTS.max_steps_reached,
    Status.STAGNATED: lineax.RESULTS.stagnation,
    Status.NONFINITE: lineax.RESULTS.nonfinite_input,
}


class _Solver(lineax.AbstractLinearSolver):
    """A solver of jcg behind lineax's protocol."""

    rtol: Any = None
    atol: Any = 0.0
    max_steps: int | None = None

    @abc.abstractmethod
    def _solve(self, operator: Any, b: Any, x0: Any, **options: Any) -> Solution:
        """The solve, with the shared keywords as `options`."""

    @abc.abstractmethod
    def _transposed(self, M: Any) -> Any:
        """The transpose of a preconditioner that is no operator of lineax."""

    def init(self, operator: Any, options: dict[str, Any]) -> Any:
        if operator.in_size() != operator.out_size():
            raise ValueError(
                f"{type(self).__name__} needs a square operator; got one of shape "
                f"{operator.out_size(), operator.in_size()}. Wrap it in lineax.Normal."
            )
        return lineax.linearise(operator)

    def compute(
        self, state: Any, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, Any, dict[str, Any]]:
        M = options.get("preconditioner")

        def solve(b: Any) -> Solution:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                return self._solve(
                    state,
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
        options = _for_derivative(options, lambda M: M.transpose(), self._transposed)
        return state.transpose(), options

    def conj(self, state: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        return lineax.conj(state), _for_derivative(options, lineax.conj, _Conjugated)

    def assume_full_rank(self) -> bool:
        return True


class LineaxCG(_Solver):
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

    def _solve(self, operator: Any, b: Any, x0: Any, **options: Any) -> Solution:
        if lineax.is_negative_semidefinite(operator):
            operator, b = -operator, jax.tree.map(lambda x: -x, b)
        return cg(operator.mv, b, x0, **options)

    def _transposed(self, M: Any) -> Any:
        return _Conjugated(M)  # It is Hermitian.


class LineaxGMRES(_Solver):
    """`jcg.gmres` for `lineax.linear_solve`, and so for optimistix and diffrax.

    The operator may be any square one. The options and the derivatives are those of
    `LineaxCG`. Here `max_steps` counts steps, where `lineax.GMRES` counts restarts.

    Attributes:
        rtol: The relative tolerance, as for `jcg.cg`.
        atol: The absolute tolerance.
        max_steps: The step limit.
        restart: The number of steps between restarts, as for `jcg.gmres`.
    """

    restart: int | None = eqx.field(static=True, default=None)

    def _solve(self, operator: Any, b: Any, x0: Any, **options: Any) -> Solution:
        return gmres(operator.mv, b, x0, restart=self.restart, **options)

    def _transposed(self, M: Any) -> Any:
        return _Transposed(M)


class _Conjugated(eqx.Module):
    M: Any

    def __call__(self, v: Any) -> Any:
        return optax.tree.conj(
            as_function(self.M, "preconditioner")(optax.tree.conj(v))
        )


class _Transposed(eqx.Module):
    M: Any

    def __call__(self, v: Any) -> Any:
        M = as_function(self.M, "preconditioner")
        with contextlib.suppress(*CANNOT_TRANSPOSE):
            return jax.vjp(M, v)[1](v)[0]
        return M(v)  # Any M gives the right answer.


def _for_derivative(
    options: dict[str, Any], of_operator: Any, of_other: Any
) -> dict[str, Any]:
    """The preconditioner carries over. The first guess belongs to another vector."""
    M = options.get("preconditioner")
    change = of_operator if isinstance(M, lineax.AbstractLinearOperator) else of_other
    return {_IS_DERIVATIVE: True, "preconditioner": None if M is None else change(M)}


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
