"""A `Multigrid` that a release pickled still opens, and needs no pyamg for that.

The file holds `multigrid(ruge_stuben_solver(poisson(8), max_coarse=10))`. The format
before it is in the `preconditioned_layer` of `jobs.py`.
"""

import pickle
import sys
from pathlib import Path

import pyamg

import jcg
from tests.problems import assert_close, normal, poisson

STORED = Path(__file__).parent / "multigrid"


def test_a_stored_multigrid_opens(monkeypatch):
    A, r = poisson(8), normal(64, dtype="f4")
    now = jcg.precond.multigrid(pyamg.ruge_stuben_solver(A, max_coarse=10))
    monkeypatch.setitem(sys.modules, "pyamg", None)
    then = pickle.loads((STORED / "a244d09.pickle").read_bytes())
    assert repr(then) == "Multigrid(sizes=[64, 32, 8])"
    for M in (then, pickle.loads(pickle.dumps(now))):
        assert_close([M(r), 2 * M.refresh(2 * A)(r)], 2 * [now(r)], 1e-5)
