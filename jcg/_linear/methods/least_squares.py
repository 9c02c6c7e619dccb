"""Least squares by CGLS: CG on the normal equations, which are never formed.

The recurrence keeps r = b - F x, and takes F'r from it afresh at each step. That keeps
the accuracy that F'F would lose. It also knows ‖r‖ and about ‖F‖, and so can stop as
LSQR does, when x solves a problem that is near the one given.
"""

import dataclasses
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jcg._core.arguments import as_scalar, check_tolerance
from jcg._core.batching.members import anywhere
from jcg._core.differentiation.policy import run
from jcg._core.operators.kinds import (
    SelfAdjoint,
    for_solve,
    has_entries,
    packed,
    unboxed,
)
from jcg._core.operators.rectangular import stage_pair, unknown_for
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator
from jcg._core.recurrence import Course, Move, Operators, quotient
from jcg._core.results.solution import Solution
from jcg._core.results.status import COMPLETED, RUNNING, Status, first_status
from jcg._core.results.stopping import is_default, may_hold
from jcg._core.tracing.placement import agreed, varying_axes
from jcg._core.tracing.staging import stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Opening, Traits
from jcg._linear.options import Options, shares_options
from jcg._linear.rectangular.columns import heed_columns
from jcg._linear.rectangular.derivative import fit_implicitly, fit_unrolled
from jcg._linear.rectangular.fit import Fit, Notes, Plan
from jcg._linear.rectangular.pair import NULL, Pair
from jcg._linear.request import Request
from jcg._linear.stalls import IMPROVEMENT

# The default limit on the steps for each unknown. They grow with κ, and not with √κ.
_EFFORT = 200
# Short columns are hidden if their error is this many times the aim.
_HIDDEN = 16
# Steps that heed them may leave the solution of least norm by this fraction of x.
_STRAY = 1e-2
# The misfit falls slowly, so it is taken below a tolerance by more than it may drift.
_MARGIN = 0.8
# With no null space for x to drift along, a fit goes this much further past its aim.
_DEEPER = 16
# Added to a damping whose root is to be differentiated.
_TRACE = np.float32(1e-34)


class LeastSquaresSolution(Solution):
    """The `Solution` of `least_squares`. Its `residual_norm` is ‖A'r - damping·x‖₂.

    Attributes:
        misfit: ‖r‖₂, where r = b - A x. Like `residual_norm`, it has no derivative.
    """

    misfit: Array


class _Kept(NamedTuple):
    """What outlasts a cycle.

    Attributes:
        dual: M⁻¹ times all the corrections so far, if the user gave M.
        aside: The sum of the steps that were scaled, if the columns are known.
        highest, trace: Lower bounds on the squares of two norms of F, weighted by M.
        typical: ‖F'v‖² / ‖v‖² for a v of random signs, weighted alike. F'r is rounded
            in proportion to it, so it is the measure of how far a fit can be taken.
        error: The square of the least change in F or b that x is known to solve for.
    """

    dual: Any
    aside: Any
    highest: Array
    trace: Array
    typical: Array
    error: Array
    is_first: Array


class _Aims(NamedTuple):
    """What is fixed for a cycle, whose vectors are multiples of `unit`.

    Attributes:
        size, enough: b'W b, and the misfit at which b counts as fitted.
        error: The relative change in F that x is to be exact for.
    """

    unit: Array
    size: Array
    enough: Array
    error: Array


class _State(NamedTuple):
    """The recurrence, with s = F'W r and z = M s.

    Attributes:
        p: M⁻¹ d, or None.
        ss, rho, misfit: s's, s'z and r'W r.
        length: d'M⁻¹d / rho.
        scaled: The `scaled_slope` of F, or zero if its columns are not known.
        is_scaled: Whether the lengths of the columns have taken the place of M.
    """

    x: Vector
    r: Vector
    d: Vector
    p: Any
    ss: Array
    rho: Array
    misfit: Array
    length: Array
    scaled: Array
    is_scaled: Array
    aims: _Aims
    kept: _Kept


class CGLS(Method):
    """For an A that is a `Normal`."""

    @property
    def traits(self) -> Traits:
        return Traits(keeps_guess=True, only_improves=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, _Kept]:
        normal: Any = operators.A
        zero = jnp.zeros((), vec.real_dtype(like))
        pair, none = normal.fit.pair, vec.zeros_like(normal.pull(like))
        dual = none if operators.M and not pair.scaling else None
        aside = none if pair.columns and not pair.is_flipped else None
        norms = zero, zero, _typical(operators)
        return self, _Kept(dual, aside, *norms, 1 + zero, jnp.bool_(True))

    def start(self, operators: Operators, opening: Opening) -> _State:
        normal: Any = operators.A
        (_, M, axis, _), (s, ss, x, unit, kept) = operators, opening
        fit, stopping, eps = normal.fit, normal.stopping, jnp.finfo(ss.dtype).eps
        is_cold = kept.is_first & (fit.x0 is None)
        r = lax.cond(
            anywhere(~is_cold),
            lambda: vec.subtract(fit.b, fit.pair.forward(x)),
            lambda: fit.b,
        )
        r, b, z = (
            vec.divide(r, unit),
            vec.divide(fit.reference(axis), unit),
            M(s) if M else s,
        )
        pairs = [(r, normal.weigh(r)), (b, normal.weigh(b))]
        misfit, size = lax.stop_gradient(vec.dots(pairs, axis))
        aim = stopping.rtol if stopping.aim is None else stopping.aim
        enough = jnp.where(stopping.aims, aim, _MARGIN * aim) ** 2 * size
        # A guess is improved, so that a sequence of small changes does not freeze.
        improved = jnp.minimum(enough, misfit / IMPROVEMENT**2)
        enough = jnp.where(stopping.aims & kept.is_first, improved, enough)
        enough = jnp.maximum(enough, (eps / 4) ** 2 * size)
        # Only the first cycle has more to go on than the recomputed residual.
        aim = jnp.where(fit.pair.has_full_rank, aim / _DEEPER, aim)
        aim = jnp.where(stopping.aims & kept.is_first, aim, vec.INFINITY)
        rho, zero = vec.dot(s, z, axis) if M else ss, vec.zeros_like(s)
        scaled = (
            fit.pair.scaled_slope(s, normal.weigh(r))
            if fit.pair.columns
            else 0 * misfit
        )
        numbers = ss, rho, misfit, jnp.ones_like(ss), scaled, jnp.bool_(False)
        aims = _Aims(unit, size, enough, aim)
        kept = kept._replace(is_first=jnp.bool_(False))
        return _State(zero, r, z, kept.dual and s, *numbers, aims, kept)

    def step(
        self, operators: Operators, state: _State, course: Course
    ) -> tuple[_State, Move]:
        normal: Any = operators.A
        (_, M, axis, _), pair, kept = operators, normal.fit.pair, state.kept
        Fd, eps = pair.forward(state.d), jnp.finfo(state.ss.dtype).eps
        curvature = vec.dot(Fd, normal.weigh(Fd), axis)
        gain = lax.stop_gradient(curvature / state.rho)
        is_noise: Any = False
        if normal.stopping.aim is not None:
            # These are the same number, unless s is mostly the rounding of F'r.
            slope = vec.dot(normal.weigh(state.r), Fd, axis)
            is_noise = _is_low(state) & (abs(slope - state.rho) > state.rho / 2)
        status = first_status(
            (~course.is_running, course.status),
            (~jnp.isfinite(state.rho + curvature), Status.NONFINITE),
            (state.rho <= 0, Status.INDEFINITE_PRECONDITIONER),
            (gain <= (NULL * eps) ** 2 * kept.highest * state.length, COMPLETED),
            (is_noise, COMPLETED),
        )
        taken = status == RUNNING
        alpha = quotient(state.rho, curvature, taken)
        x, r = vec.add(state.x, alpha, state.d), vec.add(state.r, -alpha, Fd)
        s = pair.backward(Wr := normal.weigh(r))
        ss, misfit = vec.dot(s, s, axis), lax.stop_gradient(vec.dot(r, Wr, axis))
        stride = alpha * state.aims.unit
        kept = kept._replace(
            dual=kept.dual and vec.add(kept.dual, stride, state.p),
            aside=kept.aside and vec.add(kept.aside, state.is_scaled * stride, state.d),
            highest=jnp.where(taken, jnp.maximum(kept.highest, gain), kept.highest),
            trace=kept.trace + jnp.where(taken, gain, 0),
        )
        ss, misfit = vec.where(taken, (ss, misfit), (state.ss, state.misfit))
        new = state._replace(x=x, r=r, ss=ss, misfit=misfit, kept=kept)

        z = M(s) if M else s
        if pair.columns is not None:
            new, z = _heeding_columns(pair, new, (s, z, Wr), taken)
        rho = jnp.where(taken, ss if z is s else vec.dot(s, z, axis), state.rho)
        beta = quotient(rho, state.rho, taken & (new.is_scaled == state.is_scaled))
        d, p = vec.add(z, beta, state.d), state.p and vec.add(s, beta, state.p)
        length = 1 + lax.stop_gradient(beta) * state.length
        return new._replace(d=d, p=p, rho=rho, length=length), Move(status, taken)

    def read(self, state: _State) -> Iterate:
        kept, aims, slope = state.kept, state.aims, _slope(state)
        # The squares of the two backward errors of Paige and Saunders: in F and in b.
        in_F, in_b = slope / kept.highest, state.misfit / aims.size
        error = jnp.fmin(kept.error, jnp.fmin(jnp.maximum(in_F, state.scaled), in_b))
        is_short = slope / jnp.fmin(kept.highest, kept.typical) > aims.error**2
        is_done = (_is_low(state) & ~is_short) | (state.misfit <= aims.enough)
        kept = kept._replace(error=error)
        return Iterate(state.x, state.ss, None, kept, is_short, is_done)

    def finish(
        self, operators: Operators, kept: _Kept, x: Vector, is_sound: Array
    ) -> Notes:
        normal: Any = operators.A
        has_strayed = jnp.bool_(False)
        if kept.aside is not None:
            stray = vec.norm(normal.fit.pair.undamped_part(kept.aside))
            has_strayed = stray > _STRAY * vec.norm(x)
        return Notes(kept.dual, jnp.sqrt(kept.error), has_strayed)


def _slope(state: _State) -> Array:
    """‖F'r‖² / ‖r‖², weighted by M and W."""
    return abs(lax.stop_gradient(state.rho)) / state.misfit


def _is_low(state: _State) -> Array:
    """Whether rounding could account for the slope."""
    kept, eps = state.kept, jnp.finfo(state.ss.dtype).eps
    return _slope(state) <= eps**2 * jnp.maximum(kept.trace / 4, 16 * kept.highest)


def _typical(operators: Operators) -> Array:
    normal: Any = lax.stop_gradient(operators.A)
    (_, M, axis, _), b = operators, normal.fit.b
    if normal.stopping.aim is None:
        return jnp.full((), jnp.inf, vec.real_dtype(b))
    v = vec.scrambled(vec.normalise(b, axis)[0])
    s = normal.pull(v)
    slope, size = vec.dots([(s, M(s) if M else s), (v, normal.weigh(v))], axis)
    return lax.stop_gradient(slope / size)


def _heeding_columns(
    pair: Pair, state: _State, vectors: tuple[Vector, ...], taken: Array
) -> tuple[_State, Vector]:
    """The state with its `scaled` slope, and what stands for z, given s, z and W r.

    Dependent columns cannot be scaled from the start, and the rounding of long ones
    then hides short ones. If those are still far from fitted once the rest are, all are
    given one length for the last steps. These may add a null vector to x.
    """
    assert pair.columns is not None
    (s, z, Wr), kept, error = vectors, state.kept, state.aims.error
    state = state._replace(scaled=pair.scaled_slope(s, Wr))
    if pair.is_flipped:
        return state, z
    is_due = taken & ~state.is_scaled & (state.scaled > (_HIDDEN * error) ** 2)
    is_due &= vec.dot(s, z) <= error**2 * kept.highest * state.misfit
    norms = {name: getattr(kept, name) for name in ("highest", "trace", "typical")}
    kept = kept._replace(**{k: jnp.where(is_due, 1, v) for k, v in norms.items()})
    state = state._replace(is_scaled=state.is_scaled | is_due, kept=kept)
    evenly = [part / c / c for part, c in zip(s, pair.columns, strict=True)]
    return state, vec.where(state.is_scaled, evenly, z)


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

    With r = b - A x recomputed, the solve has converged when ‖A'r - damping·x‖₂ ≤
    max(rtol·‖A'b‖₂, atol), or when (‖r‖² + damping·‖x‖²)^½ ≤ rtol·‖b‖₂. With no
    tolerance it goes on until x solves a problem within about 1e-6 of this one in
    float32, or 1e-10 in float64, and the first residual also passes if it is no more
    than rounding. A step costs one product each with A, A' and M.

    `x` is differentiable in A, b and the damping, by one to three more solves. A fixed
    budget of steps regularises an ill-posed problem, and `Unrolled()` trains through
    it. The other keywords are those of `cg`, except that `max_steps` defaults to 200
    times the number of unknowns.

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
    A, M = unboxed(A), for_solve(options["M"], "M")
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
    if weight is not None and request.settings.unrolled is not None:
        weight += _TRACE
    pair = Pair(forward, backward, weight)
    M = None if M is None else stage(packed(M, "M", space), request.b)
    data = pair.data(data, request.b)
    if M is None and axis is None:
        pair, M = heed_columns(A, pair, data, request, is_default(options["rtol"]))
    if start is not None:  # If b is zero, then so is a solution that is unique.
        is_unique = pair.has_full_rank | (weight is not None and weight > 0)
        is_zero = is_unique & vec.is_zero(data, axis)
        start = vec.scale(~is_zero | request.rules.primal.fixed, start)
    fit = Fit(pair, None, M, data, start)
    doubts_M = not isinstance(options["M"], SelfAdjoint | None)
    settings = dataclasses.replace(
        request.settings, linear=has_entries(A), doubts_M=doubts_M
    )
    solver = fit_implicitly if settings.unrolled is None else fit_unrolled
    problem = Plan(CGLS(), settings), fit
    (x, _), outcome = run(solver, request.policy, problem, request.rules, axis)
    misfit = agreed(outcome.extras.misfit, axis)
    return request.solution(LeastSquaresSolution, x, outcome, misfit)
