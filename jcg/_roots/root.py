"""Roots, by the Newton-Krylov method."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Literal

from jax.typing import ArrayLike

from jcg._core.arguments import as_count, check_choice
from jcg._core.differentiation.modes import Implicit
from jcg._core.differentiation.rules import Rules
from jcg._core.operators.kinds import as_function, definite, for_solve
from jcg._core.results.failure import OnFailure
from jcg._core.results.progress import Progress
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import is_symbolic, is_traced
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Method
from jcg._linear.methods.bicgstab import Bicgstab
from jcg._linear.methods.cg import Standard
from jcg._linear.methods.gmres import EFFORT, gmres_for
from jcg._linear.methods.minres import Minres
from jcg._linear.options import DEFAULTS, Options
from jcg._linear.request import Request
from jcg._roots.derivative import find_root
from jcg._roots.equation import Equation, RootSolution
from jcg._roots.newton_step import Root

LinearSolver = Literal["gmres", "bicgstab", "cg", "minres"]
_DEFAULT_STEPS = 1000


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    solver: LinearSolver = "gmres",
    restart: int | None = None,
    M: Any = None,
    M_at: Callable[[Any], Any] | None = None,
    has_aux: bool = False,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    history: bool | Literal["iterates"] = False,
    derivative: Implicit = Implicit(),
    on_failure: OnFailure = "status",
    progress: Progress | None = None,
    axis_name: Hashable | None = None,
) -> RootSolution:
    """Solve fun(x, *args) = 0 by Newton's method, with no Jacobian formed.

    Each step solves with the Jacobian by its products, loosely while far from a root,
    and then searches along the result for a lower ‖fun‖₂. From a poor start it can end
    at a local minimum of that norm, which is reported as a failure.

    With no tolerance, the solve has converged if `error`, the estimate of the relative
    error in x, is at most ∛eps, or at most 1e-2 once the residual is only rounding. It
    aims for far less. With a tolerance, it has converged when
    ‖fun(x)‖₂ ≤ max(rtol·‖fun(x0)‖₂, atol).

    `x` and `aux` are differentiable in `args` and in all that `fun` captures, by one
    more linear solve. If x is free to move in some direction, what is differentiated
    must not depend on that. Keywords not listed here are those of `cg`.

    Args:
        fun: It returns a pytree with the structure and shapes of its first argument.
        x0: The start: a pytree of real or complex arrays.
        args: Further arguments of `fun`, as a tuple.
        solver: "gmres" or "bicgstab". If the Jacobian is symmetric, "minres" is
            quicker, and so is "cg" if it is also definite, of either sign.
        restart: That of `gmres`.
        M: An approximate inverse of the Jacobian, in any form that the solver takes.
            For "minres" it must be positive definite.
        M_at: In place of M, a function that makes one from x at each step.
        has_aux: Whether `fun` returns a pair, (result, aux).
        max_steps: The limit on Newton steps, by default 1,000.
        derivative: `Implicit(...)`, whose `max_steps` counts the steps of the linear
            solver. `Unrolled()` is refused.

    Returns:
        A `RootSolution` whose status is `CONVERGED`, `MAX_STEPS`, `STAGNATED`,
        `LINE_SEARCH_FAILED`, `INDEFINITE_PRECONDITIONER` or `NONFINITE`.

    Examples:
        >>> import jax, jcg
        >>> def cube_root(a):
        ...     return jcg.root(lambda x: x**3 - a, 1.0).x
        >>> print(cube_root(8.0).round(4), (12 * jax.grad(cube_root)(8.0)).round(4))
        2.0 1.0

    Reference:
        Eisenstat and Walker, Choosing the forcing terms in an inexact Newton method,
        SIAM J. Sci. Comput. 17 (1996), 16-32.
    """
    options = DEFAULTS | {
        "M": M,
        "rtol": rtol,
        "atol": atol,
        "max_steps": max_steps,
        "history": history,
        "derivative": derivative,
        "on_failure": on_failure,
        "progress": progress,
        "axis_name": axis_name,
    }
    equation = Equation.of("jcg.root", fun, x0, args, has_aux, options, _DEFAULT_STEPS)
    request = equation.request
    method = _method(solver, restart, request)
    maker = _maker(M, M_at, method, request)
    limit = as_count(EFFORT * request.unknowns, "max_steps")
    is_scaled = maker is None and not is_symbolic(request.b)
    is_scaled = is_scaled and (method.traits.period or 0) >= request.unknowns
    problem = Root(request.A, maker, method, limit, is_scaled, request.settings)
    request = dataclasses.replace(request, rules=_rules(request, options))
    return equation._replace(request=request).solve(find_root, problem)


def _rules(request: Request, options: Options) -> Rules:
    """A limit on Newton steps says nothing of the linear steps of a derivative."""
    space, n, rtol = request.space, request.unknowns, options["rtol"]
    if not is_traced(rtol) and rtol == 0:
        rtol = None
    linear = Stopping.of(space, rtol, 0, None, EFFORT * n)
    rules = Rules.of(linear, options["derivative"], space, n, rtol, any_sign=True)
    return rules._replace(primal=request.rules.primal)


def _method(solver: LinearSolver, restart: int | None, request: Request) -> Method:
    check_choice(solver, LinearSolver, "solver")
    if solver == "gmres":
        return gmres_for(request, restart)
    if restart is not None:
        raise ValueError(f"restart is for solver='gmres'; got solver={solver!r}.")
    return {"bicgstab": Bicgstab, "cg": Standard, "minres": Minres}[solver]()


def _maker(M: Any, M_at: Any, method: Method, request: Request) -> Staged | None:
    """The function from x to the preconditioner there."""
    if M_at is not None and M is not None:
        raise ValueError("Give M or M_at, and not both.")
    if M_at is not None and not callable(M_at):
        raise TypeError(
            f"M_at must be a function of x; got {type(M_at).__name__}. Pass a fixed "
            "preconditioner as M."
        )
    space = request.space

    def staged(M: Any, like: Vector) -> Staged:
        M = definite(M) if isinstance(method, Minres) else M
        apply = as_function(for_solve(M, "M"), "M")
        return stage(
            lambda v: space.pack(apply(space.unpack(v)), "The result of M"), like
        )

    if M_at is not None:
        return stage(lambda x: staged(M_at(space.unpack(x)), x), request.b)
    fixed = None if M is None else staged(M, request.b)
    return fixed and stage(lambda _: fixed, request.b)
