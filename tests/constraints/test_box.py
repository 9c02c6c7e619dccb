"""`Box` for quadratics, against a dense active-set method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jcg
from benchmarks.data import DATA, read_program
from jcg import Box, Equality, Status
from tests import dense_qp
from tests.problems import assert_close, conditioned, may_fail, normal, poisson

N = 12
A, LOAD = conditioned(N, 30, dtype="f4"), 10 * normal(N, dtype="f4")
ROWS = np.r_[np.ones((1, N), "f4"), normal(2, N, seed=1, dtype="f4")]
DATA_OF_ROWS = ROWS @ np.full(N, 0.25, "f4")
solve = jax.jit(jcg.projected_cg)


def test_answer_active_set_and_multipliers():
    solution = solve(A, LOAD, Box(-0.5, 1.0))
    true = dense_qp.minimiser(A, LOAD, -0.5, 1)
    assert solution.converged and solution.multipliers is None
    assert_close(solution.x, true, 1e-5)
    sides = 1 * (true == 1) - (true == -0.5)
    assert set(sides) == {-1, 0, 1}
    np.testing.assert_array_equal(solution.active, sides)
    np.testing.assert_array_equal(solution.x[sides != 0], true[sides != 0])
    assert_close(solution.bound_multipliers, LOAD - A @ true, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "function", "G", "M"])
def test_equalities(form):
    B = (lambda x: ROWS @ x) if form == "function" else ROWS
    box = Box(0.0, 1.0, Equality(B, DATA_OF_ROWS, np.diag(A) if form == "G" else None))
    solution = solve(A, LOAD, box, M=np.linalg.inv(A) if form == "M" else None)
    assert solution.converged and solution.x.min() == 0
    assert_close(
        solution.x, dense_qp.minimiser(A, LOAD, 0, 1, ROWS, DATA_OF_ROWS), 1e-5
    )
    forces = A @ solution.x + ROWS.T @ solution.multipliers + solution.bound_multipliers
    assert_close(forces, LOAD, 1e-5)


@pytest.mark.slow
def test_what_a_bound_takes_up_does_not_loosen_the_rest():
    """Masked logits on a simplex."""
    logits = np.float32([*1000 + LOAD[:6] / 8, *6 * [-1e9]])
    solution = solve(A, logits, Box(0.0, equality=Equality(ROWS[:1], 1.0)))
    true = dense_qp.minimiser(A[:6, :6], logits[:6], 0, np.inf, ROWS[:1, :6], [1])
    assert_close(solution.x, np.r_[true, np.zeros(6)], 1e-5)
    true = dense_qp.minimiser(A, LOAD, 0, np.inf)
    for huge in -1e12, -1e30:
        solution = solve(A, np.float32(np.where(true == 0, huge, LOAD)), Box(0.0))
        assert solution.converged and solution.error > 0
        assert_close(solution.x, true, 1e-5)


@pytest.mark.slow
def test_the_error_is_estimated_with_a_tolerance_at_no_extra_steps():
    H, b = conditioned(100, 1e3, dtype="f4"), normal(100, dtype="f4")
    true = dense_qp.minimiser(H, b, -0.1, np.inf)

    def run(rtol, steps):
        return solve(H, b, Box(-0.1), rtol=rtol, max_steps=steps)

    for rtol in 1e-2, 1e-3, 1e-4:
        solution = run(rtol, 9999)
        wrong = np.linalg.norm(solution.x - true) / np.linalg.norm(true)
        assert solution.converged and wrong / 10 < solution.error < 100 * wrong
        assert not run(rtol, int(solution.steps) * 3 // 4).converged


@may_fail
@pytest.mark.slow
def test_a_small_residual_is_no_success_if_x_is_wrong():
    points = np.random.default_rng(0).random((200, 2))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(-1) / 0.08)
    H = np.float32(kernel + 2e-5 * np.eye(200))
    b = np.float32(H @ (1 + normal(200) / 2))
    solution, true = solve(H, b, Box(0.0)), dense_qp.minimiser(H, b, 0, np.inf)
    wrong = np.linalg.norm(solution.x - true) / np.linalg.norm(true)
    assert solution.residual_norm < 1e-5 * np.linalg.norm(b)
    assert solution.error > wrong / 10 and (wrong < 2e-2 or not solution.converged)


@pytest.mark.slow
def test_an_answer_of_zero_is_reached_from_a_guess():
    b = np.float32([-1, *(N - 1) * [0]])
    solution = solve(A, b, Box(np.float32([0, *(N - 1) * [-1]])), abs(LOAD))
    assert solution.converged and abs(solution.x).max() < 1e-12


@pytest.mark.slow
def test_bounds_on_a_pytree():
    b = {"u": LOAD[:8].reshape(2, 4), "v": [LOAD[8:11], LOAD[11]]}
    lower, upper = (
        {"u": np.float32([0, -1, 0.5, 0]), "v": None},
        {"u": 0.5, "v": [0, 9]},
    )
    flat = np.r_[lower["u"], lower["u"], 4 * [-np.inf]], np.r_[8 * [0.5], 0, 0, 0, 9]
    true = dense_qp.minimiser(A, LOAD, *flat)
    for box in Box(lower, upper), Box(*flat):
        solution = jcg.projected_cg(A, b, box)
        assert jax.tree.structure(solution.active) == jax.tree.structure(b)
        assert_close(
            np.hstack([*map(np.ravel, jax.tree.leaves(solution.x))]), true, 1e-5
        )


@pytest.mark.slow
def test_a_bound_with_more_digits_than_x_is_still_met():
    bound = jnp.linspace(0.1, 0.3, N)
    x = solve(A, jnp.asarray(100 * LOAD, "bfloat16"), Box(-bound, bound)).x
    assert x.dtype == "bfloat16" and (abs(x) <= bound).all()
    assert_close(abs(x.astype("f4")), bound, 1e-2)


@pytest.mark.slow
def test_a_guess_saves_work_and_is_moved_into_the_box():
    L, floor = poisson(24).astype("f4"), -np.abs(normal(576, dtype="f4"))
    operator, b = jcg.sparse_operator(L), np.full(576, -0.1, "f4")
    cold = solve(operator, b, Box(floor), 0 * b)
    true = solve(operator, 1.001 * b, Box(floor), 0 * b).x
    warm, far = (solve(operator, 1.001 * b, Box(floor), x) for x in (cold.x, b - 99))
    assert_close((warm.x, far.x), (true, true), 1e-4)
    assert warm.steps < cold.steps / 2


@pytest.mark.slow
def test_more_unknowns_than_rows():
    X, y = abs(normal(40, 10, 30, dtype="f4")), normal(40, 10, seed=1, dtype="f4")
    y[::2] = X[::2].sum(-1) / 30  # These are fitted exactly, by many x.

    def fit(X, y):
        return jcg.projected_cg(lambda v: X.T @ (X @ v), X.T @ y, Box(0.0))

    solution = jax.jit(jax.vmap(fit))(X, y)
    assert solution.converged.all()
    for rows, target, x in zip(X, y, solution.x, strict=True):
        true = scipy.optimize.nnls(np.float64(rows), np.float64(target))[0]
        np.testing.assert_allclose(rows @ x, rows @ true, atol=2e-4)


@pytest.mark.slow
def test_a_singular_problem_stays_at_its_answer():
    """From that answer as a guess, and through a long budget."""

    def fit(X, y):
        problem = X.T @ X, X.T @ y, Box(0.0)
        spent = jcg.projected_cg(*problem, rtol=0, max_steps=3000)
        return spent, jcg.projected_cg(*problem, spent.x)

    X = normal(12, 100, 200, dtype="f4")
    y = X @ abs(normal(200, seed=1, dtype="f4"))
    spent, warm = jax.jit(lambda *data: jax.lax.map(lambda p: fit(*p), data))(X, y)
    assert (spent.status == Status.MAX_STEPS).all() and warm.converged.all()
    assert_close(np.einsum("kij,kj->ki", X, warm.x), y, 1e-4)
    assert_close(warm.x, spent.x, 1e-2)


@may_fail
def test_failures_are_named():
    def outcome(A, lower, upper):
        solution = solve(A, abs(LOAD), Box(lower, upper))
        return Status(solution.status), solution.message

    status, message = outcome(A, 1.0, 0.0)
    assert status == Status.INFEASIBLE and "above its upper" in message
    status, message = outcome(0 * A, 0.0, np.inf)
    assert status == Status.NEGATIVE_CURVATURE and "no minimum" in message
    assert outcome(-A, 0.0, 1.0)[0] == Status.NEGATIVE_CURVATURE
    assert outcome(A, np.nan, 1.0)[0] == Status.NONFINITE
    assert outcome(0 * A, 0.0, 1.0)[0] == Status.CONVERGED


@pytest.mark.slow
@may_fail
def test_equalities_that_miss_the_box_or_are_stale():
    def on(equality):
        return solve(A, LOAD, Box(0.0, 0.25, equality))

    missed = on(Equality(ROWS[:1], 3.001))
    assert missed.status == Status.INFEASIBLE and "Widen" in missed.message
    np.testing.assert_array_equal(on(Equality(ROWS[:1], 3.0)).x, 0.25)
    stale = on(eqx.tree_at(lambda e: e.B, Equality(ROWS[:1], 1.0), abs(ROWS[1:2])))
    assert stale.status == Status.STAGNATED and "stale" in stale.message


@pytest.mark.slow
@may_fail
def test_a_projector_that_clips_is_told_of_box():
    assert "jcg.Box" in jcg.projected_cg(A, LOAD, jcg.Projector(jax.nn.relu)).message


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: solve(A, 1j * LOAD, Box(0.0)), TypeError, "real unknowns"),
        (lambda: Box(1j), TypeError, "lower must be real"),
        (lambda: Box(equality=(ROWS, 1)), TypeError, "jcg.Equality"),
        (lambda: solve(A, LOAD, Box(None, np.ones(3))), ValueError, "upper has shape"),
        (lambda: solve(A, LOAD, Box(N * [0.0])), ValueError, "prefix"),
    ],
)
def test_misuse(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_derivatives_to_second_order(x64):
    """Along one line through all the data, against differences of dense answers."""
    data = tuple(
        map(np.float64, (A, LOAD, np.zeros(N), np.ones(N), ROWS, DATA_OF_ROWS))
    )
    ways = [normal(*v.shape, seed=k + 2) for k, v in enumerate(data)]
    ways[0] = ways[0] + ways[0].T

    def at(t):
        return [v + t * way for v, way in zip(data, ways, strict=True)]

    def results(t):
        A, b, lower, upper, B, d = at(t)
        solution = jcg.projected_cg(A, b, Box(lower, upper, Equality(B, d)))
        return jnp.r_[solution.x, solution.multipliers, solution.bound_multipliers]

    def dense(t):
        A, b, lower, upper, B, _ = problem = at(t)
        x = dense_qp.minimiser(*problem)
        free, r = (lower < x) & (x < upper), b - A @ x
        dual = np.linalg.lstsq(B[:, free].T, r[free])[0]
        return np.r_[x, dual, r - B.T @ dual]

    weights, h = normal(2 * N + 3, seed=9), 1e-4
    before, now, after = (weights @ dense(t) for t in (-h, 0, h))
    slope = jax.grad(lambda t: weights @ results(t))
    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    assert first == pytest.approx((after - before) / (2 * h), rel=1e-5)
    assert second == pytest.approx((after - 2 * now + before) / h**2, rel=1e-4)


@pytest.mark.slow
def test_the_side_that_a_derivative_takes():
    def x_of(b, lower, upper, d=None):
        total = None if d is None else Equality(np.ones((1, 3)), d)
        return jcg.projected_cg(np.eye(3), b, Box(lower, upper, total)).x

    # The second multiplier is zero, and the third unknown is fixed and pressed up.
    bounds = np.float32([0, 0, 1]), np.float32([9, 9, 1])
    slopes = jax.jacfwd(x_of, (0, 1, 2))(np.float32([2, 0, 5]), *bounds)
    np.testing.assert_allclose(slopes, list(map(np.diag, np.eye(3))), atol=1e-6)
    # At (1, 0, 0) all are on a bound, and the sum must still follow d.
    in_b, in_d = jax.jacrev(x_of, (0, 3))(np.float32([5, 1, 0]), 0.0, 1.0, 1.0)
    np.testing.assert_allclose(in_b, 0, atol=1e-6)
    assert np.allclose(in_d, [1, 0, 0]) or np.allclose(in_d, [0, 1, 0])


@pytest.mark.slow
def test_transport_with_a_redundant_row_given_as_a_function():
    def sums(X):
        return jnp.r_[X.sum(1), X.sum(0)]

    def plan(gains, d):
        return jcg.projected_cg(lambda X: X, gains, Box(0.0, 1.0, Equality(sums, d))).x

    B = np.asarray(jax.jacobian(sums)(np.eye(4))).reshape(8, 16)
    run = jax.jit(
        lambda gains, dd: jax.jvp(lambda d: plan(gains, d), (jnp.ones(8),), (dd,))
    )
    change = np.float32([1, 0, 0, 0, 0, 1, 0, 0])
    for seed, scale in enumerate([0.3, 1, 1, 100]):  # The last plan is a permutation.
        gains = scale * normal(4, 4, seed=seed, dtype="f4")
        X, tangent = run(gains, change)
        true = dense_qp.minimiser(np.eye(16), gains.ravel(), 0, 1, B, np.ones(8))
        assert_close((X.ravel(), sums(tangent)), (true, change), 1e-4)


@pytest.mark.slow
def test_history_and_a_budget():
    box = Box(0.0, 1.0, Equality(ROWS, DATA_OF_ROWS))
    solution = jcg.projected_cg(A, LOAD, box, rtol=0, max_steps=2, history=True)
    assert solution.status == Status.MAX_STEPS and "budget" in solution.message
    assert solution.history.residual_norm[2] == solution.residual_norm
    assert_close(ROWS @ solution.x, DATA_OF_ROWS, 1e-5)


@pytest.mark.slow
def test_a_layer_in_a_scan():
    layer = jcg.nn.QuadraticLayer(N, constraint=Box(0.0, 1.0), key=jax.random.key(0))
    loads, matrix = normal(3, N, dtype="f4"), jax.vmap(layer.product)(jnp.eye(N))
    _, xs = jax.lax.scan(lambda x, b: 2 * (layer(b, x0=x),), 0 * LOAD, loads)
    assert_close(
        xs, np.array([dense_qp.minimiser(matrix, b, 0, 1) for b in loads]), 1e-5
    )


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "bqp").exists(), reason="The data folder has no bqp.")
@pytest.mark.parametrize(
    "name", ["LOTSCHD", "DUAL1", "CVXQP3_S", "GOULDQP3", "CONT-050"]
)
def test_maros_meszaros(x64, name):
    p = read_program(name, "bqp")
    solution = jcg.projected_cg(p.H, -p.q, Box(p.lower, p.upper, Equality(p.B, p.d)))
    assert solution.converged and p.objective_error(np.asarray(solution.x)) < 1e-8
