"""Readers for the public data sets, which are kept outside the repository."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

DATA = Path(os.environ.get("JCG_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Program(NamedTuple):
    """Minimise x'Hx/2 + q'x + constant subject to B x = d, and any bounds."""

    H: Any
    q: np.ndarray
    B: Any
    d: np.ndarray
    constant: float
    optimum: float
    lower: np.ndarray | None
    upper: np.ndarray | None

    def objective_error(self, x: np.ndarray) -> float:
        value = x @ self.H @ x / 2 + self.q @ x + self.constant
        return abs(value - self.optimum) / max(1, abs(self.optimum))


def data_files(folder: str, suffix: str) -> list[str]:
    """The names of the data sets in a folder."""
    names = sorted(path.name for path in (DATA / folder).glob(f"*{suffix}"))
    return [name.removesuffix(suffix) for name in names]


def read_matrix(name: str, folder: str = "spd") -> scipy.sparse.csr_array:
    """A matrix of the SuiteSparse collection."""
    return scipy.sparse.coo_array(
        scipy.io.mmread(DATA / folder / f"{name}.mtx.gz")
    ).tocsr()


def read_program(name: str, folder: str = "eqp") -> Program:
    """A quadratic program of Maros and Mészáros."""
    with np.load(DATA / folder / f"{name}.npz") as file:
        n, m = int(file["n"]), int(file["m"])

        def matrix(key: str, rows: int) -> scipy.sparse.csr_array:
            entries = file[f"{key}_val"], (file[f"{key}_row"], file[f"{key}_col"])
            return scipy.sparse.csr_array(entries, shape=(rows, n))

        H, B = matrix("H", n), matrix("B", m)
        constant, optimum = float(file["const"]), float(file["reference"])
        bounds = file.get("lower"), file.get("upper")
        return Program(H, file["q"], B, file["d"], constant, optimum, *bounds)


def read_regression(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The standardised inputs and target of a UCI data set."""
    rows = np.loadtxt(DATA / "regression" / f"{name}.csv.gz", delimiter=",", skiprows=1)
    rows = (rows - rows.mean(0)) / rows.std(0)
    return rows[:, :-1], rows[:, -1]


def have_data(name: str) -> bool:
    """Whether some data is at hand. Says so if it is not."""
    if not (found := (DATA / name).exists()):
        print(f"\nSkipped: no {name} in the data folder; set JCG_DATA.")
    return found
