"""Multigrid: its steps beside pyamg's, and a refreshed one beside a new one."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jcg
from benchmarks.cantilever import Cantilever
from jcg import Status
from jcg.precond import multigrid, rigid_body_modes
from tests.precond.dense import as_matrix, assert_definite
from tests.problems import (
    K,
    assert_close,
    divergence,
    may_fail,
    normal,
    poisson,
    tridiagonal,
)

pytestmark = pytest.mark.usefixtures("x64")

SIDE = 20
N, D = SIDE**2, divergence(SIDE)


def diffusion(conductivity, shift=1e-2):
    """On a grid with no boundary conditions, so it is singular but for the shift."""
    A = D @ scipy.sparse.diags_array(conductivity) @ D.T
    return (A + shift * scipy.sparse.eye_array(N)).tocsr().sorted_indices()


FIRST = diffusion(np.ones(D.shape[1]))
LATER = diffusion(np.exp(normal(D.shape[1])))


def steps_of(A, M, rtol=1e-8):
    return jcg.cg(A, A @ normal(A.shape[0]), M=M, rtol=rtol).steps


def steps_of_pyamg(solver, rtol=1e-8):
    A, residuals = solver.levels[0].A, []
    solver.solve(A @ normal(A.shape[0]), tol=rtol, accel="cg", residuals=residuals)
    return len(residuals) - 1


def dense_cycle(A, prolongators):
    """The V-cycle as a matrix, from the error that each of its parts leaves."""
    identity = np.eye(A.shape[0])
    inverse = np.linalg.inv(A.toarray())
    if not prolongators:
        return inverse
    P, root = prolongators[0], np.sqrt(A.diagonal().real)
    X = A.toarray() / (root * (abs(A) @ (1 / root)))[:, None]
    smooth = identity - 4 * X + 16 / 5 * X @ X
    coarse = dense_cycle(P.conj().T @ A @ P, prolongators[1:])
    correct = identity - P @ coarse @ P.conj().T @ A
    return (identity - smooth @ correct @ smooth) @ inverse


def rescaled(A):
    """The same pattern, with other values."""
    A, scaling = A.tocoo(copy=True), np.exp(normal(A.shape[0]) / 3)
    A.data *= scaling[A.row] * scaling[A.col]
    return A


def hierarchy_of(kind):
    if kind == "elasticity":
        A, modes = pyamg.gallery.linear_elasticity((16, 16))
        return pyamg.smoothed_aggregation_solver(A, modes, max_coarse=5)
    if kind == "complex":
        phases = scipy.sparse.diags_array(np.exp(0.1j * normal(N)))
        A = phases @ FIRST @ phases.conj()
        return pyamg.smoothed_aggregation_solver(A, max_coarse=10)
    if kind == "hub":  # A last node is joined to all, and has an aggregate to itself.
        solver = pyamg.ruge_stuben_solver(FIRST, max_levels=2)
        fine, links = solver.levels[0], np.full((1, N), -1e-3)
        fine.A = scipy.sparse.block_array([[FIRST, links.T], [links, np.eye(1)]])
        fine.P = scipy.sparse.block_diag([fine.P, np.eye(1)], "csr")
        return solver
    A = pyamg.gallery.poisson((9, 8, 7), format="csr")
    return pyamg.ruge_stuben_solver(A, max_coarse=10)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["cube", "elasticity", "complex", "hub"])
def test_the_cycle_is_that_of_the_galerkin_products_of_scipy(kind):
    solver = hierarchy_of(kind)
    first, prolongators = solver.levels[0].A, [each.P for each in solver.levels[:-1]]
    M, later = multigrid(solver), rescaled(first)
    r = normal(first.shape[0], dtype=first.dtype)
    assert_close(M(r), dense_cycle(first, prolongators) @ r, 1e-10)
    assert_close(M.refresh(later)(r), dense_cycle(later, prolongators) @ r, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cube", "complex"])
def test_the_cycle_is_differentiable_in_the_matrix(kind):
    solver = hierarchy_of(kind)
    first = solver.levels[0].A.tocoo()
    prolongators = [each.P for each in solver.levels[:-1]]
    A, change, r = jcg.sparse_operator(first), rescaled(first), normal(first.shape[0])

    def ours(t, M):
        return (r @ M.refresh(A.with_values(A.values + t * change.data))(r)).real

    def exact(t):
        return (r @ dense_cycle(first + t * change, prolongators) @ r).real

    slope = jax.jit(jax.grad(ours))(0.5, multigrid(solver))
    assert_close(slope, (exact(0.5 + 1e-5) - exact(0.5 - 1e-5)) / 2e-5, 1e-7)


def test_the_program_of_refresh_does_not_grow_with_the_levels():
    def loops(levels):
        solver = pyamg.ruge_stuben_solver(FIRST, max_levels=levels, max_coarse=1)
        refresh = jax.jit(lambda M, A: M.refresh(A))
        program = refresh.lower(multigrid(solver), jcg.sparse_operator(FIRST))
        return program.as_text().count("stablehlo.while")

    assert loops(5) == loops(2)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("dtype", "noise", "across", "near_null"),
    [
        ("f8", 1e-15, 1e-3, None),
        ("f8", 0, 1e-3, None),
        ("f4", 2e-7, 1e-3, None),
        ("f4", 3e-5, 1e-3, None),
        ("f8", 3e-5, 1e-3, None),
        ("f8", 1e-15, 0, np.ones(3600)),
        ("f4", -2e-7, 0, np.ones(3600)),
    ],
)
def test_rounding_does_not_choose_the_coarsening(dtype, noise, across, near_null):
    line = scipy.sparse.csr_array(tridiagonal(60).astype("f8"))
    clean = scipy.sparse.kronsum(across * line, line, format="csr")
    corners = scipy.sparse.eye_array(3600, k=61) + scipy.sparse.eye_array(3600, k=-61)
    places = (abs(clean) + corners).nonzero()
    noisy = scipy.sparse.coo_array(((clean + noise * corners).tocsr()[places], places))
    expected, steps = (
        steps_of(A, multigrid(A.astype(dtype), near_null=near_null), 1e-5)
        for A in (clean, noisy)
    )
    assert steps <= expected + 1 <= 10


def test_truly_positive_entries_are_coarsened_by_aggregation():
    A = poisson(20) @ poisson(20)
    assert repr(multigrid(A)) == repr(multigrid(A, near_null=np.ones(400)))


@pytest.mark.slow
def test_it_is_definite():
    A = poisson(20)
    for source in (A, A @ A, pyamg.rootnode_solver(A), scipy.sparse.eye_array(400)):
        assert_definite(as_matrix(multigrid(source), 400))


@pytest.mark.slow
def test_the_steps_are_few_on_a_larger_grid():
    A = poisson(100)
    assert steps_of(A, multigrid(A)) <= 7
    assert steps_of(A, multigrid(pyamg.ruge_stuben_solver(A, max_levels=2))) <= 7
    for side in (32, 128):
        A = poisson(side)
        assert jcg.cg(A, normal(side**2), M=multigrid(A), rtol=1e-8).steps <= 10


@pytest.mark.slow
def test_elasticity_takes_about_the_steps_of_pyamg():
    A, modes = pyamg.gallery.linear_elasticity((50, 50))
    for near_null in (None, modes):
        theirs = steps_of_pyamg(pyamg.smoothed_aggregation_solver(A, near_null))
        assert steps_of(A, multigrid(A, near_null=near_null)) <= 1.5 * theirs


@pytest.mark.parametrize("dimension", [2, 3])
def test_rigid_body_modes_span_the_null_space_of_an_element(dimension):
    cube = Cantilever(*dimension * [1])
    modes = rigid_body_modes(cube.nodes + 1e6)
    assert abs(cube.element @ modes).max() < 1e-14
    rank = np.linalg.matrix_rank
    assert rank(modes) == modes.shape[1] == len(modes) - rank(cube.element)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["diffusion", "elasticity", "complex"])
def test_a_refreshed_cycle_is_that_of_the_galerkin_matrices(kind):
    first, later, modes = FIRST, LATER, None
    if kind == "elasticity":
        first, modes = pyamg.gallery.linear_elasticity((14, 14))
        later = rescaled(first).tobsr((2, 2))
    if kind == "complex":
        phases = scipy.sparse.diags_array(np.exp(0.1j * normal(N)))
        first, later = (phases @ A @ phases.conj() for A in (FIRST, LATER))
    solver = pyamg.smoothed_aggregation_solver(first, modes, max_coarse=100)
    refreshed = multigrid(solver).refresh(later)
    solver.levels[0].A = later
    anew, r = multigrid(solver), normal(later.shape[0], dtype=later.dtype)
    assert_close(refreshed(r), anew(r), 1e-10)
    assert jax.tree.structure(refreshed) == jax.tree.structure(anew)


@pytest.mark.slow
def test_it_follows_the_matrix_under_scan_and_vmap(compilations):
    pattern, M, b = jcg.sparse_operator(FIRST), multigrid(FIRST), normal(N)

    def solve(M, values):
        A = pattern.with_values(values)
        M = M.refresh(A)
        return M, jcg.cg(A, b, M=M, rtol=1e-9)

    run = jax.jit(jax.vmap(lambda M, v: jax.lax.scan(solve, M, v)[1], (None, 0)))
    values = np.array([[FIRST.data, 1e6 * LATER.data], [LATER.data, -FIRST.data]])
    solutions, exact = run(M, values), np.linalg.solve(LATER.toarray(), b)
    assert solutions.status.tolist() == [[0, 0], [0, Status.INDEFINITE_PRECONDITIONER]]
    assert solutions.steps.max() <= 20
    assert_close([1e6 * solutions.x[0, 1], solutions.x[1, 0]], [exact, exact], 1e-7)
    assert "callback" not in run.lower(M, values).as_text()

    M = M.refresh(LATER)
    compilations.clear()
    run(M.refresh(FIRST), values)
    assert not compilations


@pytest.mark.slow
def test_the_entries_may_come_in_any_form():
    M, r, coo = multigrid(FIRST), normal(N), LATER.tocoo()
    twice = np.random.default_rng(0).permutation(2 * coo.nnz) // 2
    places = coo.row[twice], coo.col[twice]
    repeated = scipy.sparse.coo_array((coo.data[twice] / 2, places))
    traced = jax.jit(lambda A: M.refresh(A)(r))
    results = [M.refresh(repeated)(r), traced(LATER.toarray())]
    results.append(traced(BCOO.from_scipy_sparse(repeated)))
    assert_close(results, 3 * [M.refresh(LATER)(r)], 1e-10)


@may_fail
@pytest.mark.slow
def test_another_pattern_is_refused():
    M, wider = multigrid(FIRST), FIRST @ FIRST
    for other in (wider, wider.toarray(), scipy.sparse.eye_array(N), poisson(5)):
        with pytest.raises(ValueError, match="stored entries"):
            M.refresh(other)
    solve = jax.jit(lambda A: jcg.cg(A, np.ones(N), M=M.refresh(A)))
    status = solve(BCOO.from_scipy_sparse(wider)).status
    assert status == Status.INDEFINITE_PRECONDITIONER


@pytest.mark.slow
def test_stored_zeros_stay_in_the_pattern():
    cut = diffusion(1.0 * (np.arange(D.shape[1]) % 7 > 0))
    first = jcg.sparse_operator(LATER).with_values(cut[LATER.nonzero()])
    assert not first.values.all()
    assert steps_of(LATER, multigrid(first).refresh(LATER)) <= 25


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_neumann_problems_with_masked_cells(dtype):
    is_open = np.hypot(*np.indices((SIDE, SIDE)) - 9.5).ravel() > 4
    whole, holed = (
        diffusion(1.0 * (abs(D.T) @ cells == 2), shift=0).astype(dtype)
        for cells in (np.ones(N), 1.0 * is_open)
    )
    stored = jcg.sparse_operator(whole).with_values(holed[whole.nonzero()])
    cases = (whole, multigrid(whole)), (holed, multigrid(holed))
    for A, M in (*cases, (holed, cases[0][1].refresh(stored))):
        x = normal(N, dtype=dtype)
        solution = jcg.cg(A, A @ x, M=M)
        assert solution.converged and solution.steps <= 20
        assert np.ptp((solution.x - x)[is_open]) < np.finfo(dtype).eps ** 0.5 * 10
        assert not solution.x[A.diagonal() == 0].any()


@pytest.mark.slow
def test_the_gradient_of_a_compliance_through_assembly_and_refresh():
    beam = Cantilever(18, 9)
    M, density = beam.multigrid(), np.random.default_rng(0).uniform(0.1, 1, (18, 9))

    def by_cg(density):
        A = beam.matrix(density)
        return beam.load @ jcg.cg(A, beam.load, M=M.refresh(A)).x

    def directly(density):
        return beam.load @ jnp.linalg.solve(beam.matrix(density).todense(), beam.load)

    ours, exact = (jax.jit(jax.value_and_grad(f))(density) for f in (by_cg, directly))
    assert_close(ours, exact, 1e-7)


def test_numpy_keeps_its_random_state():
    before = np.random.get_state()[1:3]
    multigrid(poisson(20) @ poisson(20))
    assert_close(np.random.get_state()[1:3], before, 0)


def test_missing_pyamg(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match="pip install pyamg"):
        multigrid(K)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: multigrid(abs), "needs the entries"),
        (lambda: jax.jit(multigrid)(K), "outside jit"),
        (lambda: multigrid(np.nan * K), "finite"),
        (lambda: multigrid(K, block_size=3), "must divide"),
        (lambda: multigrid(K, near_null=np.ones((3, 20))), "a row for each of the 20"),
        (lambda: multigrid(K, near_null=np.zeros(20)), "not zero"),
        (lambda: multigrid(K).refresh(1j * K), "A is complex"),
        (lambda: multigrid(K).refresh(-K), "not positive definite"),
        (lambda: rigid_body_modes(np.ones((2, 5))), "two or three columns"),
    ],
)
def test_misuse(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
