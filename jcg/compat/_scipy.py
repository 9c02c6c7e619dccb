"""The interface of `jax.scipy.sparse.linalg.cg`."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jcg._core.results.solution import Solution
from jcg._core.results.status import Status
from jcg._core.results.stopping import DefaultTolerance
from jcg._core.tracing.placement import is_traced
from jcg._linear.methods.cg import Standard
from jcg._linear.options import DEFAULTS, Options
from jcg._linear.request import Request

_TOL = DefaultTolerance(1e-5)


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    tol: ArrayLike = _TOL,
    atol: ArrayLike = 0.0,
    maxiter: Any = None,
    M: Any = None,
) -> tuple[Any, Array]:
    """`jcg.cg` with the arguments, defaults and result of `jax.scipy.sparse.linalg.cg`.

    Like that function it follows curvature of either sign, so A and M may be negative
    definite. If `tol` is left out, the solve aims past it as `jcg.cg` does.

    Returns:
        `(x, info)`. Where JAX's `info` is None, this one follows SciPy: zero if the
        solve converged, the number of steps if it stopped short of the tolerance, and
        after a breakdown the negative of its `Status`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jcg.compat import cg
        >>> x, info = cg(2 * jnp.eye(2), jnp.ones(2))
        >>> print(x, info)
        [0.5 0.5] 0
    """
    if maxiter is not None and not is_traced(maxiter):
        maxiter = int(min(maxiter, 2**31))
    options = DEFAULTS | Options(M=M, rtol=tol, atol=atol, max_steps=maxiter)
    request = Request.of("jcg.compat.cg", A, b, x0, options, any_sign=True)
    solution = request.solution(Solution, *request.solve(Standard()))
    short = (solution.status == Status.MAX_STEPS) | (
        solution.status == Status.STAGNATED
    )
    return solution.x, jnp.where(
        short, jnp.maximum(solution.steps, 1), -solution.status
    )
