"""Flexible CG, with preconditioners that the standard recurrence cannot take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import assert_close, conditioned, may_fail, normal, poisson

A, B = poisson(16).toarray().astype("f4"), normal(256, dtype="f4")
X = np.linalg.solve(A.astype("f8"), B)


def gauss_seidel(r):
    return jax.scipy.linalg.solve_triangular(A, r, lower=True)


def inner_solve(r):
    return jcg.cg(A, r, rtol=0, max_steps=5).x


def by_hand(r):
    """A step of steepest descent, which is 0 / 0 once the system is solved."""
    return r * (r @ r) / (r @ A @ r)


def test_with_a_symmetric_M_the_steps_are_those_of_cg(x64):
    A, M = conditioned(30, 100, 0, "c16"), conditioned(30, 3, 1, "c16")
    ours, standard = (
        jcg.cg(A, A[0], M=M, rtol=0, max_steps=9, variant=variant).x
        for variant in ("flexible", "standard")
    )
    assert_close(ours, standard, 1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize("M", [gauss_seidel, inner_solve, by_hand])
def test_answers_and_gradients(M):
    def loss(scale, b):
        solution = jcg.cg(scale * A, b, M=M, variant="flexible")
        return B @ solution.x, solution

    both = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0)))
    (in_scale, in_b), solutions = both(1.0, np.stack([B, 0 * B]))
    assert solutions.converged.all() and not solutions.x[1].any()
    assert_close((solutions.x[0], in_scale[0], *in_b), (X, -B @ X, X, X), 1e-4)


@may_fail
@pytest.mark.sweep
@pytest.mark.parametrize("variant", ["standard", "single_reduction"])
def test_the_other_variants_blame_M(variant):
    solution = jcg.cg(A, B, M=gauss_seidel, variant=variant)
    assert not solution.converged
    assert "M is not symmetric" in solution.message and "flexible" in solution.message


@may_fail
@pytest.mark.slow
def test_an_indefinite_A_is_blamed_whatever_M_is():
    solution = jcg.cg(A - 2 * np.eye(256, dtype="f4"), B, M=gauss_seidel)
    assert solution.status == jcg.Status.NEGATIVE_CURVATURE
    assert "M is not" not in solution.message


@may_fail
@pytest.mark.slow
def test_a_symmetric_M_is_not_blamed():
    def M(r):
        return jnp.asarray(A) @ r

    for matrix, limit in ((A, 3), (A + 3 * np.triu(A, 1), 99)):
        solution = jcg.cg(matrix, B, M=M, max_steps=limit)
        assert not solution.converged and "M is not" not in solution.message
