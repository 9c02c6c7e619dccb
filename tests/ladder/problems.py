"""The rungs: which problem, by which solver, in which precision. Nothing is built here.

Compilation dominates the time, so the rungs keep to a few shapes.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from tests.ladder import families as f

DTYPES = ("f4", "f8")
VARIANTS = (
    "single_reduction",
    "flexible",
    "minres",
    "block_cg",
    "shifted_cg",
    "recycled_cg",
    "trust_region_cg",
)
TABLES = {"airfoil": 5, "concrete": 8, "power_plant": 4}
MATRICES = {
    "nos4": 100,
    "bcsstk03": 112,
    "nos1": 237,
    "494_bus": 494,
    "nos6": 675,
    "nos3": 960,
    "1138_bus": 1138,
    "bcspwr06_laplacian": 1454,
}
# Jacobi changes next to nothing for the first lot. The second is slow without it.
ONLY_WITHOUT_JACOBI = {"mesh3e1": 289, "gr_30_30": 900, "fv1": 9604}
ONLY_WITH_JACOBI = {
    "bcsstk14": 1806,
    "bcsstk13": 2003,
    "bcsstk16": 4884,
    "bcsstk18": 11948,
    "bodyy4": 17546,
}


class Rung(NamedTuple):
    name: str
    n: int
    dtype: str
    solver: str
    build: Callable[[], f.Problem]
    warm: float | None  # the relative error of the first guess, if there is one
    needs_data: bool


def _word(value):
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    return value if isinstance(value, str) else f"{value:g}"


def _rungs(family, *args, n=None, solver="cg", warm=None, dtypes=DTYPES, **options):
    """One problem in each precision, named by its arguments."""
    words = [family.__name__, *map(_word, args)]
    words += [key if v is True else f"{key}{v}" for key, v in options.items() if v]
    words += [f"warm{warm:g}"] if warm else []
    n = n or (math.prod(args[0]) if isinstance(args[0], tuple) else args[0])
    for dtype in dtypes:
        name = f"{dtype}/{solver}/{'-'.join(words)}"
        build = functools.partial(family, dtype, *args, **options)
        yield Rung(
            name, n, dtype, solver, build, warm, family in (f.table, f.collected)
        )


def _grids():
    yield _rungs(f.grid, (400,), "ones", "uniform", 1.1)
    yield _rungs(f.grid, (400,), "rough")
    yield _rungs(f.grid, (400,), "smooth", "field", 100)
    yield _rungs(f.grid, (400,), "smooth", free=True)
    yield _rungs(f.grid, (3000,), "smooth", matrix=True)
    square = (32, 32)
    for matrix in (False, True):
        yield _rungs(f.grid, square, "smooth", matrix=matrix)
        yield _rungs(f.grid, square, "ones", "inclusion", 1e4, matrix=matrix)
        yield _rungs(f.grid, square, "rough", "field", 1e4, matrix=matrix)
        yield _rungs(f.grid, square, "smooth", "field", 100, free=True, matrix=matrix)
    yield _rungs(f.grid, square, "corner", "inclusion", 1e4)
    yield _rungs(f.grid, square, "rough", "inclusion", 1e-4)
    yield _rungs(f.grid, square, "ones", "inclusion", 1e4, matrix=True, jacobi=True)
    for weight, jacobi in ((1e4, False), (1e4, True), (1e10, True)):
        yield _rungs(f.penalty, square, weight, jacobi=jacobi)
    for warm in (1e-3, 10):
        yield _rungs(f.grid, square, "ones", "field", 100, warm=warm)
    yield _rungs(
        f.grid, square, "rough", "field", 100, free=True, solver="projected_cg"
    )
    yield _rungs(f.grid, (128, 128), "smooth", "field", 1e4, jacobi=True)
    yield _rungs(f.grid, (128, 128), "smooth", "bubble", 1e3, free=True, jacobi=True)
    bubble = (256, 256), "smooth", "bubble", 1e3
    yield _rungs(f.grid, *bubble, free=True, jacobi=True, solver="projected_cg")
    yield _rungs(f.grid, (280, 280), "ones", matrix=True)
    yield _rungs(f.grid, (512, 512), "ones")
    yield _rungs(f.grid, (16, 16, 16), "ones", "inclusion", 1e3)
    yield _rungs(f.grid, (16, 16, 16), "rough", "field", 100, free=True)
    yield _rungs(f.grid, (66, 66, 66), "smooth")
    yield _rungs(f.grid, (66, 66, 66), "rough")


def _graphs():
    for kind in ("grounded", "shifted", "singular"):
        yield _rungs(f.graph, 2000, kind)
        yield _rungs(f.graph, 20000, kind, 1e3, jacobi=True)


def _kernels():
    for length, noise in (
        (0.05, 1e-2),
        (0.2, 1e-1),
        (0.2, 1e-3),
        (0.2, 1e-4),
        (1, 1e-2),
    ):
        yield _rungs(f.kernel, 1000, length, noise)
    for length, noise in ((0.05, 1e-1), (0.2, 1e-3), (1, 1e-2)):
        yield _rungs(f.kernel, 1000, length, noise, rank=50)


def _regressions():
    for function in (False, True):
        for unit in (1e2, 1e3, 1e5):
            yield _rungs(f.features, 100, unit, function=function)
        yield _rungs(f.features, 100, 1, 10, function=function)
        yield _rungs(f.features, 100, 1e4, logistic=True, function=function)
    for name, n in TABLES.items():
        yield _rungs(f.table, name, n=n)
    yield _rungs(f.table, "airfoil", n=TABLES["airfoil"], function=True)


def _spectra():
    # In b = A x the smallest eigenvalue leaves a trace of 1/κ, which must be above eps.
    for kind, condition in (
        ("geometric", 1e3),
        ("even", 1e4),
        ("low", 1e4),
        ("high", 1e4),
    ):
        for load in ("b", "Ax"):
            yield _rungs(f.spectrum, 100, kind, condition, load)
    yield _rungs(f.spectrum, 1000, "geometric", 1e5, "b")
    for load in ("b", "Ax"):
        yield _rungs(f.spectrum, 100, "low", 1e9, load, dtypes=["f8"])


def _saddles():
    for condition, unit in ((10, 1), (1e3, 1), (10, 1e2)):
        yield _rungs(f.saddle, 100, condition, unit, solver="minres")
    yield _rungs(f.mixed, 32, n=3136, solver="minres")
    for condition, unit in ((10, 1e3), (1e4, 1)):
        yield _rungs(f.constrained, 200, condition, unit, solver="projected_cg")


def _collection():
    for name, n in (MATRICES | ONLY_WITHOUT_JACOBI).items():
        yield _rungs(f.collected, name, n=n)
    for name, n in (MATRICES | ONLY_WITH_JACOBI).items():
        yield _rungs(f.collected, name, n=n, jacobi=True)


def _variants():
    for solver in VARIANTS:
        # Dense, and of one size, so that each solver is compiled once.
        yield _rungs(f.kernel, 300, 0.2, 1e-2, solver=solver)
        yield _rungs(f.features, 300, 1e3, solver=solver)
    yield _rungs(f.features, 100, 1e3, solver="restarted_cg")
    yield _rungs(f.spectrum, 100, "geometric", 1e3, "b", solver="restarted_cg")


_GROUPS = (
    _grids,
    _graphs,
    _kernels,
    _regressions,
    _spectra,
    _saddles,
    _collection,
    _variants,
)
RUNGS = sorted(
    (rung for group in _GROUPS for rungs in group() for rung in rungs),
    key=lambda rung: rung.dtype,
)
