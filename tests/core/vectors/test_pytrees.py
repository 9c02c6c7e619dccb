"""Every kind of vector."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import RAMP, D, assert_close, conditioned
from tests.solvers import every_solver, every_solver_with


def double(v):
    return jax.tree.map(lambda x: 2 * x if eqx.is_inexact_array(x) else x, v)


@every_solver_with("b alone")
@pytest.mark.parametrize("other", ["c8", jnp.bfloat16, "f8"])
def test_leaves_keep_their_dtypes(x64, solve, other):
    b = {
        "u": jnp.ones(3, "f4"),
        "v": jnp.ones((2, 2), other),
        "w": jnp.ones(5000, "f4"),
    }
    x = solve(double, b).x
    assert jax.tree.map(jax.typeof, x) == jax.tree.map(jax.typeof, b)
    # The coarsest leaf sets the aim of the solve.
    error = 1e-4 if other == jnp.bfloat16 else 1e-6
    assert_close(x, jax.tree.map(lambda leaf: leaf / 2, b), error)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_accumulates_in_float32(dtype):
    d = jnp.tile(jnp.array([1, 2, 4], dtype), 50_000)
    solution = jcg.cg(lambda v: d * v, d, rtol=1e-2)
    assert solution.x.dtype == dtype and solution.residual_norm.dtype == "f4"
    assert_close(solution.x, 1.0, 2e-2)


@pytest.mark.slow
def test_promotion():
    assert_close(jcg.cg(D, np.array([1j, 2, 4])).x, np.array([1j, 1, 1]), 1e-5)
    assert_close(jcg.cg(D.astype(int), np.array([1, 1, 1])).x, 1 / np.diag(D), 1e-5)
    assert_close(jcg.cg(D, [1.0, 2, 4]).x, [1, 1, 1], 1e-5)
    A = conditioned(20, 5, dtype="c8")
    assert_close(jcg.cg(A, RAMP, rtol=1e-6).x, np.linalg.solve(A, RAMP), 1e-5)


@every_solver
def test_model_as_a_vector(solve):
    model = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    x = eqx.filter_jit(lambda b: solve(double, b).x)(model)
    assert x.activation is model.activation
    assert_close(x.layers[1].weight, model.layers[1].weight / 2, 1e-6)
