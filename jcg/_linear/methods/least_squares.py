"""Linear least squares."""

import dataclasses
from typing import Any, Unpack

from jax import Array
from jax.typing import ArrayLike

from jcg._core.arguments import as_scalar, check_tolerance
from jcg._core.differentiation.policy import run
from jcg._core.operators.kinds import (
    SelfAdjoint,
    definite,
    for_solve,
    has_entries,
    is_matrix,
    packed,
    unboxed,
)
from jcg._core.operators.rectangular import column_lengths, stage_pair, unknown_for
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator
from jcg._core.results.solution import Solution
from jcg._core.results.stopping import may_hold
from jcg._core.tracing.placement import agreed, is_traced, varying_axes
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.fits.derivative import fit_for_values, fit_implicitly, fit_unrolled
from jcg._linear.fits.equilibration import equilibrated
from jcg._linear.fits.normal import Normal
from jcg._linear.fits.system import NormalSystem
from jcg._linear.methods.cgls import CGLS
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.system import Problem

# The default limit on the steps for each unknown. They grow with κ, and not with √κ.
_EFFORT = 200


class LeastSquaresSolution(Solution):
    """The `Solution` of `least_squares`. Its `residual_norm` is ‖A'r - damping·x‖₂.

    Attributes:
        misfit: ‖r‖₂, where r = b - A x. Like `residual_norm`, it has no derivative.
    """

    misfit: Array


@shares_options
def least_squares(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    damping: ArrayLike = 0.0,
    like: Any = None,
    adjoint: Any = None,
    **options: Unpack[Options],
) -> LeastSquaresSolution:
    """Minimise ‖A x - b‖² + damping·‖x‖², for an A of any shape and rank.

    If many x do that, it gives the one nearest to x0, and so by default the one of
    least norm. With a preconditioner, nearness is measured by (x - x0)'M⁻¹(x - x0).

    With a tolerance, and r = b - A x recomputed, the solve has converged when
    ‖A'r - damping·x‖₂ ≤ max(rtol·‖A'b‖₂, atol), or when (‖r‖² + damping·‖x‖²)^½ ≤
    rtol·‖b‖₂. With none, it goes on until x solves a problem within about 1e-6 of this
    one in float32, or 1e-10 in float64, and is judged by its `error` as `cg` is. A step
    costs one product each with A, A' and M.

    `x` is differentiable in A, b and the damping, usually by one or two more solves. A
    fixed budget of steps regularises an ill-posed problem, and `Unrolled()` trains
    through it. The other keywords are those of `cg`, except that `max_steps` defaults
    to 200 times the number of unknowns.

    Args:
        A: A dense or sparse matrix, or a linear function from pytrees like x to pytrees
            like b. A function need only be linear over the reals.
        b: The data, real or complex.
        x0: A first guess.
        damping: A scalar that is zero or positive.
        like: An example of x, needed if A is a function and x is not like b or x0. Give
            a real one to fit a real x to complex data.
        adjoint: The conjugate transpose of a function that JAX cannot transpose.
        M: An approximate inverse of A'A + damping·I. If there is none, the solver
            evens out the columns of A, so far as that leaves the answer as it is.

    Returns:
        A `LeastSquaresSolution` with one of the statuses of `cg`. It is `STAGNATED` if
        A is seen not to be linear, or `adjoint` not to be its adjoint.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> solution = jcg.least_squares(A, jnp.array([1.0, 4.0, 4.0]))
        >>> print(solution.x, f"{solution.misfit:.3f}")
        [1.5 1.5] 1.225

    Reference:
        Paige and Saunders, LSQR: an algorithm for sparse linear equations and sparse
        least squares, ACM Trans. Math. Softw. 8 (1982), 43-71.
    """
    check_tolerance(damping, "damping")
    if not (adjoint is None or callable(adjoint)):
        raise TypeError(f"adjoint must be a function; got {type(adjoint).__name__}.")
    A, M = unboxed(A), for_solve(definite(options["M"]), "M")
    if is_sparse(A) and not has_traced_pattern(A):
        A = sparse_operator(A)
    unknown, others = unknown_for(A, b, x0, like), (b, damping, options)

    def staged(others: Any) -> tuple[Request, Any, Any, Vector]:
        # The request is for the space of x. Its own A and M go unused.
        request = Request.of(
            "jcg.least_squares",
            lambda v: v,
            unknown,
            x0,
            options | Options(M=None),
            others=others,
            effort=_EFFORT,
            stored=8,
        )
        return request, *stage_pair(A, adjoint, b, request.space, request.b)

    request, forward, backward, data = staged(others)
    if varying_axes(data) - varying_axes(request.b):
        request, forward, backward, data = staged((others, data))
    space, start, axis = request.space, request.x0, request.settings.axis
    weight = as_scalar(damping, space.real_dtype) if may_hold(damping) else None
    M = None if M is None else stage(packed(M, "M", space), request.b)
    normal, M = _with_columns(A, Normal(forward, backward, weight), M, data, request)
    if start is not None:  # If b is zero, then so is a solution that is unique.
        is_zero = (normal.has_full_rank | normal.is_damped) & vec.is_zero(data, axis)
        start = vec.scale(~is_zero | request.rules.primal.fixed, start)
    doubts_M = not isinstance(options["M"], SelfAdjoint | None)
    settings = dataclasses.replace(
        request.settings, linear=has_entries(A), doubts_M=doubts_M
    )
    problem = Problem(NormalSystem(normal, M, CGLS(), settings), data, start)
    solver = fit_implicitly if is_traced((problem, request.rules)) else fit_for_values
    solver = solver if settings.unrolled is None else fit_unrolled
    (x, _), outcome = run(solver, request.policy, problem, request.rules, axis)
    misfit = agreed(outcome.extras.misfit, axis)
    return request.solution(LeastSquaresSolution, x, outcome, misfit)


@usual_promotion()
def _with_columns(
    A: Any, normal: Normal, M: Staged | None, b: Vector, request: Request
) -> tuple[Normal, Staged | None]:
    """What the columns of A add to `normal`, and the M that evens them out."""
    rules, settings, like = request.rules, request.settings, request.b
    stopping = rules.primal
    is_judged = stopping.aim is not None or rules.after_success.aim is not None
    # Where the steps themselves are the answer, they must be those that were asked for.
    is_scaled = not may_hold(stopping.fixed) and settings.unrolled is None
    is_scaled &= M is None and settings.axis is None and not normal.is_wide
    is_scaled &= is_matrix(A) or stopping.aim is not None
    if not (is_scaled or is_judged):
        return normal, M
    lengths = column_lengths(A, request.space, like) if is_matrix(A) else None
    # If b is zero, the rank alone decides whether x0 is to be dropped.
    insists = is_scaled and request.x0 is not None and vec.is_zero(b)
    rule = stopping if is_scaled else None
    normal, weights = equilibrated(
        normal, lengths, vec.zeros_like(b), rule, insists, is_judged, settings.axis
    )
    if weights is None:
        return normal, M
    return normal, stage(lambda s: vec.multiply(weights, s), like)
