"""The interface of `jax.scipy.sparse.linalg.cg`."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jcg._core.placement import is_traced
from jcg._core.status import Status
from jcg._linear.cg import cg as solve


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    tol: ArrayLike = 1e-5,
    atol: ArrayLike = 0.0,
    maxiter: Any = None,
    M: Any = None,
) -> tuple[Any, Array]:
    """`jcg.cg` with the arguments, defaults and result of `jax.scipy.sparse.linalg.cg`.

    Returns:
        `(x, info)`. Where JAX's `info` is None, this one follows SciPy: zero if the
        solve converged, the number of steps if it stopped short of the tolerance, and
        after a breakdown the negative of its `Status`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jcg.compat import cg
        >>> x, info = cg(2 * jnp.eye(2), jnp.ones(2))
        >>> print(x, info)
        [0.5 0.5] 0
    """
    if maxiter is not None and not is_traced(maxiter):
        maxiter = int(min(maxiter, 2**31))
    solution = solve(A, b, x0, M=M, rtol=tol, atol=atol, max_steps=maxiter)
    short = (solution.status == Status.MAX_STEPS) | (
        solution.status == Status.STAGNATED
    )
    return solution.x, jnp.where(
        short, jnp.maximum(solution.steps, 1), -solution.status
    )
