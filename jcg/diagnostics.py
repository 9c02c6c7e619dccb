"""Why a solve took the steps that it did.

These work on the host, on a finished solve made with `history=True`, and take no
further products with A. Under a preconditioner they describe M A. For a batch of
solves, results gain the batch axes. They need the coefficients of CG, which not every
solver records: see `History`.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
import scipy
from numpy.typing import ArrayLike

from jcg._core.arguments import check_choice, check_size
from jcg._core.operators.problem import stage_problem
from jcg._core.results.failure import ConvergenceWarning
from jcg._core.results.solution import Solution, cause_of
from jcg._core.results.status import Cause, Status
from jcg._core.tracing.placement import is_traced
from jcg._core.vectors import vec
from jcg._linear.history import History
from jcg._linear.methods.cg import cg
from jcg.precond._checks import example_vector

__all__ = [
    "OperatorCheck",
    "chebyshev_bound",
    "check_operator",
    "condition_estimate",
    "error_estimates",
    "outlier_bound",
    "predicted_steps",
    "ritz_values",
    "steepest_descent_bound",
]

Method = Literal["cg", "steepest_descent"]


def ritz_values(solution: Solution) -> np.ndarray:
    """Estimates of eigenvalues, ascending: one for each step before the first restart.

    They are the eigenvalues of the Lanczos matrix, which α and β hold in another form.
    They lie within the spectrum, and the extreme ones converge first. In a batch, the
    shorter lists are padded with NaN.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.array([1.0, 2, 5]))
        >>> solution = jcg.cg(A, jnp.ones(3), history=True)
        >>> print(jcg.diagnostics.ritz_values(solution))
        [1. 2. 5.]
    """
    values = _for_each(solution, lambda T: scipy.linalg.eigvalsh_tridiagonal(*T))
    width = max(map(len, values.flat))
    padded = [
        np.pad(v, (0, width - len(v)), constant_values=np.nan) for v in values.flat
    ]
    return np.reshape(padded, (*values.shape, width))


def condition_estimate(solution: Solution) -> np.ndarray:
    """The ratio of the extreme Ritz values: a lower bound, and close once CG converges.

    It is NaN if no step was taken.
    """

    def ratio(T: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        low, high = (
            scipy.linalg.eigvalsh_tridiagonal(*T, "i", (k, k))
            for k in (0, len(T[0]) - 1)
        )
        return high / low

    ratios = _for_each(solution, ratio)
    return np.reshape([r[0] if len(r) else np.nan for r in ratios.flat], ratios.shape)[
        ()
    ]


def error_estimates(solution: Solution, delay: int | None = None) -> np.ndarray:
    """Lower bounds on the A-norm of the error after 0, 1, … steps; NaN past the end.

    Each step lowers the squared error by its own squared A-norm (Hestenes and Stiefel,
    1952), and this holds in floating point too (Strakoš and Tichý, 2002). So the sum
    over later steps is a bound, which is tight if they cut the error well.

    Args:
        solution: A solve with its history.
        delay: How many later steps to sum. By default all that were taken.
    """
    sizes = np.asarray(_history(solution).step_norm, float)
    sizes = sizes[..., : np.max(solution.steps)]
    known, estimates = np.nan_to_num(sizes), np.zeros_like(sizes)
    if delay is None:
        estimates = np.hypot.accumulate(known[..., ::-1], axis=-1)[..., ::-1]
    else:
        for k in range(min(check_size(delay, "delay"), sizes.shape[-1])):
            estimates[..., : sizes.shape[-1] - k] = np.hypot(
                estimates[..., : sizes.shape[-1] - k], known[..., k:]
            )
    return np.where(np.isnan(sizes), np.nan, estimates)


def steepest_descent_bound(condition: ArrayLike, steps: ArrayLike) -> np.ndarray:
    """((κ - 1) / (κ + 1))ᵏ, a bound on steepest descent's relative A-norm error."""
    kappa = _checked(condition)
    return (1 - 2 / (kappa + 1)) ** np.asarray(steps)


def chebyshev_bound(condition: ArrayLike, steps: ArrayLike) -> np.ndarray:
    """2 ((√κ - 1) / (√κ + 1))ᵏ, a bound on CG's relative A-norm error."""
    return 2 * steepest_descent_bound(np.sqrt(_checked(condition)), steps)


def outlier_bound(eigenvalues: ArrayLike, steps: ArrayLike) -> np.ndarray:
    """A `chebyshev_bound` that spends a step on each of the largest eigenvalues.

    For each k it is the best choice of how many. It holds in exact arithmetic; rounding
    makes CG pay for a far outlier more than once.
    """
    values, k = np.sort(np.ravel(eigenvalues)), np.asarray(steps)[..., None]
    if not len(values) or not values[0] > 0:
        raise ValueError("eigenvalues must all be positive.")
    left = k - np.arange(len(values))
    rate = steepest_descent_bound(
        np.sqrt(values[::-1] / values[0]), np.maximum(left, 0)
    )
    bounds = np.where(left >= 0, 2 * rate / (1 + rate**2), 1)
    return bounds.min(-1)


def predicted_steps(condition: float, reduction: float, method: Method = "cg") -> int:
    """Steps that are sure to multiply the A-norm error by `reduction`, or less.

    Examples:
        >>> import jcg
        >>> print(jcg.diagnostics.predicted_steps(1e4, 1e-6))
        726
    """
    check_choice(method, Method, "method")
    if not 0 < reduction <= 1:
        raise ValueError(f"reduction must be above 0 and at most 1; got {reduction}.")
    kappa = float(_checked(condition))
    if method == "cg":
        return math.ceil(math.sqrt(kappa) * math.log(2 / reduction) / 2)
    return math.ceil(kappa * math.log(1 / reduction) / 2)


@dataclasses.dataclass(frozen=True)
class OperatorCheck:
    """What `check_operator` found. It is true if nothing is wrong.

    Attributes:
        linear, symmetric, positive: False is a proof, and True is evidence.
        nonlinearity, asymmetry: The relative defects, which should be near eps.
    """

    linear: bool
    symmetric: bool
    positive: bool
    nonlinearity: float
    asymmetry: float

    def __bool__(self) -> bool:
        return self.linear and self.symmetric and self.positive


def check_operator(
    A: Any, like: Any = None, *, key: jax.Array | None = None, steps: int = 200
) -> OperatorCheck:
    """Test on random vectors that A is linear, symmetric and positive definite.

    A few negative eigenvalues hide from a random vector, so CG is sent to look for
    them. Call it outside jit.

    Args:
        A: An operator in any form: a matrix to solve with, or a preconditioner.
        like: If A is a function, an example of its argument.
        key: A `jax.random` key.
        steps: The CG steps to spend on the search.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> check = jcg.diagnostics.check_operator(jnp.cumsum, like=jnp.ones(9))
        >>> print(check.linear, check.symmetric, bool(check))
        True False False
    """
    space, vector, _, apply, _ = stage_problem(
        A, example_vector(A, like, "check_operator"), None, None
    )
    keys = jax.random.split(vec.private_key() if key is None else key, 4)
    u, v, w, z = (vec.random_like(k, vector) for k in keys)
    Au, Av, Aw, Az = map(apply, (u, v, w, z))
    size = float(vec.norm(Au) + vec.norm(Av)) or 1.0
    defect = vec.subtract(apply(vec.add(u, -1.5, v)), vec.add(Au, -1.5, Av))
    nonlinearity = float(vec.norm(defect) / size)
    # For random vectors, u'Av is of the size of ‖Av‖, and not of ‖u‖ ‖Av‖.
    pairs = (u, Au, v, Av), (w, Aw, z, Az), (u, Au, z, Az)
    gaps = [vec.dot(p, Aq) - vec.dot(Ap, q) for p, Ap, q, Aq in pairs]
    asymmetry = float(np.abs(gaps).max() / size)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        search = cg(A, space.unpack(u), rtol=space.eps, max_steps=steps)
    positive = int(search.status) not in (Status.NEGATIVE_CURVATURE, Status.NONFINITE)
    limit = space.eps**0.5
    return OperatorCheck(
        nonlinearity <= limit, asymmetry <= limit, positive, nonlinearity, asymmetry
    )


def _history(solution: Solution) -> History:
    if not isinstance(getattr(solution, "history", None), History):
        raise ValueError(
            "This needs the Solution of a linear solve made with history=True."
        )
    if is_traced(solution):
        raise TypeError(
            "Diagnostics run on the host. Return the Solution from jit first."
        )
    return solution.history


def _for_each(solution: Solution, function: Callable[[Any], np.ndarray]) -> np.ndarray:
    """An object array with `function` of each member's Lanczos matrix."""
    history = _history(solution)
    alphas, betas = np.asarray(history.alpha, float), np.asarray(history.beta, float)
    # The step to the edge of a trust region is not CG's, so it says nothing of A.
    steps = np.asarray(solution.steps)
    is_cut = np.asarray(solution.status) == Status.TRUST_REGION_BOUNDARY
    is_cut |= cause_of(solution) == Cause.CURVED_TO_BOUNDARY
    results = np.empty(alphas.shape[:-1], object)
    for member in np.ndindex(results.shape):
        alpha, beta = alphas[member], betas[member]
        unbroken = (alpha > 0) & ((beta > 0) | (np.arange(len(beta)) == 0))
        if is_cut[member]:
            unbroken &= np.arange(1, len(beta) + 1) < steps[member]
        count = int(np.cumprod(unbroken).sum())
        alpha, beta = alpha[:count], beta[:count]
        diagonal = 1 / alpha + np.r_[0, beta[1:] / alpha[:-1]][:count]
        T = diagonal, np.sqrt(beta[1:]) / alpha[:-1]
        results[member] = function(T) if count else np.zeros(0)
    return results


def _checked(condition: ArrayLike) -> np.ndarray:
    if not np.all((kappa := np.asarray(condition, float)) >= 1):
        raise ValueError(f"condition must be at least 1; got {kappa}.")
    return kappa
