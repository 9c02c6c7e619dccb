import functools
import inspect
import subprocess
import sys

import jax
import numpy as np
import pytest

import jcg
from tests.problems import ONES, ROOT, G, K, assert_close, may_fail


@pytest.mark.parametrize("name", jcg.compat.__all__)
def test_the_signatures_are_those_of_jax(name):
    def signature(f):
        return [
            (p.name, p.kind, p.default)
            for p in inspect.signature(f).parameters.values()
        ]

    ours, theirs = getattr(jcg.compat, name), getattr(jax.scipy.sparse.linalg, name)
    assert signature(ours) == signature(theirs)


@may_fail
def test_cg_has_a_real_info():
    x, info = jcg.compat.cg(K, ONES)
    assert info == 0
    assert_close(x, G, 1e-4)
    assert jcg.compat.cg(K, ONES, maxiter=3)[1] == 3
    assert jcg.compat.cg(0 * K, ONES)[1] == -jcg.Status.NEGATIVE_CURVATURE
    assert jcg.compat.cg(K, np.nan * ONES)[1] == -jcg.Status.NONFINITE


@may_fail
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("solve", "steps"),
    [(functools.partial(jcg.compat.gmres, restart=3), 6), (jcg.compat.bicgstab, 2)],
)
def test_the_unsymmetric_solvers_have_a_real_info(solve, steps):
    A = K + np.triu(K, 1) / 2
    x, info = solve(A, ONES)
    assert info == 0
    assert_close(x, np.linalg.solve(A, ONES), 1e-4)
    assert solve(A, ONES, maxiter=2)[1] == steps


@pytest.mark.slow
def test_with_lineax_in_a_process_of_its_own():
    """Importing lineax changes JAX's rules, which could hide a fault elsewhere."""
    command = [sys.executable, "-m", "tests.compat.with_lineax"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
