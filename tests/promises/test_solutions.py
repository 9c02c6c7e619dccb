"""A `Solution` that a release stored still opens. It then has no estimate of its error.

The files hold `jcg.cg(K, RAMP, max_steps=3, rtol=0)`, as that release returned it.
"""

import pickle
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jcg
from tests.problems import RAMP, K, assert_close

STORED = Path(__file__).parent / "solutions"


@pytest.mark.parametrize("name", ["e1193f1.pickle", "a244d09.pickle", "a244d09.eqx"])
def test_a_stored_solution_opens(name):
    now, path = jcg.cg(K, RAMP, max_steps=3, rtol=0), STORED / name
    if path.suffix == ".eqx":
        then = eqx.tree_deserialise_leaves(path, now)
    else:
        then = pickle.loads(path.read_bytes())
    assert_close((then.x, then.residual_norm), (now.x, now.residual_norm), 1e-5)
    assert then.steps == 3 and then.error == np.inf and "error=inf" in repr(then)
    assert then.message == now.message or name.startswith("e1193f1")


def test_the_error_is_stored_with_the_rest(tmp_path):
    solution, like = jcg.cg(K, RAMP, rtol=1e-3), jcg.cg(K, RAMP, rtol=0.1)
    eqx.tree_serialise_leaves(tmp_path / "solution.eqx", solution)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "solution.eqx", like)
    for copy in (loaded, pickle.loads(pickle.dumps(solution))):
        assert 0 < copy.error == solution.error < 1e-2
