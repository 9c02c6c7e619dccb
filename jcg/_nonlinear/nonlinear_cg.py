"""Nonlinear conjugate gradients."""

from collections.abc import Callable, Collection, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcg._constraints.binding import Constraint
from jcg._constraints.box import Box, check_constraint
from jcg._core.arguments import as_count, check_function
from jcg._core.differentiation.modes import Implicit, Unrolled, refuse_unrolled
from jcg._core.differentiation.policy import Policy, run
from jcg._core.differentiation.rules import Rules
from jcg._core.operators.kinds import packed
from jcg._core.results.failure import OnFailure
from jcg._core.results.progress import Progress, check_progress
from jcg._core.results.solution import Solution, with_error
from jcg._core.results.stopping import MOST_RECORDED, Stopping, static_steps
from jcg._core.room import check_room
from jcg._core.tracing.placement import check_axis, is_traced, vary, varying_axes
from jcg._core.tracing.staging import stage
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg._nonlinear.beta import Beta, RestartRule, Rule
from jcg._nonlinear.derivative import minimise
from jcg._nonlinear.descent import Scheme
from jcg._nonlinear.line_search import Kind, LineSearch
from jcg._nonlinear.objective import stage_objective
from jcg._nonlinear.problem import Minimisation, MinimisationSettings


class NonlinearSolution(Solution):
    """The `Solution` of `nonlinear_cg`, whose `residual_norm` is ‖∇f(x)‖∞.

    Attributes:
        evaluations: The number of calls of the objective.
        hessian_products: The products with its Hessian that checked the answer.
        tolerance: The bound on `residual_norm` that `converged` refers to. With no
            tolerance given, it is what the error that is allowed in x could cause, or
            zero if the solve did not converge.
        value: The objective at `x`.
        aux: The objective's second result at `x`, with `has_aux`.
        multipliers: With a constraint, as for `projected_cg`: ∇f + Bᴴ λ = 0.
        active, bound_multipliers: With a `Box`, as for `projected_cg`.
    """

    evaluations: Array
    tolerance: Array
    value: Array
    aux: Any
    multipliers: Any
    hessian_products: Array = eqx.field(kw_only=True, default=np.int32(0))
    active: Any = eqx.field(kw_only=True, default=None)
    bound_multipliers: Any = eqx.field(kw_only=True, default=None)


def nonlinear_cg(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    beta: Beta | Rule = "hager_zhang",
    line_search: Kind | LineSearch = "approximate_wolfe",
    restart: RestartRule | Collection[RestartRule] | None = ("periodic", "powell"),
    M: Any = None,
    rank: int | None = 12,
    constraint: Constraint | Box | None = None,
    has_aux: bool = False,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    max_evaluations: ArrayLike | None = None,
    history: bool = False,
    derivative: Implicit | Unrolled = Implicit(),
    on_failure: OnFailure = "status",
    progress: Progress | None = None,
    axis_name: Hashable | None = None,
) -> NonlinearSolution:
    """Find a local minimum of a smooth function.

    With no tolerance given, the solve has converged when a Newton step shows that each
    unknown is at a minimiser: to about 4e-6 of its size in float32 and 1e-12 in
    float64, or as near as rounding allows if that is within ∛eps. With a tolerance, it
    has when ‖∇f(x)‖∞ ≤ max(rtol·‖∇f(x0)‖∞, atol). The gradient is projected if there is
    a constraint. A step costs one or two evaluations of f with its gradient, and the
    solve stores about 4·rank + 30 vectors. `error` comes from the Newton step, or with
    a tolerance, more roughly, from the curvature along the last steps.

    `x`, `value`, `aux` and `multipliers` are differentiable in `args`, in all that
    `fun` captures and in the constraint, by one CG solve with the Hessian, which must
    be positive definite at `x`, except along null directions that the result does not
    depend on. Keywords not listed here are those of `cg`.

    Args:
        fun: The objective, `fun(x, *args)`, a real scalar.
        x0: The start: a pytree of real or complex arrays, such as an equinox model.
        args: Further arguments of `fun`, as a tuple.
        beta: "hager_zhang", "hestenes_stiefel", "polak_ribiere", "polak_ribiere_plus",
            "dai_yuan", "fletcher_reeves", or a function of `InnerProducts`.
        line_search: "approximate_wolfe", "strong_wolfe", "wolfe", "armijo", or a
            `LineSearch`. Only the first works once differences in f are rounding.
        restart: When to drop the old direction, one or several of: "periodic", every n
            steps; "powell", when successive gradients are far from orthogonal;
            "descent", when the slope is far from that of the gradient. A direction
            that is not downhill is always dropped. A restart keeps the memory.
        M: An approximate inverse of the Hessian, in any form that `cg` takes.
        rank: The number of recent steps that improve the preconditioner. None for the
            memoryless method, which needs least memory and more evaluations.
        constraint: An `Equality`, a `Subspace`, a `Projector` or a `Box` to stay
            within. `fun` is never evaluated outside a box.
        has_aux: Whether `fun` returns a pair, (value, aux).
        rtol: √eps if only `atol` is given.
        atol: Zero if only `rtol` is given.
        max_steps: By default 10,000, or ten times the number of unknowns if more.
        max_evaluations: A limit on the calls of `fun`. Reaching it gives `MAX_STEPS`.
        axis_name: As for `cg`. `fun` must then return the global value, by `lax.psum`.
        derivative: `Implicit(...)`. `Unrolled()` is refused, since a line search is
            not a smooth function of the problem.

    Returns:
        A `NonlinearSolution` whose status is `CONVERGED`, `MAX_STEPS`, `STAGNATED`,
        `LINE_SEARCH_FAILED`, `INDEFINITE_PRECONDITIONER`, `INFEASIBLE` or `NONFINITE`.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> def valley(p, a):
        ...     return 50 * (p[1] - p[0] ** 2) ** 2 + (a - p[0]) ** 2
        >>> solution = jcg.nonlinear_cg(valley, jnp.array([-1.0, 2.0]), (2.0,))
        >>> print(solution.x.round(1), solution.converged)
        [2. 4.] True

    Reference:
        Hager and Zhang, A new conjugate gradient method with guaranteed descent and an
        efficient line search, SIAM J. Optim. 16 (2005), 170-192.
    """
    policy = Policy.of("jcg.nonlinear_cg", on_failure, derivative)
    _check(fun, args, max_evaluations, derivative)
    scheme = Scheme.of(beta, line_search, restart, rank, axis_name)
    if constraint is not None:
        check_constraint(constraint)
        x0 = constraint.promote(x0)
    space = Space.of(x0, "x0")
    others = args, M, constraint, rtol, atol, max_steps, max_evaluations
    start = vary(space.pack(x0, "x0"), varying_axes((x0, others)))
    if scheme.rank is not None:
        check_room("rank", scheme.rank, start, vectors=4 * scheme.rank)
    objective, passengers = stage_objective(
        lambda x: fun(x, *args), space, start, has_aux
    )
    if objective.varying_axes - varying_axes(start):
        start = vary(start, objective.varying_axes)
        objective, _ = stage_objective(lambda x: fun(x, *args), space, start, has_aux)
    M = None if M is None else stage(packed(M, "M", space), start)
    data: Vector = []
    affine = region = multipliers = None
    if isinstance(constraint, Box):
        region, M, multipliers = constraint.bind(space, start, M, axis_name)
    elif constraint is not None:
        affine, data, M, multipliers = constraint.bind(space, start, M, axis_name)

    unknowns = space.size * check_axis(axis_name)
    default_steps = jax.core.max_dim(10_000, 10 * unknowns)
    if history:
        default_steps = min(default_steps, MOST_RECORDED)
    stopping = Stopping.of(
        space, rtol, 0 if atol is None else atol, max_steps, default_steps
    )
    settings = MinimisationSettings(
        scheme,
        space.dtypes,
        space.eps,
        automatic=rtol is None and atol is None,
        history=static_steps(stopping, "history", start) if history else None,
        progress=check_progress(progress),
    )
    limit = as_count(
        2**31 if max_evaluations is None else max_evaluations, "max_evaluations"
    )
    within = affine, data, region
    if not is_traced((objective, start, M, within, limit, stopping, derivative)):
        M = M and M.for_values_only()
        objective = objective if settings.automatic else objective.for_values_only()
    problem = Minimisation(objective, M, *within, limit, settings)
    rules = Rules.of(stopping, derivative, space, unknowns, rtol, any_sign=False)
    answer, (status, steps, norm, cause, extras, error) = run(
        minimise, policy, (problem, start), rules, axis_name
    )
    return NonlinearSolution(
        space.unpack(answer.x),
        status,
        steps,
        norm,
        history=extras.history,
        evaluations=extras.evaluations,
        tolerance=extras.tolerance,
        value=answer.value,
        aux=eqx.combine(answer.aux, passengers),
        multipliers=multipliers and multipliers(answer.dual),
        hessian_products=extras.products,
        _cause=with_error(cause, error),
        **({} if region is None else region.report(space, answer.x, answer.force)),
    )


def _check(fun: Any, args: Any, max_evaluations: Any, derivative: Any) -> None:
    refuse_unrolled(derivative, "nonlinear_cg", "a line search is not smooth")
    check_function(fun, args)
    known = max_evaluations is not None and not is_traced(max_evaluations)
    if known and as_count(max_evaluations, "max_evaluations") == 0:
        raise ValueError("max_evaluations must be at least 1, for the start; got 0.")
