"""Every kind of vector and operator, and when they compile."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jcg
from tests.problems import ONES, RAMP, D, G, K, assert_close, conditioned, normal
from tests.solvers import every_solver


class WithMatmul:
    def __init__(self, matrix):
        self.matrix = matrix

    def __matmul__(self, v):
        return self.matrix @ v


KINDS = {
    "numpy": np.asarray,
    "function": lambda A: lambda v: A @ v,
    "partial": lambda A: jax.tree_util.Partial(jnp.matmul, A),
    "scipy array": scipy.sparse.csc_array,
    "scipy matrix": scipy.sparse.dia_matrix,
    "bcoo": BCOO.fromdense,
    "bcsr": BCSR.fromdense,
    "sparse operator": jcg.sparse_operator,
    "matmul": WithMatmul,
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_operator(kind):
    A, M = KINDS[kind](K), KINDS[kind](np.linalg.inv(K))
    solution = jax.jit(lambda b: jcg.cg(A, b, M=M))(ONES)
    assert solution.steps == 1
    assert_close(solution.x, G, 1e-5)


def double(v):
    return jax.tree.map(lambda x: 2 * x if eqx.is_inexact_array(x) else x, v)


@every_solver
@pytest.mark.parametrize("other", ["c8", jnp.bfloat16, "f8"])
def test_leaves_keep_their_dtypes(x64, solve, other):
    b = {
        "u": jnp.ones(3, "f4"),
        "v": jnp.ones((2, 2), other),
        "w": jnp.ones(5000, "f4"),
    }
    x = solve(double, b).x
    assert jax.tree.map(jax.typeof, x) == jax.tree.map(jax.typeof, b)
    assert_close(x, jax.tree.map(lambda leaf: leaf / 2, b), 1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_accumulates_in_float32(dtype):
    d = jnp.tile(jnp.array([1, 2, 4], dtype), 50_000)
    solution = jcg.cg(lambda v: d * v, d, rtol=1e-2)
    assert solution.x.dtype == dtype and solution.residual_norm.dtype == "f4"
    assert_close(solution.x, 1.0, 2e-2)


def test_residual_of_a_half_precision_matrix_is_not_rounded():
    A, b = jnp.asarray(K, jnp.bfloat16), jnp.asarray(RAMP, jnp.bfloat16)
    solution = jax.jit(lambda: jcg.cg(A, b, rtol=1e-3))()
    true = np.linalg.norm(np.asarray(b, "f8") - K @ np.asarray(solution.x, "f8"))
    assert not solution.converged
    assert_close(solution.residual_norm, true, 1e-4)


def test_promotion():
    assert_close(jcg.cg(D, np.array([1j, 2, 4])).x, np.array([1j, 1, 1]), 1e-5)
    assert_close(jcg.cg(D.astype(int), np.array([1, 1, 1])).x, 1 / np.diag(D), 1e-5)
    assert_close(jcg.cg(D, [1.0, 2, 4]).x, [1, 1, 1], 1e-5)
    A = conditioned(20, 5, dtype="c8")
    assert_close(jcg.cg(A, RAMP, rtol=1e-6).x, np.linalg.solve(A, RAMP), 1e-5)


def test_matrix_acts_on_a_pytree_or_on_columns():
    x = jcg.cg(K, (ONES[:8].reshape(2, 4), ONES[8:]), rtol=1e-6).x
    assert_close(x, (G[:8].reshape(2, 4), G[8:]), 1e-5)
    B = normal(20, 3, dtype="f4")
    assert_close(jcg.cg(K, B, rtol=1e-6).x, np.linalg.solve(K, B), 1e-5)


@every_solver
def test_model_as_a_vector(solve):
    model = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    x = eqx.filter_jit(lambda b: solve(double, b).x)(model)
    assert x.activation is model.activation
    assert_close(x.layers[1].weight, model.layers[1].weight / 2, 1e-6)


def test_traced_tolerances():
    steps = jax.vmap(lambda t: jcg.cg(K, RAMP, rtol=t, atol=t).steps)
    assert (np.diff(steps(np.array([1e-1, 1e-3, 1e-5]))) > 0).all()


@every_solver
def test_eager_calls_compile_once(solve, compilations):
    def call(k):
        A = k * K
        solution = solve(lambda v: A @ v * jax.nn.relu(1.0), ONES, rtol=1e-5 * k)
        assert_close(solution.x, G / k, 1e-3)

    call(1)
    compilations.clear()
    for k in range(1, 5):
        call(k)
    assert not compilations


def test_a_changed_closure_is_never_stale():
    factor = 2.0

    def A(v):
        return factor * v

    assert_close(jcg.cg(A, ONES).x, 0.5, 1e-6)
    factor = 4.0
    assert_close(jcg.cg(A, ONES).x, 0.25, 1e-6)


def test_no_tracer_is_kept():
    with jax.checking_leaks():
        x = jax.jit(lambda A: jcg.cg(lambda v: A @ v, ONES, rtol=1e-6).x)(K)
    assert_close(x, G, 1e-5)


@every_solver
def test_strict_promotion(solve):
    gradient = jax.vmap(jax.grad(lambda b: solve(K, b).x.sum()))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(gradient, np.ones((30, 20), "f4")).dtype == "f4"


def test_strict_promotion_still_binds_the_users_operator():
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="dtypes"):
        jcg.cg(lambda v: jnp.arange(1, 21) * v, ONES)


def test_debug_nans_is_not_set_off():
    with jax.debug_nans(True):
        assert jcg.trust_region_cg(K, ONES, 100.0, on_failure="nan").converged
