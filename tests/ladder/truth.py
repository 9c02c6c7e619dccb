"""Direct solves in float64, refined in extended precision and kept on disk."""

import functools
import hashlib
import os
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from tests.ladder.families import WIDE
from tests.problems import ROOT, normal

CACHE = ROOT / "build" / "ladder"


class Truth(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray  # of cotangent·x, in b
    condition: float  # an estimate, good to a small factor


def truth_of(problem, cotangent):
    """The exact answers. Those of a singular problem have the least norm."""
    matrix, n = problem.exact, problem.b.size
    loads = [problem.b, cotangent]
    if problem.equality is not None:
        B, d = problem.equality
        matrix = np.block([[matrix, B.T], [B, np.zeros((d.size, d.size))]])
        loads = [np.append(problem.b, d), np.append(cotangent, 0 * d)]
    path = CACHE / f"{_digest(matrix, loads)}.npz"
    if not path.exists():
        solve = _inverse(matrix.astype("f8"), problem)
        wide = matrix.astype(WIDE)
        x, gradient = (_refined(wide, solve, load)[:n] for load in loads)
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(draft, x=x, gradient=gradient, condition=_condition(matrix, solve))
        draft.replace(path)
    with np.load(path) as file:
        return Truth(file["x"], file["gradient"], float(file["condition"]))


def _digest(matrix, loads):
    sparse = sp.issparse(matrix)
    parts = [matrix.data, matrix.indices, matrix.indptr] if sparse else [matrix]
    digest = hashlib.sha256()
    for part in (*parts, *loads):
        digest.update(part.astype("f8").tobytes())
    return digest.hexdigest()[:32]


def _inverse(matrix, problem):
    if problem.poisson is not None:
        return _by_sines(problem.poisson)
    if problem.singular:
        grounded = _factorised(matrix[1:, 1:])
        return lambda r: _centred(np.append(0, grounded(_centred(r)[1:])))
    return _factorised(matrix)


def _centred(v):
    return v - v.mean()


def _factorised(matrix):
    if sp.issparse(matrix):
        ordering = "MMD_AT_PLUS_A" if matrix.diagonal().all() else "COLAMD"
        pivoting = 0.0 if matrix.diagonal().all() else 1.0
        return scipy.sparse.linalg.splu(matrix.tocsc(), ordering, pivoting).solve
    return functools.partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix))


def _by_sines(shape):
    angles = [np.pi * np.arange(1, side + 1) / (2 * side + 2) for side in shape]
    eigenvalues = functools.reduce(np.add.outer, [4 * np.sin(a) ** 2 for a in angles])

    def solve(r):
        modes = scipy.fft.dstn(r.reshape(shape), type=1)
        return scipy.fft.idstn(modes / eigenvalues, type=1).ravel()

    return solve


def _refined(matrix, solve, load):
    x = np.zeros(load.size, WIDE)
    for _ in range(4):
        correction = solve((load - matrix @ x).astype("f8"))
        x += correction
    # The smallest bound of the judge is 1e-9.
    assert np.linalg.norm(correction) <= 1e-10 * np.linalg.norm(x), "no sure truth"
    return x.astype("f8")


def _condition(matrix, solve):
    v = normal(matrix.shape[0])
    for _ in range(5):
        v = solve(v / np.linalg.norm(v))
    return float(np.linalg.norm(v) * abs(matrix).sum(1).max())
