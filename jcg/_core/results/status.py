"""The reasons a solver can stop, each with its likely cause and remedy."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.arguments import as_scalar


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

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(int(self), spec) if spec else self.name

    @property
    def message(self) -> str:
        """The likely cause of this status, and what to do about it."""
        return _MESSAGES[self]


class Cause(enum.IntEnum):
    """What a solver found out beyond its status. Users meet it only as a message."""

    UNKNOWN = 0
    BUDGET = 1
    ROUNDING = 2
    DIVERGED = 3
    NOT_LINEAR = 4
    NOT_A_PROJECTION = 5
    INEXACT_PROJECTION = 6
    CURVED_TO_BOUNDARY = 7
    UNDETERMINED = 8
    BIASED = 9
    NO_SPECTRUM = 10
    UNSYMMETRIC_M = 11
    CROSSED_BOUNDS = 12
    MISSED_BOX = 13
    UNBOUNDED = 14
    NOT_ADJOINT = 15
    INCONSISTENT = 16
    ILL_CONDITIONED_FIT = 17
    NOT_SHORTEST = 18  # Only a stored solution has this.
    ILL_CONDITIONED = 19
    COARSE_A = 20
    COARSE_M = 21
    NONFINITE_FIT = 22
    GMRES_STALLED = 23
    BICGSTAB_FAILED = 24
    NO_FIXED_POINT = 25
    NO_ROOT = 26
    ILL_CONDITIONED_ROOT = 27
    MISREAD = 28


def explain(status: int, cause: int) -> str:
    """Why a solve ended as it did, and what to do about it."""
    return _CAUSES.get(Cause(cause), Status(status).message)


# Codes that only a loop sees. They are no `Status`, and are never returned.
RUNNING = -1
# The recurrence has done what it can. The recomputed residual decides what that means.
COMPLETED = -2
# The same, after steps that led away from an answer, or that went wrong.
STRAYED, DIVERGED = -3, -4

_UNSYMMETRIC = (
    "jcg.diagnostics.check_operator(A) tests that, and jcg.gmres and jcg.bicgstab take "
    "any square A."
)

_MESSAGES = {
    Status.CONVERGED: (
        "The recomputed residual meets the tolerance, or if none was given, shows that "
        "the error in x is small."
    ),
    Status.MAX_STEPS: (
        "The step limit was reached before the tolerance. Raise max_steps, pass a "
        "preconditioner M or loosen rtol. If the limit was ample, A is ill-conditioned "
        f"or not symmetric. {_UNSYMMETRIC}"
    ),
    Status.STAGNATED: (
        "The true residual stopped falling before it met the tolerance. Rounding "
        "allows about eps times the condition number: loosen rtol or use a wider "
        "dtype. If the residual is large, A may be singular or not symmetric. "
        f"{_UNSYMMETRIC}"
    ),
    Status.NEGATIVE_CURVATURE: (
        "A direction d with d'Ad <= 0 was found, so A is not positive definite. Check "
        "its sign, add a multiple of the identity, or use jcg.minres, which takes any "
        f"sign. It may also not be symmetric. {_UNSYMMETRIC}"
    ),
    Status.INDEFINITE_PRECONDITIONER: (
        "A residual r with r'Mr <= 0 was found, so M is not positive definite. M must "
        "be a symmetric positive definite approximation of the inverse of A. "
        "jcg.diagnostics.check_operator(M) tests that. If M is a stencil_multigrid, "
        "its reach may be too small."
    ),
    Status.NONFINITE: (
        "A NaN or an infinity went in, or a value overflowed. Check the inputs and "
        "what the operators return, and rescale the problem if it is extreme."
    ),
    Status.INFEASIBLE: (
        "No point was found that satisfies the constraints. Some rows of Bx = d "
        "contradict each other, or nearly so: remove or correct them."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step was found, even along the gradient. Rounding may hide the "
        "decrease, or the objective may be unbounded below or not smooth. Check the "
        "objective, rescale the unknowns or use a wider dtype. If you gave a "
        "tolerance, loosen it. If not, give atol if a small gradient will do."
    ),
    Status.TRUST_REGION_BOUNDARY: (
        "The step reached the edge of the trust region, so it does not solve Ax = b. "
        "This is a normal exit: enlarge the radius if the model proves accurate."
    ),
}

_CAUSES = {
    Cause.BUDGET: (
        "The fixed budget of steps was used, as was asked. This is no failure, and "
        "residual_norm says how far the solve got."
    ),
    Cause.ROUNDING: (
        "The residual is down to the level of rounding, which is above the tolerance: "
        "loosen rtol or use a wider dtype. Rounding allows about eps times the "
        "condition number."
    ),
    Cause.ILL_CONDITIONED: (
        "Rounding keeps x from being right, or from being shown to be: A is too "
        "ill-conditioned for this dtype, or is singular with b outside its range. "
        "solution.error estimates the relative error. Use a wider dtype, add a "
        "multiple of the identity to A, or give rtol if a small residual will do."
    ),
    Cause.COARSE_A: (
        "The products with A are rounded far more coarsely than the dtype of b. Look "
        "inside A for a cast to half precision, or for a product that names a low "
        "precision. If that is meant, give a looser rtol."
    ),
    Cause.COARSE_M: (
        "The products with M are rounded far more coarsely than the dtype of b, and "
        "this method needs an M that is linear. Raise the precision inside M, or use "
        'jcg.cg(..., variant="flexible").'
    ),
    Cause.DIVERGED: (
        "The iteration diverged or stalled, which it cannot do if A is symmetric (or "
        "Hermitian) and b is in its range. Look for a missing transpose or conj. If A "
        "is singular, take from b its part along the null space, such as its mean. "
        f"{_UNSYMMETRIC}"
    ),
    Cause.GMRES_STALLED: (
        "GMRES stalled, or was too slow for the step limit, as it can be when it "
        "restarts. Raise restart or max_steps, pass a preconditioner M, or try "
        "jcg.bicgstab. If A is singular, b may be outside its range."
    ),
    Cause.BICGSTAB_FAILED: (
        "BiCGStab diverged, or was too slow for the step limit. Pass a preconditioner "
        "M, raise max_steps, or use jcg.gmres, which cannot diverge. If A is "
        "singular, b may be outside its range."
    ),
    Cause.NO_FIXED_POINT: (
        "Neither plain nor extrapolated steps reached a fixed point. There may be none "
        "near x0, or fun may be far from a contraction, or rounded coarsely. Raise "
        "max_steps or rank, start nearer, or give fun(x) - x to jcg.root."
    ),
    Cause.NO_ROOT: (
        "Newton's steps did not reach a root. There may be none, or x may be near a "
        "local minimum of ‖fun‖, where the Jacobian is singular: start nearer. If "
        "linear_steps is large, pass a preconditioner M, raise restart or choose "
        "another solver. Both 'cg' and 'minres' need a symmetric Jacobian."
    ),
    Cause.ILL_CONDITIONED_ROOT: (
        "The residual is down to the rounding of fun, but that does not show x to be "
        "right: the Jacobian is too near to singular for this dtype, or the solution "
        "lies at infinity. solution.error estimates the relative error. Use a wider "
        "dtype, or give atol if a small residual will do."
    ),
    Cause.NOT_LINEAR: (
        "A is affine and not linear: A(0) is not zero. Move its constant part, such as "
        "boundary values, into b. jcg.diagnostics.check_operator(A) tests A."
    ),
    Cause.NOT_A_PROJECTION: (
        "The P of the Projector is not a linear orthogonal projection. It must be "
        "symmetric, with P P = P. A map that clips, such as relu, is not linear: "
        "for bounds, use jcg.Box(lower, upper)."
    ),
    Cause.INEXACT_PROJECTION: (
        "The constraint's factorisation does not fit its matrix. If the leaves of the "
        "constraint were updated, it is stale: make a new constraint from the new "
        "matrix. Otherwise the matrix is too ill-conditioned: pass it dense, or use a "
        "wider dtype."
    ),
    Cause.CURVED_TO_BOUNDARY: (
        "A direction with d'Ad <= 0 was followed to the edge of the trust region. This "
        "is a normal exit."
    ),
    Cause.UNDETERMINED: (
        "The objective has stopped falling, but a Newton step does not confirm that x "
        "is a minimiser. The problem may be too ill-conditioned for this dtype, or "
        "have its infimum at infinity. Rescale the unknowns, use a wider dtype, or "
        "give atol if a small gradient is all that you need."
    ),
    Cause.BIASED: (
        "The probes stopped so early that the log-determinant may be too high by more "
        "than its sampling error. Raise max_steps, or pass a better M."
    ),
    Cause.UNSYMMETRIC_M: (
        "The preconditioner M is not symmetric, or not linear, and this method needs "
        'it to be both. Use jcg.cg(..., variant="flexible"), or make M symmetric.'
    ),
    Cause.MISREAD: (
        "A is not the stencil that stencil_multigrid read from it, so M may be poor or "
        "indefinite. Raise its reach to the distance of the furthest neighbour, and "
        "give like the shape of the grid if it is flat. No reach will do if A is "
        "affine, or has a term such as a mean over the grid."
    ),
    Cause.CROSSED_BOUNDS: (
        "Some unknown has no value within its bounds: its lower bound is above its "
        "upper bound, or is +inf, or its upper bound is -inf."
    ),
    Cause.MISSED_BOX: (
        "No point within the bounds was found to meet the equalities. Widen the "
        "bounds, or correct B x = d."
    ),
    Cause.UNBOUNDED: (
        "The objective has no minimum: it falls for ever along a direction that A does "
        "not curve and no bound stops. Add bounds, or a multiple of the identity to A."
    ),
    Cause.NOT_ADJOINT: (
        "A is not linear, or the adjoint that was given is not its conjugate "
        "transpose: ⟨A u, v⟩ differs from ⟨u, A'v⟩. If A is affine, move its constant "
        "part into b. Otherwise look for a missing conj, flip or scale factor."
    ),
    Cause.INCONSISTENT: (
        "The system is inconsistent: A is singular to this precision, and b is not in "
        "its range. x has about the least residual that there is. For the "
        "solution of least norm, use jcg.least_squares. If A is only badly scaled, "
        "pass M."
    ),
    Cause.ILL_CONDITIONED_FIT: (
        "The fit is too ill-conditioned for this dtype, tolerance or step limit. "
        "Centre and scale the columns of A, or add damping. Otherwise use a wider "
        "dtype, pass a preconditioner M, raise max_steps or give a looser rtol."
    ),
    Cause.NONFINITE_FIT: (
        "A NaN or an infinity went in, or a value overflowed. Check the inputs and "
        "what A returns. A fit squares the entries of A, so if they are beyond about "
        "1e±15 in float32, divide A and b by their size and the damping by its square."
    ),
    Cause.NOT_SHORTEST: (
        "x fits the data, but may not be the solution of least norm, because columns "
        "of A that depend on each other differ too much in length for this dtype. "
        "Scale the columns or drop the redundant ones, or use a wider dtype."
    ),
    Cause.NO_SPECTRUM: (
        "The lower end of the spectrum was not found, so A is singular or too "
        "ill-conditioned for its dtype and the step limit. Add a multiple of the "
        "identity, such as the noise of a kernel, use a wider dtype or raise max_steps."
    ),
}


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first (condition, status) pair that holds, else `RUNNING`."""
    return _first(cases, RUNNING)


def first_cause(*cases: tuple[Any, Any]) -> Array:
    """The cause of the first (condition, cause) pair that holds, else `UNKNOWN`."""
    return _first(cases, Cause.UNKNOWN)


def _first(cases: tuple[tuple[Any, Any], ...], otherwise: int) -> Array:
    result: Any = np.int32(otherwise)
    for condition, code in reversed(cases):
        code = as_scalar(code, "int32")
        if isinstance(condition, bool | np.bool_):
            result = code if condition else result
        else:
            result = jnp.where(condition, code, result)
    return jnp.asarray(result)
