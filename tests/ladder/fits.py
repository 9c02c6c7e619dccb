"""Ordinary least-squares problems, with the truth from an SVD in float64."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

import jcg
from benchmarks.data import DATA
from tests.ladder.judge import BOUNDS
from tests.problems import normal


class Fit(NamedTuple):
    """A is `make(data)`, and as a matrix it is `exact`."""

    make: Any
    data: Any
    exact: np.ndarray
    b: np.ndarray
    damping: float = 0.0


def _itself(matrix):
    return matrix


def _multiplying(matrix):
    return lambda x: matrix @ x


def _dense(dtype, A, b, damping, function):
    A = A.astype(dtype)
    make = Partial(_multiplying if function else _itself)
    return Fit(make, A, A.astype("f8"), b.astype(dtype), damping)


def regression(dtype, unit, levels, damping, function=False, m=2000, n=40):
    """Raw features from 1 to `unit`, after an intercept and so many `levels`."""
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(m, n)) + 2) * np.geomspace(1, unit, n)
    A[:, 0] = 1
    if levels:  # They sum to the intercept.
        A[:, 1 : levels + 1] = np.eye(levels)[rng.integers(levels, size=m)]
    b = A @ (rng.normal(size=n) / np.abs(A).max(0)) + 0.3 * rng.normal(size=m)
    return _dense(dtype, A, b, damping, function)


def low_rank(dtype, damping, m=2000, n=40):
    """Whole numbers keep the rank exact."""
    A = np.round(4 * normal(m, n // 3)) @ np.round(4 * normal(n // 3, n, seed=1)) / 512
    return _dense(dtype, A, normal(m, seed=2), damping, False)


def table(dtype, name):
    rows = np.loadtxt(DATA / "regression" / f"{name}.csv.gz", delimiter=",", skiprows=1)
    A = np.c_[np.ones(len(rows)), rows[:, :-1]]
    return _dense(dtype, A, rows[:, -1], 0.0, False)


def polynomial(dtype, degree, end=1, noise=0.1):
    t = np.linspace(0, end, 200)
    b = np.sin(6 * t / end) + noise * normal(200)
    return _dense(dtype, np.vander(t, degree + 1), b, 0.0, False)


def weighted(dtype, weight, noise, m=2000, n=40):
    """A few equations are enforced by giving their rows a large weight."""
    A = normal(m, n)
    b = A @ normal(n, seed=1) + noise * normal(m, seed=2)
    weights = np.where(np.arange(m) < n // 4, weight, 1)
    return _dense(dtype, weights[:, None] * A, weights * b, 0.0, False)


def sensing(dtype, damping, m=200, n=600):
    A = normal(m, n) / n**0.5
    return _dense(dtype, A, A @ (normal(n, seed=1) > 1.5), damping, False)


def _image(side):
    t = np.linspace(-1, 1, side)
    z = t + 1j * t[:, None]
    return ((abs(z) < 0.8) + 0.5 * (abs(z - 0.3) < 0.25)).ravel()


def _blurring(kernel):
    def blur(x):
        spectrum = jnp.fft.rfft2(kernel) * jnp.fft.rfft2(x.reshape(kernel.shape))
        return jnp.fft.irfft2(spectrum).ravel()

    return blur


def deblurring(dtype, width, damping, side=32):
    """A periodic Gaussian blur, by FFT."""
    offset = np.fft.fftfreq(side, 1 / side)
    kernel = np.exp(-(offset**2 + offset[:, None] ** 2) / (2 * width**2))
    kernel = (kernel / kernel.sum()).astype(dtype)
    shifts = (np.roll(kernel, k, (0, 1)).ravel() for k in np.ndindex(kernel.shape))
    exact = np.stack(list(shifts), 1).astype("f8")
    b = exact @ _image(side) + 0.01 * normal(side**2)
    return Fit(Partial(_blurring), kernel, exact, b.astype(dtype), damping)


def tomography(dtype, angles, damping, side=32):
    """Parallel rays. Each pixel is shared between the two that are nearest to it."""
    y, x = (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2)[:, None]
    theta, bins = np.pi * np.arange(angles)[:, None] / angles, 3 * side // 2
    place = x * np.cos(theta) + y * np.sin(theta) + (bins - 1) / 2
    first = np.floor(place).astype(int) + bins * np.arange(angles)[:, None]
    share = (np.round(place % 1 * 64) / 64).ravel()  # Exact in any dtype.
    pixels = np.tile(np.arange(side**2), 2 * angles)
    entries = np.r_[1 - share, share], (np.r_[first.ravel(), first.ravel() + 1], pixels)
    A = sp.csr_array(entries, (angles * bins, side**2), dtype=dtype)
    b = A @ _image(side) + 0.1 * normal(A.shape[0])
    exact = A.toarray().astype("f8")
    return Fit(
        Partial(_itself), jcg.sparse_operator(A), exact, b.astype(dtype), damping
    )


def exact_results(fit, x0, seed):
    """x, and the gradients of seed·x in the entries of A, in b and in the damping."""
    A, b, damping = fit.exact, fit.b.astype("f8"), float(fit.b.dtype.type(fit.damping))
    # The rank and the null space are found with unit columns.
    lengths = np.linalg.norm(A, axis=0)
    _, s, V = np.linalg.svd(A / lengths, full_matrices=len(A) < len(lengths))
    rank = np.sum(s > 1e-13 * s[0])
    N = np.linalg.qr(V[rank:].T / lengths[:, None])[0]
    N *= np.abs(N) > 1e-9 * np.abs(N).max(initial=0)
    F = np.r_[A, damping**0.5 * np.eye(len(x0)), np.median(lengths) * N.T]
    lengths = np.linalg.norm(F, axis=0)
    inverse = np.linalg.pinv(F / lengths, 1e-15) / lengths[:, None]

    def solve(v):  # With H, on the range of A'.
        return inverse @ (inverse.T @ (v - N @ (v @ N)))

    P, null = inverse[:, : len(b)], N @ (seed @ N)
    x = P @ b + (not damping) * N @ (x0 @ N)
    r, p = b - A @ x, seed @ P
    y = (x - x0) @ P if not damping else r / damping
    if damping and rank == len(b):  # Here r is too small to be found by subtraction.
        y = np.linalg.solve(A @ A.T + damping * np.eye(len(b)), b)
    in_A = np.outer(r, solve(seed)) - np.outer(p, x) + np.outer(y, null)
    return x, in_A, p, -solve(seed) @ x


@jax.jit
def _ours(make, data, b, damping, x0, seed):
    def solve(data, b, damping):
        fit = jcg.least_squares(make(data), b, x0, damping=damping, like=seed)
        return fit.x @ seed, fit

    is_sparse = isinstance(data, jcg.SparseOperator)
    moving = (1, 2) if is_sparse else (0, 1, 2)
    gradients, fit = jax.grad(solve, moving, has_aux=True)(data, b, damping)
    return fit, *is_sparse * [None], *gradients


def _textbook(fit, x0, steps):
    """CGLS in the precision of the data, to a residual of 1e-6 or 1e-10."""
    A, b = fit.exact.astype(fit.b.dtype), fit.b
    x, damping = x0.astype(b.dtype), b.dtype.type(fit.damping)
    r = b - A @ x
    d = s = r @ A - damping * x
    target = BOUNDS[b.dtype.str[1:]].residual * np.linalg.norm(b @ A)
    for _ in range(steps):
        if not (rho := s @ s) > target**2:
            break
        alpha = rho / ((Ad := A @ d) @ Ad + damping * (d @ d))
        x, r = x + alpha * d, r - alpha * Ad
        s = r @ A - damping * x
        d = s + (s @ s) / rho * d
    return x


def _error(got, true):
    error = np.linalg.norm(np.asarray(got, "f8") - true) / np.linalg.norm(true)
    return error if np.isfinite(error) else np.inf


def trial(fit, is_warm):
    """The solution, the errors of x and of its gradients, and that of the textbook."""
    dtype, n = fit.b.dtype, fit.exact.shape[1]
    seed, x0 = (1 + normal(n, seed=20)).astype(dtype), np.zeros(n, dtype)
    truth = functools.partial(exact_results, fit, seed=seed)
    if is_warm:
        x0 = (truth(x0)[0] * (1 + 0.1 * normal(n, seed=21))).astype(dtype)
    x, in_A, *rest = truth(x0)
    damping = dtype.type(fit.damping)
    ours, *gradients = _ours(*fit[:2], fit.b, damping, x0 if is_warm else None, seed)
    if fit.make.func is _blurring:
        places = np.ndindex(fit.data.shape)
        columns = in_A.T.reshape(-1, *fit.data.shape)
        pairs = zip(columns, places, strict=True)
        in_A = sum(np.roll(column, np.negative(k), (0, 1)) for column, k in pairs)
    names = "x", "A", "b", "damping"
    found = zip(names, (ours.x, *gradients), (x, in_A, *rest), strict=True)
    errors = {name: _error(got, true) for name, got, true in found if got is not None}
    if is_warm and not fit.damping:  # The least damping takes the null part from x.
        del errors["damping"]
    return ours, errors, _error(_textbook(fit, x0, 2000), x)
