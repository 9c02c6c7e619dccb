"""Builders of problems. Each takes the dtype first, and is seeded.

The data are rounded to the dtype first. The exact matrix is then formed from the
rounded data in extended precision, so that it is the very operator the solver is given.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import scipy.spatial
from jax.tree_util import Partial

import jcg
from benchmarks.data import DATA, read_matrix
from tests.problems import normal, with_spectrum

WIDE = np.longdouble


class Problem(NamedTuple):
    A: Any  # a pytree, so that problems of one shape share a compiled program
    exact: Any  # A as a NumPy or SciPy matrix
    b: np.ndarray
    M: Any = None
    singular: bool = False  # whether the constants are a null space
    poisson: tuple | None = None  # the grid, if sines diagonalise A
    equality: tuple | None = None  # B and d of the constraint B x = d


def _load(kind, shape):
    if kind == "rough":
        return normal(math.prod(shape), seed=1)
    if kind == "corner":
        return np.eye(1, math.prod(shape))[0]
    if kind == "smooth":
        return np.exp(-20 * ((_centres(shape) - 0.3) ** 2).sum(-1)).ravel()
    return {"ones": np.ones(math.prod(shape))}[kind]


def _centres(shape):
    lines = [(np.arange(side) + 0.5) / side for side in shape]
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1)


def _finished(dtype, A, exact, b, jacobi=False, singular=False, **more):
    M = jcg.precond.jacobi(diagonal=exact.diagonal().astype(dtype)) if jacobi else None
    b = b - b.mean() if singular else b
    return Problem(A, exact, b.astype(dtype), M, singular, **more)


def _assembled(dtype, matrix, b, **options):
    matrix = matrix.astype(dtype)
    A = jcg.sparse_operator(matrix) if sp.issparse(matrix) else jnp.asarray(matrix)
    return _finished(dtype, A, matrix, b, **options)


def _flux_form(faces, v):
    """-div(k grad v), with v = 0 beyond the walls."""
    u = v.reshape(faces[0].shape[0] - 1, *faces[0].shape[1:])
    return -sum(
        jnp.diff(k * jnp.diff(u, axis=axis, prepend=0, append=0), axis=axis)
        for axis, k in enumerate(faces)
    ).ravel()


def _conductivity(medium, shape, contrast):
    offset = _centres(shape) - 0.5
    if medium == "inclusion":
        return np.where(abs(offset).max(-1) < 0.25, contrast, 1.0)
    if medium == "bubble":
        return np.where((offset**2).sum(-1) < 0.04, contrast, 1.0)
    if medium == "field":
        field = scipy.ndimage.gaussian_filter(normal(*shape, seed=2), 2)
        return contrast ** ((field - field.min()) / np.ptp(field))
    return {"uniform": np.full(shape, float(contrast))}[medium]


def _faces(k, axis, free):
    """Harmonic means of neighbouring cells. No flux crosses a free wall."""
    cells = np.moveaxis(k, axis, 0)
    inner = 2 / (1 / cells[1:] + 1 / cells[:-1])
    faces = np.concatenate([cells[:1] * (not free), inner, cells[-1:] * (not free)])
    return np.moveaxis(faces, 0, axis)


def _stiffness(faces, shape):
    total = 0
    for axis, k in enumerate(faces):
        side = shape[axis]
        factors = [sp.eye_array(length) for length in shape]
        factors[axis] = sp.eye_array(side + 1, side) - sp.eye_array(
            side + 1, side, k=-1
        )
        D = sp.csr_array(functools.reduce(sp.kron, factors)).astype(WIDE)
        total = total + D.T @ sp.diags_array(k.ravel().astype(WIDE)) @ D
    return sp.csr_array(total)


def grid(
    dtype,
    shape,
    load,
    medium="uniform",
    contrast=1,
    *,
    free=False,
    matrix=False,
    jacobi=False,
):
    """Diffusion on a grid, as a stencil function or as an assembled matrix."""
    k = _conductivity(medium, shape, contrast)
    faces = [_faces(k, axis, free).astype(dtype) for axis in range(len(shape))]
    if free and matrix:  # Whole numbers sum exactly, so the matrix stays singular.
        faces = [np.round(k) for k in faces]
    exact, b = _stiffness(faces, shape), _load(load, shape)
    sines = medium == "uniform" and contrast == 1 and not free
    options = {"jacobi": jacobi, "singular": free, "poisson": shape if sines else None}
    if matrix:
        return _assembled(dtype, exact, b, **options)
    A = Partial(_flux_form, [jnp.asarray(k) for k in faces])
    return _finished(dtype, A, exact, b, **options)


def penalty(dtype, shape, weight, *, jacobi=False):
    """A free grid whose first side is held at given values by a large diagonal."""
    faces = [_faces(np.ones(shape), axis, True) for axis in range(len(shape))]
    held = weight * (np.arange(math.prod(shape)) < shape[-1])
    matrix = sp.csr_array(_stiffness(faces, shape) + sp.diags_array(held))
    b = held * (1 + np.sin(np.arange(held.size) / 5)) + 0.01
    return _assembled(dtype, matrix, b, jacobi=jacobi)


def graph(dtype, n, kind, spread=1, *, jacobi=False):
    """The Laplacian of a ring with a few shortcuts, with whole weights to `spread`."""
    rng = np.random.default_rng(3)
    tails = np.concatenate([np.arange(n), rng.integers(n, size=n // 5)])
    reach = np.concatenate([np.ones(n, int), rng.integers(2, n - 1, size=n // 5)])
    weights = np.round(spread ** rng.random(tails.size))
    W = sp.coo_array((weights, (tails, (tails + reach) % n)), shape=(n, n))
    extra = {"grounded": np.eye(1, n)[0], "shifted": 1e-2, "singular": 0}[kind]
    matrix = sp.csr_array(sp.diags_array((W + W.T).sum(1) + extra) - W - W.T)
    b = rng.random(n)
    return _assembled(dtype, matrix, b, jacobi=jacobi, singular=kind == "singular")


def kernel(dtype, n, length, noise, *, rank=0):
    """Gaussian-process regression on random points of the unit square."""
    points = np.random.default_rng(4).random((n, 2))
    squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    K = np.exp(-squares / (2 * length**2))
    b = np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1]) + 0.1 * normal(n, seed=5)
    problem = _assembled(dtype, K + noise * np.eye(n), b)
    if not rank:
        return problem
    M = jcg.precond.pivoted_cholesky(jnp.asarray(K, dtype), rank, shift=noise)
    return problem._replace(M=M)


def _gram(X, weights, v):
    return (weights * (X @ v)) @ X + v


def _ridge(dtype, X, y, weights, function):
    """(X'WX + I) x = X'y."""
    X, weights = X.astype(dtype), weights.astype(dtype)
    exact = (X.T.astype(WIDE) * weights) @ X.astype(WIDE) + np.eye(X.shape[1])
    if not function:
        return _assembled(dtype, exact, y @ X)
    A = Partial(_gram, jnp.asarray(X), jnp.asarray(weights))
    return _finished(dtype, A, exact, y @ X)


@functools.cache  # Products in extended precision are slow.
def features(dtype, n, unit=1, mean=0, *, logistic=False, function=False):
    """Normal equations, or a logistic Hessian, with the first feature near `unit`."""
    X = normal(5 * n, n, seed=6) + mean
    score = (X - mean) @ normal(n, seed=7) / np.sqrt(n)
    X[:, 0] = unit * (1.5 + np.sin(np.arange(5 * n)))
    noisy = score + 0.3 * normal(5 * n, seed=8)
    if logistic:
        p = 1 / (1 + np.exp(-score))
        return _ridge(dtype, X, (noisy > 0) - p, p * (1 - p), function)
    return _ridge(dtype, X, 5 + noisy, np.ones(5 * n), function)


def table(dtype, name, *, function=False):
    """Ridge regression on the raw columns of a UCI table."""
    rows = np.loadtxt(DATA / "regression" / f"{name}.csv.gz", delimiter=",", skiprows=1)
    return _ridge(dtype, rows[:, :-1], rows[:, -1], np.ones(len(rows)), function)


def spectrum(dtype, n, kind, condition, load):
    """A dense matrix with chosen eigenvalues, and a random b or a random x."""
    bulk = np.linspace(0.1, 1, n - 3)
    eigenvalues = {
        "geometric": np.geomspace(1 / condition, 1, n),
        "even": np.linspace(1 / condition, 1, n),
        "low": np.append(bulk, np.array([1, 2, 3]) / condition),
        "high": np.append(bulk, np.array([0.03, 0.06, 0.1]) * condition),
    }[kind]
    matrix, v = with_spectrum(eigenvalues, seed=9), normal(n, seed=10)
    return _assembled(dtype, matrix, {"b": v, "Ax": matrix @ v}[load])


def _program(n, m, condition, unit):
    H = with_spectrum(np.geomspace(1, condition, n), seed=11)
    B = unit * normal(m, n, seed=12) / np.sqrt(n)
    return H, B, normal(n, seed=13), unit * normal(m, seed=14)


def saddle(dtype, n, condition, unit=1):
    """The KKT system of a quadratic program. A fifth of the rows are constraints."""
    m = n // 5
    H, B, b, d = _program(n - m, m, condition, unit)
    matrix = np.block([[H, B.T], [B, np.zeros((m, m))]])
    return _assembled(dtype, matrix, np.concatenate([b, d]))


def mixed(dtype, side):
    """Darcy flow in mixed form, for the fluxes and the pressures of a square."""
    line = sp.eye_array(side, side + 1) - sp.eye_array(side, side + 1, k=1)
    B = sp.hstack(
        [sp.kron(line, sp.eye_array(side)), sp.kron(sp.eye_array(side), line)]
    )
    H = sp.diags_array(10 ** np.random.default_rng(15).random(B.shape[1]))
    b = np.concatenate([np.zeros(B.shape[1]), _load("smooth", (side, side))])
    matrix = sp.block_array([[H, B.T], [B, None]], format="csr")
    return _assembled(dtype, matrix, b)


def constrained(dtype, n, condition, unit=1):
    """A quadratic program with its constraints kept apart."""
    H, B, b, d = _program(n, n // 4, condition, unit)
    return _assembled(dtype, H, b, equality=(B.astype(dtype), d.astype(dtype)))


def collected(dtype, name, *, jacobi=False):
    """A matrix of the SuiteSparse collection, with a random load."""
    singular = name.endswith("laplacian")
    matrix = read_matrix(name, "other" if singular else "spd")
    b = normal(matrix.shape[0], seed=16)
    return _assembled(dtype, matrix, b, jacobi=jacobi, singular=singular)
