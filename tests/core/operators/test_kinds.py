"""Every kind of operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

import jcg
from tests.problems import ONES, RAMP, G, K, assert_close, normal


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


@pytest.mark.sweep
@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_operator(kind):
    A, M = KINDS[kind](K), KINDS[kind](np.linalg.inv(K))
    solution = jax.jit(lambda b: jcg.cg(A, b, M=M))(ONES)
    assert solution.steps == 1
    assert_close(solution.x, G, 1e-5)


def test_residual_of_a_half_precision_matrix_is_not_rounded():
    A, b = jnp.asarray(K, jnp.bfloat16), jnp.asarray(RAMP, jnp.bfloat16)
    solution = jax.jit(lambda: jcg.cg(A, b, rtol=1e-3))()
    true = np.linalg.norm(np.asarray(b, "f8") - K @ np.asarray(solution.x, "f8"))
    assert not solution.converged
    assert_close(solution.residual_norm, true, 1e-4)


def test_matrix_acts_on_a_pytree_or_on_columns():
    x = jcg.cg(K, (ONES[:8].reshape(2, 4), ONES[8:]), rtol=1e-6).x
    assert_close(x, (G[:8].reshape(2, 4), G[8:]), 1e-5)
    B = normal(20, 3, dtype="f4")
    assert_close(jcg.cg(K, B, rtol=1e-6).x, np.linalg.solve(K, B), 1e-5)


def test_host_code_is_told_of_pure_callback():
    factor = scipy.sparse.linalg.splu(scipy.sparse.csc_array(K))
    with pytest.raises(TypeError, match=r"M could not be traced.*pure_callback"):
        jcg.cg(K, ONES, M=factor.solve)

    def M(v):
        return jax.pure_callback(
            lambda v: factor.solve(np.asarray(v)), jax.typeof(v), v
        )

    assert_close(jcg.cg(K, ONES, M=M).x, G, 1e-5)
