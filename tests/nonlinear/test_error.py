"""`solution.error`, against the distance to a known minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import conditioned, may_fail, normal

pytestmark = may_fail

N = 30
OPTIONS = {
    "a tolerance": {"rtol": 1e-3},
    "no memory": {"rtol": 1e-3, "rank": None},
    "a box": {"rtol": 1e-3, "constraint": jcg.Box(-10, 10)},
    "a budget": {"rtol": 0, "max_steps": 8},
}


def bowl(x, centre, scale):
    u = conditioned(N, 5, dtype="f4") @ (x - centre)
    return scale * jnp.sum(jnp.sqrt(1 + u**2) + u**2)


@pytest.mark.sweep
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_the_estimate_is_within_a_factor_of_ten_at_any_scale(options):
    solve = jax.jit(lambda *args: jcg.nonlinear_cg(bowl, jnp.zeros(N), args, **options))
    centres = normal(9, N, dtype="f4")
    for centre, scale in zip(centres, np.geomspace(1e-12, 1e12, 9), strict=True):
        solution = solve(centre, scale)
        error = np.linalg.norm(solution.x - centre) / np.linalg.norm(centre)
        assert error / 10 < solution.error < 10 * error


def test_the_estimate_where_no_step_is_taken():
    @jax.jit
    def error(x0):
        return jcg.nonlinear_cg(lambda x: (x - 1) ** 2, x0, atol=1.0).error

    assert [error(x0) for x0 in (1.0, 1.1, np.nan)] == [0, np.inf, np.inf]
