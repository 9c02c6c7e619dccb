"""Projected CG against dense solves of the KKT equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jcg
from benchmarks.data import data_files, read_matrix, read_program
from jcg import Equality, Projector, Status, Subspace
from tests.problems import (
    D,
    assert_close,
    conditioned,
    divergence,
    may_fail,
    needs_data,
    normal,
    poisson,
    tridiagonal,
)

pytestmark = [may_fail, pytest.mark.usefixtures("x64")]


def kkt(A, b, B, d):
    matrix = jnp.block([[A, B.conj().T], [B, jnp.zeros((len(B), len(B)))]])
    return jnp.split(jnp.linalg.solve(matrix, jnp.concatenate([b, d])), [len(b)])


def problem(n=12, m=4, dtype="f8"):
    """A is indefinite, but definite on the kernel of B."""
    B = normal(m, n, seed=1, dtype=dtype)
    A = conditioned(n, 30, dtype=dtype) - 20 * B.conj().T @ B
    return A, normal(n, seed=2, dtype=dtype), B, normal(m, seed=3, dtype=dtype)


def basis(B):
    """A differentiable basis of the kernel, not orthogonal."""
    m, n = B.shape
    return jnp.vstack([-jnp.linalg.solve(B[:, :m], B[:, m:]), jnp.eye(n - m)])


def particular(B, d):
    return jnp.pad(jnp.linalg.solve(B[:, : len(d)], d), (0, B.shape[1] - len(d)))


def sparse(matrix):
    return jcg.sparse_operator(np.ones(matrix.shape)).with_values(matrix.ravel())


SETS = {
    "dense": lambda B, d, *G: Equality(B, d, *G),
    "sparse": lambda B, d, *G: Equality(sparse(B), d, *G),
    "function": lambda B, d, *G: Equality(lambda x: B @ x, d, *G),
    "basis": lambda B, d, *G: Subspace(basis(B), particular(B, d), *G),
    "basis function": lambda B, d, *G: Subspace(
        jax.tree_util.Partial(jnp.matmul, basis(B)), particular(B, d), *G
    ),
    "projector": lambda B, d: Projector(
        jnp.eye(B.shape[1]) - jnp.linalg.pinv(B) @ B, particular(B, d)
    ),
}
EQUALITIES = ["dense", "function"]


@pytest.mark.sweep
@pytest.mark.parametrize("kind", SETS)
def test_solution_and_gradient_in_everything(kind):
    def loss(solve):
        def f(A, b, B, d):
            x, force = solve((A + A.conj().T) / 2, b, B, d)
            return jnp.abs(jnp.sin(x).sum() + force[0] / 9 + 1j), (x, force)

        return jax.jit(jax.grad(f, (0, 1, 2, 3), has_aux=True))(*problem(dtype="c16"))

    def ours(A, b, B, d):
        solution = jcg.projected_cg(A, b, SETS[kind](B, d), 1 + b, rtol=1e-13)
        force = solution.multipliers
        return solution.x, force if force.shape == b.shape else B.conj().T @ force

    def truth(A, b, B, d):
        x, multipliers = kkt(A, b, B, d)
        return x, B.conj().T @ multipliers

    assert_close(loss(ours), loss(truth), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "derivative"),
    [
        ("dense", jcg.Implicit()),
        ("projector", jcg.Implicit()),
        ("basis", jcg.Unrolled()),
    ],
)
def test_second_order_in_the_constraint(kind, derivative):
    A, b, B, d = problem(6, 2)

    def curvature(solve):
        def f(t):
            return jnp.sum(solve(A, b, B + t * normal(2, 6), d * (1 + t)) ** 3)

        return jax.jit(jax.jacfwd(jax.grad(f)))(0.0)

    def ours(A, b, B, d):
        options = {"rtol": 1e-12, "derivative": derivative}
        return jcg.projected_cg(A, b, SETS[kind](B, d), **options).x

    assert_close(curvature(ours), curvature(lambda *p: kkt(*p)[0]), 1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["dense", "function", "basis"])
@pytest.mark.parametrize("form", ["diagonal", "matrix"])
def test_exact_preconditioner_takes_one_step(kind, form):
    A, b, B, d = problem()
    if form == "diagonal":
        A = np.diag(np.geomspace(1, 1e3, 12))
    G = np.diag(A) if form == "diagonal" else A
    solution = jcg.projected_cg(A, b, SETS[kind](B, d, G), rtol=1e-7)
    assert solution.converged and solution.steps == 1
    assert_close(solution.x, kkt(A, b, B, d)[0], 1e-6)


def test_indefinite_constraint_preconditioner():
    A, b, B, d = problem()
    solution = jcg.projected_cg(A, b, Equality(B, d, -A))
    assert solution.status == Status.INDEFINITE_PRECONDITIONER


@pytest.mark.sweep
@pytest.mark.parametrize("kind", EQUALITIES)
def test_awkward_rows(kind):
    @jax.jit
    def solve(second_row, value):
        B, d = jnp.stack([jnp.ones(3), second_row]), jnp.array([7.0, value])
        return jcg.projected_cg(D, np.zeros(3), SETS[kind](B, d))

    for row, value, expected in [
        (np.zeros(3), 0.0, [4, 2, 1]),
        (np.full(3, 2.0), 14.0, [4, 2, 1]),
        (np.array([1e-6, -1e-6, 0]), 0.0, np.array([56, 56, 21]) / 19),
        (np.array([1e-200, -1e-200, 0]), 0.0, np.array([56, 56, 21]) / 19),
    ]:
        solution = solve(row, value)
        assert solution.converged
        assert_close(solution.x, np.array(expected), 1e-9)
        force = np.stack([np.ones(3), row]).T @ solution.multipliers
        assert_close(force, -D @ solution.x, 1e-9)
    for row, value in [(np.ones(3), 9.0), (np.zeros(3), 1.0)]:
        assert solve(row, value).status == Status.INFEASIBLE
    for row, value in [(np.full(3, np.nan), 1.0), (np.arange(3.0), np.inf)]:
        solution = solve(row, value)
        assert solution.status == Status.NONFINITE and np.isnan(solution.x).all()


@pytest.mark.sweep
@pytest.mark.parametrize(("m", "dtype"), [(9, "c16"), (30, "f8"), (9, "f4")])
def test_many_dependent_rows(m, dtype):
    A, b, B, d = problem(dtype=dtype)
    mix = normal(m, 4, seed=5, dtype=dtype)
    solution = jcg.projected_cg(A, b, Equality(mix @ B, mix @ d))
    x, multipliers = kkt(A, b, B, d)
    assert solution.converged
    tolerance = 100 * np.finfo(dtype).eps ** 0.5
    assert_close(
        (solution.x, mix.conj().T @ solution.multipliers), (x, multipliers), tolerance
    )


def test_sensitivity_to_the_total():
    def first(d):
        return jcg.projected_cg(D, np.zeros(3), Equality(np.ones((1, 3)), d)).x[0]

    assert_close(jax.grad(first)(np.array([7.0])), 4 / 7, 1e-9)


def test_unbounded():
    constraint = Equality(np.array([[0, 0, 1]]), [1])
    solution = jcg.projected_cg(np.diag([1, -2, 4]), -np.ones(3), constraint)
    assert solution.status == Status.NEGATIVE_CURVATURE


@pytest.mark.sweep
@pytest.mark.parametrize("m", [0, 12])
def test_no_constraints_and_no_freedom(m):
    A, b, B, d = problem(12, m)
    solution = jcg.projected_cg(A, b, Equality(B, d), rtol=1e-11)
    assert solution.converged
    assert_close(solution.x, kkt(A, b, B, d)[0], 1e-9)


def test_projector_gives_the_pseudo_inverse():
    L = tridiagonal(32)
    L[0, 0] = L[-1, -1] = 1
    b = np.cos(0.37 * np.arange(32))
    b = (b - b.mean() + 1e-3).astype("f4")
    solution = jcg.projected_cg(L, b, Projector(lambda v: v - v.mean()))
    assert solution.converged
    assert_close(solution.x, np.linalg.pinv(L.astype("f8"), 1e-10) @ b, 1e-3)


@pytest.mark.parametrize("P", [np.diag([1, 0.5, 0]), np.eye(3) - np.eye(1, 3)])
def test_projector_must_be_orthogonal(P):
    assert jcg.projected_cg(D, np.ones(3), Projector(P)).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("kind", EQUALITIES)
def test_float32_iterates_stay_feasible(kind):
    A, b, B, d = problem(60, 20, "f4")
    b += 1e3 * B[0]
    constraint = SETS[kind](B, d)
    run = jax.vmap(lambda k: jcg.projected_cg(A, b, constraint, rtol=0, max_steps=k).x)
    x = run(np.array([0, 3, 30, 300]))
    assert x.dtype == "f4" and abs(x @ B.T - d).max() < 5e-6
    assert_close(x[-1], kkt(*(v.astype("f8") for v in (A, b, B, d)))[0], 2e-3)


@pytest.mark.slow
def test_pytrees():
    A, b, B, d = problem()

    def tree(v):
        return {"u": v[:6].reshape(2, 3), "v": v[6:]}

    def rows(x):
        values = B @ jnp.concatenate([x["u"].ravel(), x["v"]])
        return values[0], values[1:]

    x, multipliers = kkt(A, b, B, d)
    by_matrix = Equality(B, d, tree(np.arange(12.0)))
    assert_close(jcg.projected_cg(A, tree(b), by_matrix, rtol=1e-11).x, tree(x), 1e-8)
    solve = jax.jit(lambda c: jcg.projected_cg(A, tree(b), c, rtol=1e-11).multipliers)
    by_function = solve(Equality(rows, (d[0], d[1:])))
    assert_close(by_function, (multipliers[0], multipliers[1:]), 1e-8)


@pytest.mark.slow
def test_set_up_is_done_once():
    A, b, B, d = problem()
    constraint, ds = Equality(B, d), normal(40, 4)

    def solve(constraint, d):
        return jcg.projected_cg(A, b, constraint.with_data(d), rtol=1e-12).x

    batch = jax.jit(jax.vmap(solve, (None, 0)))
    assert "lapack" not in batch.lower(constraint, ds).as_text()
    assert_close(
        batch(constraint, ds), jax.vmap(lambda d: kkt(A, b, B, d)[0])(ds), 1e-9
    )


def test_gradient_of_the_constraint_as_a_pytree():
    A, b, B, d = problem()
    ours = eqx.filter_grad(lambda c: jcg.projected_cg(A, b, c, rtol=1e-12).x[0])
    gradient = ours(Equality(B, d))
    truth = jax.grad(lambda B, d: kkt(A, b, B, d)[0][0], (0, 1))(B, d)
    assert_close((gradient.B, gradient.d), truth, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["banded", "wide band", "traced pattern", "float32"])
def test_large_sparse_rows(kind):
    B = divergence(40)
    if kind == "wide band":
        B = scipy.sparse.vstack([B, np.linspace(1, 2, B.shape[1])], format="csr")
    m, n = B.shape
    a, b, d = np.linspace(1, 5, n), normal(n), B @ normal(n, seed=1)
    dtype, tolerance = ("f4", 1e-3) if kind == "float32" else ("f8", 1e-7)
    convert = BCOO.from_scipy_sparse if "traced" in kind else jcg.sparse_operator
    args = b.astype(dtype), convert(B.astype(dtype)), d.astype(dtype)
    G = (a + 1).astype(dtype)

    def loss(b, rows, d):
        solution = jcg.projected_cg(lambda v: a * v, b, Equality(rows, d, G))
        return solution.x[5], solution

    run = jax.jit(jax.grad(loss, has_aux=True)).lower(*args)
    gradient, solution = (compiled := run.compile())(*args)
    assert "callback" not in run.as_text() and solution.converged
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * m * m
    independent = B[1:]
    matrix = scipy.sparse.block_array(
        [[scipy.sparse.diags_array(a), independent.T], [independent, None]],
        format="csc",
    )
    solve = scipy.sparse.linalg.splu(matrix).solve
    assert_close(solution.x, solve(np.r_[b, d[1:]])[:n], tolerance)
    assert_close(gradient, solve(np.eye(1, n + m - 1, 5)[0])[:n], tolerance)


@pytest.mark.slow
def test_large_sparse_basis_and_preconditioner():
    A = poisson(34)
    Z = scipy.sparse.kron(scipy.sparse.eye_array(578), [[1.0], [2.0]], format="csr")
    b = normal(1156)
    solution = jcg.projected_cg(A, b, Subspace(Z, G=A), rtol=1e-7)
    assert solution.converged and solution.steps == 1
    reduced = scipy.sparse.linalg.spsolve((Z.T @ A @ Z).tocsc(), Z.T @ b)
    assert_close(solution.x, Z @ reduced, 1e-6)


def test_shapes_that_do_not_fit():
    A, b, B, d = problem()
    for make, message in [
        (lambda: Equality(B, d[:2]), r"d must have shape \(4,\)"),
        (lambda: Equality(B[0], d), "B must be a two-dimensional"),
        (lambda: Equality(B[:, :5], d), "B has 5 columns, but b is for 12"),
        (lambda: Equality(B, d, np.ones(3)), "B has 12 columns, but G is for 3"),
        (lambda: Equality(lambda x: x[:3], d), "d must have the same shape as B"),
        (lambda: Subspace(B), "Z has 4 rows, but b is for 12"),
        (lambda: Subspace(B.T, d), "offset must have the same shape"),
        (lambda: Subspace(lambda y: y[:2]), "like=y"),
        (lambda: Projector(lambda v: v[:2]), "result of P must have the same shape"),
        (lambda: (B, d), "constraint must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jax.eval_shape(lambda make=make: jcg.projected_cg(A, b, make()))


@needs_data
def test_singular_laplacian():
    L = read_matrix("bcspwr06_laplacian", "other")
    b = normal(L.shape[0])
    x = np.asarray(jcg.projected_cg(L, b, Projector(lambda v: v - v.mean())).x)
    assert_close(L @ x, b - b.mean(), 1e-6)
    assert abs(x.mean()) < 1e-13


@pytest.mark.slow
@needs_data
@pytest.mark.optimised
@pytest.mark.parametrize("name", data_files("eqp", ".npz"))
def test_maros_meszaros(name):
    H, q, B, d, constant, reference, *_ = read_program(name)
    solution = jcg.projected_cg(H, -q, Equality(B, d), rtol=1e-10)
    x, multipliers = np.asarray(solution.x), np.asarray(solution.multipliers)
    assert solution.converged
    assert x @ H @ x / 2 + q @ x + constant == pytest.approx(reference, 1e-7, 1e-12)
    assert abs(B @ x - d).max() <= 1e-9 * max(1, abs(d).max())
    size = max(1, np.linalg.norm(q), np.linalg.norm(H @ x))
    assert np.linalg.norm(H @ x + q + B.T @ multipliers) <= 1e-7 * size
