"""Fixed points, by Anderson's method with safeguards."""

from collections.abc import Callable, Hashable
from typing import Any, Literal

from jax.typing import ArrayLike

from jcg._core.arguments import as_scalar, check_size
from jcg._core.differentiation.modes import Implicit
from jcg._core.results.failure import OnFailure
from jcg._core.results.progress import Progress
from jcg._core.room import check_room
from jcg._linear.options import DEFAULTS
from jcg._roots.derivative import find_fixed_point
from jcg._roots.equation import Equation, RootSolution
from jcg._roots.iteration import FixedPoint

# Enough for plain steps that contract by 0.999 to gain all the digits of float64.
_DEFAULT_STEPS = 100_000


def fixed_point(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    rank: int | None = 12,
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
    """Solve x = fun(x, *args).

    It takes plain steps, x ← fun(x), for as long as they converge quickly, and
    otherwise extrapolates from the last few. So `fun` need not be a contraction. If it
    has several fixed points, one that attracts plain steps is preferred, but only
    `rank=None` makes sure of that.

    With no tolerance, the solve has converged if `error`, the estimate of the relative
    error in x, is at most ∛eps, or at most 1e-2 once the residual is only rounding. It
    aims for a hundredth of ∛eps. With a tolerance, it has converged when
    ‖fun(x) - x‖₂ ≤ max(rtol·s, atol), where s is the larger of ‖x0‖₂ and
    ‖fun(x0) - x0‖₂. A step costs one call of `fun`, and the solve stores about
    2·rank + 10 vectors.

    `x` and `aux` are differentiable in `args` and in all that `fun` captures, by the
    same iteration on the Jacobian at `x`, which is never formed. If x is free to move
    in some direction, what is differentiated must not depend on that. Keywords not
    listed here are those of `cg`.

    Args:
        fun: It returns a pytree with the structure and shapes of its first argument.
        x0: The start: a pytree of real or complex arrays.
        args: Further arguments of `fun`, as a tuple.
        rank: The number of recent steps to extrapolate from. Raise it if the Jacobian
            has many eigenvalues near 1 or beyond. None takes plain steps alone.
        has_aux: Whether `fun` returns a pair, (result, aux).
        max_steps: By default 100,000. A search that makes no progress gives up after
            about 200 steps, or after more in proportion to a higher limit.
        derivative: `Implicit(...)`. `Unrolled()` is refused.

    Returns:
        A `RootSolution` whose status is `CONVERGED`, `MAX_STEPS`, `STAGNATED` or
        `NONFINITE`.

    Examples:
        >>> import jax, jcg
        >>> def savings(deposit):
        ...     return jcg.fixed_point(lambda x: 0.999 * x + deposit, 0.0).x
        >>> print(savings(1.0).round(), jax.grad(savings)(1.0).round())
        1000.0 1000.0

    Reference:
        Walker and Ni, Anderson acceleration for fixed-point iterations, SIAM J. Numer.
        Anal. 49 (2011), 1715-1735.
    """
    options = DEFAULTS | {
        "rtol": rtol,
        "atol": atol,
        "max_steps": max_steps,
        "history": history,
        "derivative": derivative,
        "on_failure": on_failure,
        "progress": progress,
        "axis_name": axis_name,
    }
    equation = Equation.of(
        "jcg.fixed_point", fun, x0, args, has_aux, options, _DEFAULT_STEPS
    )
    request = equation.request
    if rank is not None:
        rank = check_size(rank, "rank")
        check_room("rank", rank, request.b, vectors=2 * rank, numbers=rank**2)
    problem = FixedPoint(request.A, as_scalar(False, bool), rank, request.settings)
    return equation.solve(find_fixed_point, problem)
