"""The interface of `jax.scipy.sparse.linalg`."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcg._core.arguments import as_count, check_choice, check_size
from jcg._core.results.solution import Solution
from jcg._core.results.status import Status
from jcg._core.results.stopping import DefaultTolerance
from jcg._core.tracing.placement import is_traced
from jcg._linear.method import Method
from jcg._linear.methods.bicgstab import Bicgstab, bicgstab_request
from jcg._linear.methods.cg import Standard
from jcg._linear.methods.gmres import gmres_for
from jcg._linear.options import DEFAULTS, Options
from jcg._linear.request import Request

_TOL = DefaultTolerance(1e-5)
_SolveMethod = Literal["batched", "incremental"]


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
    definite, though a `jacobi` or `block_jacobi` must have a positive diagonal. If
    `tol` and `atol` are left out, the solve is judged by the error in x, as in
    `jcg.cg`.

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
    options = _options(M, tol, atol, maxiter)
    request = Request.of("jcg.compat.cg", A, b, x0, options, any_sign=True)
    return _solve(request, Standard())


def gmres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    tol: ArrayLike = _TOL,
    atol: ArrayLike = 0.0,
    restart: int = 20,
    maxiter: Any = None,
    M: Any = None,
    solve_method: _SolveMethod = "batched",
) -> tuple[Any, Array]:
    """`jcg.gmres` with the arguments and defaults of `jax.scipy.sparse.linalg.gmres`.

    As there, `maxiter` counts cycles of `restart` steps. Both values of `solve_method`
    mean the same here. The result is that of `jcg.compat.cg`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jcg.compat import gmres
        >>> x, info = gmres(jnp.array([[1.0, 2.0], [0.0, 1.0]]), jnp.array([5.0, 2.0]))
        >>> print(x.round(4), info)
        [1. 2.] 0
    """
    check_choice(solve_method, _SolveMethod, "solve_method")
    restart = check_size(restart, "restart")
    if maxiter is not None:
        cycles = as_count(_whole(maxiter), "maxiter")
        maxiter = cycles.clip(max=(2**31 - 1) // restart) * np.int32(restart)
    options = _options(M, tol, atol, maxiter)
    request = Request.of(
        "jcg.compat.gmres", A, b, x0, options, effort=10 * restart, symmetric=False
    )
    return _solve(request, gmres_for(request, restart))


def bicgstab(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    tol: ArrayLike = _TOL,
    atol: ArrayLike = 0.0,
    maxiter: Any = None,
    M: Any = None,
) -> tuple[Any, Array]:
    """`jcg.bicgstab` with the arguments of `jax.scipy.sparse.linalg.bicgstab`.

    `maxiter` defaults to 25 times the number of unknowns. The result is that of
    `jcg.compat.cg`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jcg.compat import bicgstab
        >>> x, info = bicgstab(jnp.array([[1.0, 2], [0, 1]]), jnp.array([5.0, 2]))
        >>> print(x.round(4), info)
        [1. 2.] 0
    """
    options = _options(M, tol, atol, maxiter)
    request = bicgstab_request("jcg.compat.bicgstab", A, b, x0, options)
    return _solve(request, Bicgstab())


def _whole(limit: Any) -> Any:
    """jax.scipy also takes a float, which may be infinite."""
    return limit if limit is None or is_traced(limit) else int(min(limit, 2**31))


def _options(M: Any, tol: ArrayLike, atol: ArrayLike, limit: Any) -> Options:
    return DEFAULTS | Options(M=M, rtol=tol, atol=atol, max_steps=_whole(limit))


def _solve(request: Request, method: Method) -> tuple[Any, Array]:
    solution = request.solution(Solution, *request.solve(method))
    status = solution.status
    is_short = (status == Status.MAX_STEPS) | (status == Status.STAGNATED)
    return solution.x, jnp.where(is_short, jnp.maximum(solution.steps, 1), -status)
