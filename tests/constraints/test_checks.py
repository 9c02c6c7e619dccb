"""A set is what it claims to be, and what lies across it does not matter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jcg
from jcg import Equality, Projector, Status, Subspace
from tests.problems import D, assert_close, divergence, may_fail, normal

A, B = np.diag(np.float32([1, 2, 3])), np.float32([1, 2, 3])
X = np.array([-7, 2, 5]) / 11
ZERO_SUM = {
    "matrix": lambda: Equality(np.ones((1, 3)), np.zeros(1)),
    "function": lambda: Equality(jnp.sum, 0.0),
    "subspace": lambda: Subspace(np.float32([[1, 0], [-1, 1], [0, -1]])),
    "projector": lambda: Projector(lambda v: v - v.mean()),
}


def nonlinear(A, b, constraint, x0=None):
    def energy(x):
        return x @ (A(x) if callable(A) else A @ x) / 2 - b @ x

    return jcg.nonlinear_cg(energy, 0 * b if x0 is None else x0, constraint=constraint)


both_solvers = pytest.mark.parametrize("solve", [jcg.projected_cg, nonlinear])


def flaws(n):
    """Maps that are no orthogonal projection, most of them only in one direction."""
    u = np.full(n, n**-0.5, "f4")
    w = u + np.float32(0.5 * (-1) ** np.arange(n) * n**-0.5)
    return [
        jax.nn.relu,
        lambda v: v.at[0].max(0),
        lambda v: jnp.clip(v, -1e3, 1e3),
        lambda v: v - 0.5 * u * (u @ v),
        lambda v: v - u * (w @ v) / (w @ u),
        lambda v: v - v.mean() + 1 / n,
    ]


@pytest.mark.slow
@may_fail
@pytest.mark.parametrize("n", [2, 1_000_000])
def test_a_map_that_is_no_projection_is_flagged(n):
    maps = [lambda v: v - v.mean(), *flaws(n)]

    @jax.jit
    def solve(which, b):
        P = Projector(lambda v: jax.lax.switch(which, maps, v))
        return jcg.projected_cg(lambda v: 2 * v, b, P)

    b = np.linspace(1, 0.2, n, dtype="f4")
    assert solve(0, b).converged
    for which in range(1, len(maps)):
        solution = solve(which, b)
        assert solution.status == Status.INFEASIBLE and "projection" in solution.message


@pytest.mark.sweep
@may_fail
@both_solvers
def test_relu_is_no_projector(solve):
    A, b = np.float32([[2, 1], [1, 2]]), np.float32([1, 0.2])
    assert solve(A, b, Projector(jax.nn.relu)).status == Status.INFEASIBLE


@pytest.mark.sweep
@both_solvers
@pytest.mark.parametrize("kind", ZERO_SUM)
def test_a_guess_across_the_set(solve, kind):
    guesses = np.float32([1, 1e4, 1e20])[:, None] * np.ones(3, "f4")
    solutions = jax.vmap(lambda x0: solve(A, B, ZERO_SUM[kind](), x0))(guesses)
    assert solutions.converged.all()
    assert_close(solutions.x, np.stack(3 * [X]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ZERO_SUM)
def test_b_across_the_set(kind):
    def solve(b, **options):
        return jcg.projected_cg(A, b, ZERO_SUM[kind](), **options)

    x, pull_back = jax.vjp(lambda b: solve(b).x, B + 3000)
    assert_close((x, *pull_back(B + 3000)), (X, X), 1e-5)
    nothing_along = solve(np.full(3, 0.7, "f4"))
    assert nothing_along.converged and abs(nothing_along.x).max() < 1e-6
    assert_close(solve(B + 3000, rtol=1e-3).x, X, 1e-2)


@may_fail
def test_b_across_the_set_hides_no_failure():
    last = Equality(np.float32([[0, 0, 1]]), 1.0)
    solution = jcg.projected_cg(np.diag([1, -2, 4]), np.float32([-1, -1, -1e4]), last)
    assert solution.status == Status.NEGATIVE_CURVATURE


def test_redundant_rows_with_rounded_data_are_feasible():
    rows = normal(2, 6, dtype="f4")
    rows = np.vstack([rows, rows.sum(0)])
    x = (np.linalg.svd(rows)[2][3:].T @ normal(3)).astype("f4")
    solution = jcg.projected_cg(np.eye(6), x, Equality(rows, rows @ x))
    assert solution.converged
    assert_close(solution.x, x, 1e-5)


@pytest.mark.slow
@may_fail
def test_rows_too_hard_for_their_solver_are_not_called_contradictory():
    bent = Equality(lambda x: jnp.diff(x, 2), np.full(298, 1e-3, "f4"))
    solution = jcg.projected_cg(lambda v: v, np.zeros(300), bent)
    assert solution.status == Status.STAGNATED and "ill-conditioned" in solution.message


@pytest.mark.slow
@may_fail
@pytest.mark.parametrize("form", ["function", "sparse"])
def test_large_contradictory_rows(form):
    B = divergence(30).astype("f4")
    rows = jcg.sparse_operator(B)
    leaky = Equality(
        rows if form == "sparse" else lambda x: rows @ x, 0.01 + normal(900)
    )
    assert (
        jcg.projected_cg(lambda v: v, np.zeros(1740), leaky).status == Status.INFEASIBLE
    )


E1, E2 = np.float32([[1], [0], [0]]), np.float32([[0], [1], [0]])
UPDATES = {
    "new Z": lambda: eqx.tree_at(lambda c: c.Z, Subspace(E1), jnp.asarray(E2)),
    "nudged Z": lambda: eqx.tree_at(lambda c: c.Z, Subspace(E1), E1 + 1e-3 * E2),
    "shrunk Z": lambda: eqx.tree_at(lambda c: c.Z, Subspace(1e6 * E2), jnp.asarray(E1)),
    "new B": lambda: eqx.tree_at(lambda c: c.B, Equality(E1.T, 0.0), E2.T),
    "nudged B": lambda: eqx.tree_at(
        lambda c: c.B, Equality(E1.T, 1.0), (E1 + 1e-3 * E2).T
    ),
    "decay": lambda: optax.tree.scale(0.99, Equality(E1.T, 1.0)),
}


@pytest.mark.sweep
@may_fail
@both_solvers
@pytest.mark.parametrize("update", UPDATES)
def test_updated_leaves_are_flagged(solve, update):
    loads = np.float32([[1, 1, 1], [0, 1, 1]])
    solutions = jax.vmap(lambda b: solve(D, b, UPDATES[update]()))(loads)
    assert not solutions.converged.any() and "stale" in solutions.message


def test_updated_data_need_no_new_factorisation():
    moved = eqx.tree_at(lambda c: c.offset, Subspace(E1, np.zeros(3)), np.ones(3))
    assert_close(jcg.projected_cg(D, np.zeros(3), moved).x, np.array([0, 1, 1]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [np.ones((1, 3)), lambda x: x.sum(keepdims=True)])
def test_a_scalar_d(rows):
    def solve(d):
        return jcg.projected_cg(D, np.zeros(3), Equality(rows, d)).x

    assert_close(jax.jvp(solve, (7.0,), (7.0,)), 2 * [np.array([4, 2, 1])], 1e-5)
