import io

import jax
import numpy as np
import pytest

import jcg
from tests.problems import RAMP, K


@pytest.mark.slow
def test_callbacks_under_jit_vmap_and_grad():
    heard, ends = [], []
    progress = jcg.Progress(lambda *a: heard.append(a), 4, lambda *a: ends.append(a))

    def loss(b):
        solution = jax.vmap(lambda b: jcg.cg(K, b, history=True, progress=progress))(b)
        return solution.x.sum(), solution

    _, solution = jax.jit(jax.grad(loss, has_aux=True))(np.stack([RAMP, 0 * RAMP]))
    jax.effects_barrier()
    norms = np.asarray(solution.history.residual_norm[0])
    assert heard == [
        (k, pytest.approx(norms[k], 1e-2)) for k in range(4, solution.steps[0] + 1, 4)
    ]
    assert [steps for steps, _ in ends] == solution.steps.tolist()


def test_progress_bar_of_a_minimisation():
    screen = io.StringIO()
    bar = jcg.progress_bar(2, file=screen, desc="fit")
    solution = jcg.nonlinear_cg(lambda x: x @ K @ x - x.sum(), RAMP, progress=bar)
    jax.effects_barrier()
    assert f"fit: {solution.steps} steps" in screen.getvalue()
    assert f"residual {solution.residual_norm:.2e}" in screen.getvalue()


def test_misuse():
    with pytest.raises(TypeError, match="progress must be"):
        jcg.cg(K, RAMP, progress=print)


@pytest.mark.slow
def test_each_member_of_a_large_batch_finishes_once():
    ends = []
    progress = jcg.Progress(lambda *_: None, 1000, lambda *end: ends.append(end))
    jax.vmap(lambda b: jcg.cg(lambda v: b * v, b, progress=progress))(np.ones((257, 4)))
    jax.effects_barrier()
    assert len(ends) == 257
