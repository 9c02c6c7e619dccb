"""`minres` against dense solves and SciPy's iterates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jcg
from tests.problems import assert_close, may_fail, normal, poisson

VALUES = np.geomspace(1, 30, 16) * (-1) ** np.arange(16)


def with_spectrum(values, dtype="f4"):
    Q = np.linalg.qr(normal(16, 16, dtype=np.result_type(dtype, "f8")))[0]
    A = (Q * values) @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_value_and_gradient(dtype):
    A, b = with_spectrum(VALUES, dtype), normal(16, seed=1, dtype=dtype)
    M = np.diag(np.linspace(1, 3, 16, dtype="f4"))

    def both(solve):
        return jax.value_and_grad(lambda A, b: jnp.sum(abs(solve(A, b)) ** 2), (0, 1))(
            A, b
        )

    assert_close(
        both(lambda A, b: jcg.minres(A, b, M=M).x), both(jnp.linalg.solve), 1e-4
    )


@pytest.mark.sweep
@pytest.mark.parametrize("M", [None, np.diag(np.linspace(1, 3, 100))])
def test_the_iterates_are_those_of_scipy(x64, M):
    A, b, seen = poisson(10).toarray() - np.eye(100), normal(100), []
    scipy.sparse.linalg.minres(A, b, M=M, maxiter=12, callback=seen.append)
    history = jcg.minres(A, b, M=M, rtol=0, max_steps=12, history="iterates").history
    assert_close(history.x[1:], np.array(seen), 1e-9)
    assert_close(history.residual_norm, np.linalg.norm(b - history.x @ A, axis=1), 1e-9)


@pytest.mark.slow
@may_fail
@pytest.mark.parametrize("values", [VALUES, np.sign(VALUES)])
def test_singular_systems(values):
    A, b = with_spectrum(values * (np.arange(16) % 5 > 0)), normal(16, dtype="f4")
    inverse = np.linalg.pinv(np.float64(A), 1e-5)
    solved, missed = jcg.minres(A, A @ b), jcg.minres(A, b)
    assert solved.converged
    assert_close(solved.x, inverse @ A @ b, 1e-4)
    assert missed.status == jcg.Status.STAGNATED and "inconsistent" in missed.message
    assert_close(A @ missed.x, A @ inverse @ b, 1e-2)


@may_fail
def test_cg_points_to_it():
    assert "jcg.minres" in jcg.cg(-np.eye(2, dtype="f4"), np.ones(2, "f4")).message


@may_fail
def test_an_unsymmetric_matrix_is_solved_to_the_aim_or_reported():
    A = 3 * np.eye(8) + normal(2000, 8, 8) * np.linspace(0.3, 1, 2000)[:, None, None]
    A, b = A.astype("f4"), normal(2000, 8, dtype="f4")
    solution = jax.vmap(jcg.minres)(A, b)
    relative = solution.residual_norm / np.linalg.norm(b, axis=1)
    assert solution.converged.any() and (relative[solution.converged] < 2e-5).all()
