"""Solvers that remember: within a solve, and from one solve to the next."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcg
from tests.problems import (
    ONES,
    K,
    assert_close,
    conditioned,
    normal,
    numpy_cg,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_restarts_keep_conjugacy_while_all_is_remembered(dtype):
    A, M = conditioned(20, 100, 0, dtype), conditioned(20, 3, 1, dtype)
    b = normal(20, dtype=dtype)

    def after(k):
        return jcg.restarted_cg(A, b, M=M, period=3, rank=20, rtol=0, max_steps=k).x

    x = np.asarray(jax.vmap(after)(np.arange(21)))
    d, r = np.diff(x[:13], axis=0), b - x[:13] @ A.T
    gram = d.conj() @ A @ d.T
    assert_close(gram, np.diag(np.diag(gram)), 1e-10)
    assert abs(np.tril(r.conj() @ d.T, -1)).max() < 1e-10
    assert_close(x[1:9], next(numpy_cg(A, b, M, 8)), 1e-9)
    assert_close(x[20], np.linalg.solve(A, b), 1e-9)


def test_restarts_end_in_n_steps_where_rounding_delays_cg():
    A, b = conditioned(60, 1e7), normal(60)
    solve = jax.jit(lambda **options: jcg.cg(A, b, max_steps=5000, rtol=1e-6))
    assert solve().steps > 300
    assert jcg.restarted_cg(A, b, period=2, rank=60, rtol=1e-6).steps <= 62


def test_restarts_converge_with_a_short_memory():
    A, b = conditioned(60, 100), normal(60)
    x = jcg.restarted_cg(A, b, period=7, rank=3).x
    assert_close(x, np.linalg.solve(A, b), 1e-6)


def run(matrices, rhs, rank, **options):
    """The recycled solutions of a sequence of systems, and the steps of plain CG."""

    def step(memory, system):
        solution = jcg.recycled_cg(*system, memory, **options)
        return solution.memory, (solution, jcg.cg(*system, **options).steps)

    return lax.scan(step, jcg.Memory.empty(rhs[0], rank), (matrices, rhs))[1]


BULK = np.linspace(1, 2, 140)
SPECTRA = [
    np.r_[BULK, np.geomspace(10, 1e3, 10)],
    np.r_[BULK, np.geomspace(1e-3, 0.1, 10)],
    np.r_[BULK, np.geomspace(3e-2, 0.2, 5), np.geomspace(8, 60, 5)],
]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("dtype", "scaled"), [("f4", False), ("f8", True), ("c16", False)]
)
def test_whichever_end_is_troublesome(dtype, scaled):
    s = np.geomspace(1, 30 if scaled else 1, 150).astype(dtype)
    A = np.stack([s[:, None] * with_spectrum(x, dtype=dtype) * s for x in SPECTRA])
    drift = np.linspace(1, 1.05, 5).astype(dtype)[:, None, None]
    options = {"M": np.diag(s**-2), "rtol": 1e-3} if scaled else {"rtol": 1e-3}
    sequences = jax.vmap(
        lambda A: run(drift * A, normal(5, 150, dtype=dtype), 12, **options)
    )
    solution, plain = sequences(A)
    assert solution.converged.all()
    assert (solution.steps[:, -1] <= plain[:, -1] / 2.5).all()


@pytest.mark.slow
def test_a_thousand_hostile_steps_in_float32():
    rng = np.random.default_rng(0)
    pool = np.stack([conditioned(40, 100, seed, "f4") for seed in range(4)])
    scales = (10.0 ** rng.integers(-15, 15, 1000)).astype("f4")
    A = scales[:, None, None] * pool[np.cumsum(rng.random(1000) < 0.2) % 4]
    b = normal(1000, 40, dtype="f4")
    A[100, 0, 0], b[200, 0], A[300], b[400] = np.nan, np.inf, -A[300], 0
    solution, plain = run(A, b, 6, rtol=1e-4)
    assert np.flatnonzero(~solution.converged).tolist() == [100, 200, 300]
    assert np.isfinite(solution.memory.directions).all()
    assert (solution.steps <= 1.2 * plain + 1).all()
    assert_close(solution.x[-1], np.linalg.solve(A[-1], b[-1]), 1e-2)
    assert_close(solution.memory.directions[100], solution.memory.directions[99], 0)


@pytest.mark.slow
def test_the_adjoint_uses_what_the_solve_learned():
    A, b, steps = with_spectrum(SPECTRA[0]), normal(150), []
    derivative = jcg.Implicit(report=lambda _, count, __: steps.append(count))

    def loss(b):
        solution = jcg.recycled_cg(A, b, jcg.Memory.empty(b, 12), derivative=derivative)
        return solution.x.sum(), solution.steps

    gradient, forward = jax.grad(loss, has_aux=True)(b)
    jax.effects_barrier()
    assert_close(gradient, np.linalg.solve(A, np.ones(150)), 1e-6)
    assert steps[0] < forward / 2.5


@pytest.mark.slow
def test_repeated_directions_do_not_spoil_what_is_learned():
    """Rounding makes CG find the large eigenvalues of a kernel again and again."""
    X, b, steps = normal(600, 3), normal(600), []
    A = np.exp(-((X[:, None] - X) ** 2).sum(-1) / 2) + np.eye(600) / 200
    derivative = jcg.Implicit(report=lambda _, count, __: steps.append(count))

    def solve(b):
        memory = jcg.Memory.empty(b, 160)
        solution = jcg.recycled_cg(A, b, memory, derivative=derivative)
        return solution.x[0], solution.steps

    _, forward = jax.grad(solve, has_aux=True)(b)
    jax.effects_barrier()
    assert steps[0] < forward / 5


def test_a_smooth_sequence_of_answers_is_extrapolated():
    """No few eigenvalues are to blame here, so the gain is from the answers alone."""
    A, change = conditioned(150, 300), conditioned(150, 2, 1)
    matrices = A + 0.01 * np.arange(8)[:, None, None] * change
    b = np.tile(normal(150), (8, 1))
    solution, plain = run(matrices, b, 1, rtol=1e-6)
    assert_close(solution.x, np.linalg.solve(matrices, b[..., None])[..., 0], 1e-4)
    assert (solution.steps[4:] < plain[4:] / 4).all()


def test_earlier_answers_leave_clusters_whole():
    A = with_spectrum(np.repeat([1.0, 1e2, 1e4], 50))
    solution, plain = run(np.stack(6 * [A]), normal(6, 150), 2, rtol=2**-26)
    assert solution.converged.all() and (solution.steps <= plain).all()


@pytest.mark.slow
def test_the_adjoint_of_a_likelihood_starts_from_the_answer():
    A, b, steps = conditioned(150, 300), normal(150), []
    derivative = jcg.Implicit(1e-6, report=lambda _, count, __: steps.append(count))

    def loss(scale):
        memory = jcg.Memory.empty(b, 2)
        return b @ jcg.recycled_cg(scale * A, b, memory, derivative=derivative).x

    assert_close(jax.grad(loss)(1.0), -b @ np.linalg.solve(A, b), 1e-6)
    jax.effects_barrier()
    assert steps == [0]


def test_any_memory_is_safe():
    solve = jax.jit(lambda rows: jcg.recycled_cg(K, ONES, jcg.Memory(rows, rows[:4])))
    for rows in (np.full((25, 20), np.nan), np.ones((25, 20)), 1e30 * normal(25, 20)):
        solution = solve(rows.astype("f4"))
        assert solution.converged
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution.memory))


@pytest.mark.slow
def test_a_memory_of_damped_systems_does_no_harm_to_the_singular_one():
    n = 40
    neumann = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    neumann[0, 0] = neumann[-1, -1] = 1
    solve, loads = jax.jit(jcg.recycled_cg), normal(5, n)
    for damping in (1e-2, 1e-3, 1e-4):
        memory = jcg.Memory.empty(np.ones(n, "f4"), 8)
        for b in loads[1:]:
            A = (1.37 * neumann + damping * np.eye(n)).astype("f4")
            memory = solve(A, b.astype("f4"), memory).memory
        b = loads[0] - loads[0].mean()
        solution = solve((1.37 * neumann).astype("f4"), b.astype("f4"), memory)
        assert solution.converged
        x = solution.x - solution.x.mean()
        assert_close(x, np.linalg.pinv(1.37 * neumann) @ b, 1e-4)


def test_stored_memory_opens():
    """A checkpoint holds the directions and then the solutions, rows first."""
    file, shapes = io.BytesIO(), [(3, 2, 5), (3,), (4, 2, 5), (4,)]
    for value, shape in enumerate(shapes):
        np.save(file, np.full(shape, value, "f4"))
    file.seek(0)
    like = {"u": jnp.zeros((2, 5), "f4"), "v": jnp.zeros((), "f4"), "w": "text"}
    memory = eqx.tree_deserialise_leaves(file, jcg.Memory.empty(like, 3))
    assert (memory.directions["v"] == 1).all() and (memory.solutions["u"] == 2).all()
    assert not file.read()


@pytest.mark.slow
def test_misuse():
    with pytest.raises(ValueError, match="memory must have the same shape as b"):
        jcg.recycled_cg(K, ONES, jcg.Memory.empty(ONES[:5], 2))
    with pytest.raises(TypeError, match="memory is real"):
        jcg.recycled_cg(K, 1j * ONES, jcg.Memory.empty(ONES, 2))
    with pytest.raises(TypeError, match=r"Memory\.empty"):
        jcg.recycled_cg(K, ONES, None)
    with pytest.raises(ValueError, match="period must be a positive integer"):
        jcg.restarted_cg(K, ONES, period=0, rank=2)
