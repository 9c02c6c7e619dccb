"""The CUTEst problems of sif2jax, and what other codes need for them."""

import csv
import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

from benchmarks.data import DATA

PEERS = {
    "cg_descent": "CG_DESCENT, no memory",
    "cg_descent_limited_memory": "CG_DESCENT",
    "scipy_cg": "SciPy CG",
    "scipy_lbfgsb": "SciPy L-BFGS-B",
    "optimistix_cg": "optimistix NonlinearCG",
}


def peer_calls() -> dict[str, dict[str, float]]:
    """For each peer and problem, the calls needed. Infinite where it failed."""
    rows = list(csv.DictReader((DATA / "cutest_peers.csv").read_text().splitlines()))
    return {
        label: {row["problem"]: float(row[key] or "inf") for row in rows}
        for key, label in PEERS.items()
    }


def load_problem(name: str, kind: str = "unconstrained") -> Any:
    """One problem. Importing all of sif2jax takes minutes, so its parents are faked."""
    if "sif2jax" not in sys.modules:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
        for package, folder in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
            sys.modules[package] = types.ModuleType(package)
            sys.modules[package].__path__ = [str(folder)]
    module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    problems = getattr(module, f"{kind}_minimisation_problems")
    return next(problem for problem in problems if problem.name == name)
