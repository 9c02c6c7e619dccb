"""Matrices with known properties, real data, and plain NumPy references."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

from benchmarks.data import DATA

ROOT = Path(__file__).parents[1]

needs_data = pytest.mark.skipif(
    not DATA.exists(), reason="the public test data is absent; set JCG_DATA"
)
may_fail = pytest.mark.filterwarnings("ignore::jcg.ConvergenceWarning")


def tridiagonal(n, diagonal=2.0):
    return (diagonal * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)).astype("f4")


K = tridiagonal(20, 2.5)
D = np.diag([1, 2, 4]).astype("f4")
ONES = np.ones(20, "f4")
RAMP = np.linspace(1, 2, 20, dtype="f4")
G = np.linalg.solve(K.astype("f8"), ONES)


def normal(*shape, seed=0, dtype="f8"):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.normal(size=shape)
    return values.astype(dtype)


def with_spectrum(eigenvalues, seed=0, dtype="f8"):
    n = len(eigenvalues)
    wide = np.result_type(dtype, "f8")
    Q, _ = np.linalg.qr(normal(n, n, seed=seed, dtype=wide))
    A = (Q * eigenvalues) @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def conditioned(n, condition, seed=0, dtype="f8"):
    return with_spectrum(np.geomspace(1, condition, n), seed, dtype)


def poisson(side):
    line = scipy.sparse.csr_array(tridiagonal(side).astype("f8"))
    return scipy.sparse.kronsum(line, line, format="csr")


def a_norm(A, v):
    v = np.asarray(v)
    return np.sqrt(np.vdot(v, A @ v).real)


def numpy_cg(A, b, M, steps):
    """Iterates, residual norms, α and β of the textbook recurrence."""
    x, r, d, rho = np.zeros_like(b), b, np.zeros_like(b), np.inf
    rows = []
    for _ in range(steps):
        z = M @ r
        beta, rho = np.vdot(r, z).real / rho, np.vdot(r, z).real
        d = z + beta * d
        alpha = rho / np.vdot(d, A @ d).real
        x, r = x + alpha * d, r - alpha * (A @ d)
        rows.append((x, np.linalg.norm(r), alpha, beta))
    return map(np.array, zip(*rows, strict=True))


def assert_close(actual, expected, tolerance):
    """Each leaf agrees to a tolerance relative to its largest entry."""
    pairs = zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)
    for got, want in pairs:
        got, want = np.asarray(got).astype("c16"), np.asarray(want).astype("c16")
        assert want.ndim == 0 or got.shape == want.shape
        bound = tolerance * np.abs(want).max()
        np.testing.assert_allclose(got, want, rtol=0, atol=bound, equal_nan=False)


def neumann(n):
    """The singular Laplacian of a path."""
    A = tridiagonal(n)
    A[0, 0] = A[-1, -1] = 1
    return A


def divergence(side):
    """The incidence matrix of a grid. Its rows add up to zero."""
    line = scipy.sparse.eye_array(side, side - 1) - scipy.sparse.eye_array(
        side, side - 1, k=-1
    )
    identity = scipy.sparse.eye_array(side)
    parts = [scipy.sparse.kron(line, identity), scipy.sparse.kron(identity, line)]
    return scipy.sparse.hstack(parts, format="csr")
