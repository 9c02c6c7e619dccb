"""The reasons a solver can stop, each with its likely cause and remedy."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a solver stopped. Compares equal to the integer in `Solution.status`."""

    CONVERGED = 0
    MAX_STEPS = 1
    STAGNATED = 2
    NEGATIVE_CURVATURE = 3
    INDEFINITE_PRECONDITIONER = 4
    NONFINITE = 5
    INFEASIBLE = 6
    LINE_SEARCH_FAILED = 7
    TRUST_REGION_BOUNDARY = 8

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Let `Status(solution.status)` work, although an array cannot be hashed."""
        is_code = getattr(value, "shape", None) == () and value.dtype.kind in "iu"
        return cls(int(value)) if is_code else None

    @property
    def message(self) -> str:
        """The likely cause of this status, and what to do about it."""
        return _MESSAGES[self]


# The status of a solve in progress. It is never returned.
RUNNING = -1

_MESSAGES = {
    Status.CONVERGED: "The recomputed residual meets the tolerance.",
    Status.MAX_STEPS: (
        "The step limit was reached before the tolerance. The problem is probably "
        "ill-conditioned, or A is not symmetric: pass a preconditioner M, raise "
        "max_steps or loosen rtol, and try jcg.diagnostics.check_operator(A)."
    ),
    Status.STAGNATED: (
        "The true residual stopped falling before it met the tolerance. Rounding "
        "allows about eps times the condition number: loosen rtol or use a wider "
        "dtype. If the residual is large, A may be singular or not symmetric: "
        "try jcg.diagnostics.check_operator(A)."
    ),
    Status.NEGATIVE_CURVATURE: (
        "A direction d with d'Ad <= 0 was found, so A is not positive definite. Check "
        "its sign, add a multiple of the identity, or use a solver for indefinite "
        "systems. jcg.diagnostics.check_operator(A) tests A."
    ),
    Status.INDEFINITE_PRECONDITIONER: (
        "A residual r with r'Mr <= 0 was found, so M is not positive definite. M must "
        "be a symmetric positive definite approximation of the inverse of A. "
        "jcg.diagnostics.check_operator(M) tests that."
    ),
    Status.NONFINITE: (
        "A NaN or an infinity went in, or a value overflowed. Check the inputs and "
        "what the operators return, and rescale the problem if it is extreme."
    ),
    Status.INFEASIBLE: (
        "No point was found that satisfies the constraints. Some rows of Bx = d "
        "contradict each other, or nearly so: remove or correct them. With a "
        "Projector, P is not an orthogonal projection."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step was found, even along the gradient. The tolerance may be "
        "below what rounding allows, or the objective may be unbounded below or not "
        "smooth: loosen rtol, use a wider dtype or check the objective."
    ),
    Status.TRUST_REGION_BOUNDARY: (
        "The step reached the edge of the trust region, so it does not solve Ax = b. "
        "This is a normal exit: enlarge the radius if the model proves accurate."
    ),
}


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first (condition, status) pair that holds, else `RUNNING`."""
    result = jnp.int32(RUNNING)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.int32(status), result)
    return result
