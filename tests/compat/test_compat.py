import inspect
import subprocess
import sys

import jax
import numpy as np
import pytest

import jcg
from tests.problems import ONES, ROOT, G, K, assert_close, may_fail


def test_cg_has_the_signature_of_jax():
    def signature(f):
        return [
            (p.name, p.kind, p.default)
            for p in inspect.signature(f).parameters.values()
        ]

    assert signature(jcg.compat.cg) == signature(jax.scipy.sparse.linalg.cg)


@may_fail
def test_cg_has_a_real_info():
    x, info = jcg.compat.cg(K, ONES)
    assert info == 0
    assert_close(x, G, 1e-4)
    assert jcg.compat.cg(K, ONES, maxiter=3)[1] == 3
    assert jcg.compat.cg(0 * K, ONES)[1] == -jcg.Status.NEGATIVE_CURVATURE
    assert jcg.compat.cg(K, np.nan * ONES)[1] == -jcg.Status.NONFINITE


@pytest.mark.slow
def test_with_lineax_in_a_process_of_its_own():
    """Importing lineax changes JAX's rules, which could hide a fault elsewhere."""
    command = [sys.executable, "-m", "tests.compat.with_lineax"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
