"""The direct solvers that a user would weigh against CG."""

from typing import Any

import cvxopt
import cvxopt.cholmod
import numpy as np
import scipy.fft
import scipy.sparse


def for_cholmod(A: Any) -> Any:
    """A SciPy matrix in CHOLMOD's format, which is made outside the race."""
    lower = scipy.sparse.tril(A).tocoo()
    return cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())


def cholmod(A: Any, b: np.ndarray) -> np.ndarray:
    """Order, factorise and solve."""
    x = cvxopt.matrix(b)
    cvxopt.cholmod.linsolve(A, x)
    return np.ravel(x)


def sine_transform(centre: float, b: np.ndarray) -> np.ndarray:
    """Solve with a five-point stencil on a square, whose coefficients are constant."""
    waves = -2 * np.cos(np.arange(1, len(b) + 1) * np.pi / (len(b) + 1))
    values = (centre + waves + waves[:, None]).astype(b.dtype)
    spectrum = scipy.fft.dstn(b, 1, workers=-1)
    return scipy.fft.idstn(spectrum / values, 1, workers=-1)
