"""`least_squares` against `pinv`, in value and in derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jcg
from tests.problems import assert_close, may_fail, normal

TALL, DATA = normal(12, 5, dtype="f4"), normal(12, seed=1, dtype="f4")
SHAPES = {"wide": (5, 9, 5), "tall": (9, 5, 5), "deficient": (8, 7, 3)}


def of_rank(m, n, rank, dtype):
    return normal(m, rank, dtype=dtype), normal(rank, n, seed=1, dtype=dtype)


def test_both_residuals_are_reported():
    solution = jcg.least_squares(TALL, DATA, damping=0.5, rtol=0.1)
    r = DATA - TALL @ solution.x
    normal_residual = np.linalg.norm(TALL.T @ r - 0.5 * solution.x)
    assert solution.misfit == pytest.approx(np.linalg.norm(r), rel=1e-5)
    assert solution.residual_norm == pytest.approx(normal_residual, rel=1e-4)
    assert solution.converged and normal_residual <= 0.1 * np.linalg.norm(TALL.T @ DATA)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_value_gradient_and_hessian_agree_with_pinv(x64, shape):
    """The factors move, so that the rank stays."""
    (L, R), b = (
        of_rank(*SHAPES[shape], "c16"),
        normal(SHAPES[shape][0], seed=2, dtype="c16"),
    )

    def results(solve):
        def loss(t):
            x = solve((L + t[0] * L**2) @ (R + t[1] * R**2), b + t[2] * b**2)
            return jnp.sum(abs(x + 1) ** 2)

        t = jnp.array([0.1, -0.2, 0.3])
        return loss(t), jax.grad(loss)(t), jax.jacfwd(jax.grad(loss))(t)

    got = jax.jit(lambda: results(lambda A, b: jcg.least_squares(A, b).x))()
    assert_close(got, results(lambda A, b: jnp.linalg.pinv(A, 1e-10) @ b), 1e-7)


@pytest.mark.slow
def test_derivatives_in_the_damping_even_at_zero(x64):
    A, b = np.float64(TALL), np.float64(DATA)

    def slopes(solve):
        slope = jax.grad(lambda damping: jnp.sum(solve(damping) ** 3))
        return jax.vmap(jax.value_and_grad(slope))(jnp.array([0.0, 0.3]))

    got = jax.jit(lambda: slopes(lambda w: jcg.least_squares(A, b, damping=w).x))()
    true = slopes(lambda w: jnp.linalg.solve(A.T @ A + w * np.eye(5), A.T @ b))
    assert_close(got, true, 1e-7)


@pytest.mark.slow
def test_a_small_damping_on_a_wide_matrix():
    A, b, dampings = TALL.T, DATA[:5], np.float32([0, 1e-14, *np.geomspace(1e-7, 1, 8)])

    def gradients(solve, *args):
        gradient = jax.grad(lambda *args: solve(*args) @ DATA, (0, 2))
        return jax.jit(jax.vmap(gradient, (None, None, 0)))(*args)

    def dual(A, b, damping):
        return A.T @ jnp.linalg.solve(A @ A.T + damping * jnp.eye(5), b)

    got = gradients(
        lambda A, b, w: jcg.least_squares(A, b, damping=w).x, A, b, dampings
    )
    assert_close(got, gradients(dual, A, b, dampings), 2e-3)


@pytest.mark.slow
@may_fail
def test_a_forgotten_conjugate_is_flagged():
    A, b = TALL + 0.1j * TALL[::-1], DATA + 1j * DATA[::-1]
    solution = jcg.least_squares(
        lambda x: A @ x, b, like=TALL[0], adjoint=lambda r: r @ A
    )
    assert "missing conj" in solution.message


@pytest.mark.slow
def test_a_guess_and_a_preconditioner_choose_the_solution():
    weights, x0 = np.geomspace(0.3, 3, 12, dtype="f4"), normal(12, seed=3, dtype="f4")

    def ours(A, b, x0):
        return jcg.least_squares(A, b, x0, M=lambda v: weights**2 * v).x

    def dense(A, b, x0):
        return x0 + weights * (jnp.linalg.pinv(A * weights) @ (b - A @ x0))

    def both(f):
        x, pull_back = jax.vjp(f, TALL.T, DATA[:5], x0)
        return x, pull_back(DATA)

    assert_close(jax.jit(lambda: both(ours))(), both(dense), 1e-4)


@pytest.mark.slow
def test_the_default_does_not_square_the_condition_number():
    U, _, V = np.linalg.svd(normal(40, 20), full_matrices=False)
    A, x = np.float32((U * np.geomspace(1, 1e-3, 20)) @ V), normal(20, seed=1)
    assert_close(jcg.least_squares(A, np.float32(A @ x)).x, x, 2e-4)
    outside = np.float32(normal(40, seed=2) - U @ (U.T @ normal(40, seed=2)))
    assert jcg.least_squares(A, outside).converged


@pytest.mark.slow
def test_a_real_pytree_from_complex_data():
    A, b = normal(6, 5, dtype="c8"), normal(6, seed=1, dtype="c8")
    like = {"u": np.zeros(2, "f4"), "v": np.zeros(3, "f4")}
    true = np.linalg.lstsq(np.r_[A.real, A.imag], np.r_[b.real, b.imag])[0]

    def split(x):
        y = A @ jnp.r_[x["u"], x["v"]]
        return y[:2], y[2:]

    for operator, data in (A, b), (split, (b[:2], b[2:])):
        x = jcg.least_squares(operator, data, like=like).x
        assert x["u"].dtype == "f4"
        assert_close(np.r_[x["u"], x["v"]], true, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, BCOO.fromdense])
def test_sparse_matrices_and_several_columns(convert):
    A, B = TALL * (abs(TALL) > 0.3), normal(12, 3, seed=4, dtype="f4")
    assert_close(jcg.least_squares(convert(A), B).x, np.linalg.lstsq(A, B)[0], 1e-5)


def on_host(matrix):
    out = jax.ShapeDtypeStruct(matrix.shape[:1], "f4")
    return lambda v: jax.pure_callback(
        lambda v: matrix @ np.asarray(v), out, v, vmap_method="sequential"
    )


@pytest.mark.slow
def test_a_given_adjoint():
    def total(b, adjoint):
        return jcg.least_squares(
            on_host(TALL), b, like=TALL[0], adjoint=adjoint
        ).x.sum()

    assert_close(
        jax.grad(total)(DATA, on_host(TALL.T)), np.linalg.pinv(TALL).sum(0), 1e-5
    )
    with pytest.raises(TypeError, match="adjoint="):
        total(DATA, None)


@pytest.mark.sweep
@may_fail
@pytest.mark.parametrize(
    ("A", "adjoint"),
    [
        (lambda x: TALL @ x, lambda r: 1.01 * TALL.T @ r),
        (lambda x: TALL @ x + 1, None),
        (lambda x: jnp.tanh(TALL @ x), None),
        (lambda x: TALL @ x.clip(-3, 3), None),
    ],
)
def test_a_wrong_adjoint_or_a_nonlinear_function_is_flagged(A, adjoint):
    solution = jcg.least_squares(A, 100 * DATA, like=TALL[0], adjoint=adjoint)
    assert solution.status == jcg.Status.STAGNATED and "not linear" in solution.message


@pytest.mark.slow
def test_a_budget_gives_the_iterates_of_lsqr_and_their_derivative(x64):
    A, b, way = np.float64(TALL), np.float64(DATA), normal(12, 5, seed=5)

    def lsqr(t):
        return scipy.sparse.linalg.lsqr(A + t * way, b, 0.5, 0, 0, iter_lim=2)[0]

    def ours(t):
        options = {"rtol": 0, "max_steps": 2, "derivative": jcg.Unrolled()}
        return jcg.least_squares(A + t * way, b, damping=0.25, **options).x

    true = lsqr(0), (lsqr(1e-6) - lsqr(-1e-6)) / 2e-6
    assert_close((ours(0.0), jax.jacrev(ours)(0.0)), true, 1e-7)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"b": DATA[:7]}, ValueError, "12×5"),
        ({"A": TALL[None]}, ValueError, "vmap"),
        ({"A": lambda x: TALL @ x}, TypeError, "like="),
        ({"damping": -1.0}, ValueError, "damping"),
        ({"adjoint": lambda r: r}, ValueError, "function"),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        jcg.least_squares(**{"A": TALL, "b": DATA} | options)


def test_no_false_alarm_at_a_tolerance_that_is_only_just_met():
    A, b = normal(128, 128, 32) * np.geomspace(1, 10, 32), normal(128, 128)
    A, b = A.astype("f4"), b.astype("f4")

    @jax.jit
    @jax.grad
    def gradient(A, rtol):
        solve = jax.vmap(lambda A, b: jcg.least_squares(A, b, rtol=rtol).x)
        return jnp.sum(solve(A, b) ** 2)

    true = jax.grad(lambda A: jnp.sum((jnp.linalg.pinv(A) @ b[..., None]) ** 2))(A)
    for rtol in 1e-4, 2e-5, 2e-6:
        assert_close(gradient(A, rtol), true, 100 * rtol)


def test_a_forgotten_example_is_asked_for():
    with pytest.raises(ValueError, match="like="):
        jcg.least_squares(lambda x: x[::2], DATA)


def test_a_shape_is_no_example():
    with pytest.raises(TypeError, match=r"like=jnp.zeros\(\(5,\)\)"):
        jcg.least_squares(lambda x: TALL @ x, DATA, like=(5,))


@pytest.mark.slow
def test_a_guess_is_projected_onto_the_null_space_if_b_is_zero_or_small():
    A, x0 = TALL.T, normal(12, seed=3, dtype="f4")
    inverse = np.linalg.pinv(np.float64(A))

    @jax.jit
    def solve(b):
        def x(x0):
            return 2 * (jcg.least_squares(A, b, x0, on_failure="nan").x,)

        return jax.jacfwd(x, has_aux=True)(x0)

    null = np.eye(12) - inverse @ A
    for b in 0 * DATA[:5], 1e-4 * DATA[:5]:
        assert_close(solve(b), (null, null @ x0 + inverse @ b), 1e-5)


@pytest.mark.slow
@may_fail
def test_a_fit_that_runs_out_of_steps_is_right_or_says_so():
    U, _, V = np.linalg.svd(normal(200, 24), full_matrices=False)
    A = np.float32((U * np.geomspace(1, 3e-5, 24)) @ V)
    b = np.float32(A @ normal(24, seed=1) + 1e-3 * normal(200, seed=2))
    true = np.linalg.lstsq(np.float64(A), b)[0]
    solve = jax.jit(lambda steps: jcg.least_squares(A, b, max_steps=steps))
    fits = [solve(steps) for steps in range(400, 4801, 400)]
    assert fits[0].status == jcg.Status.MAX_STEPS and fits[-1].converged
    for fit in filter(lambda fit: fit.converged, fits):
        assert np.linalg.norm(fit.x - true) < 0.02 * np.linalg.norm(true)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["wide", "deficient"])
def test_gradients_in_b_and_in_a_damping_of_any_size(shape):
    """Whole numbers keep the rank exact, and the cotangent has a null part."""
    L, R = (np.round(3 * factor) for factor in of_rank(*SHAPES[shape], "f4"))
    A, b, seed = L @ R, DATA[: len(L)], DATA[-R.shape[1] :]
    U, s, V = np.linalg.svd(np.float64(A))
    U, s, V = U[:, : len(R)], s[: len(R)], V[: len(R)]
    gradient = jax.jit(
        jax.grad(lambda b, w: jcg.least_squares(A, b, damping=w).x @ seed, (0, 1))
    )
    for damping in np.float32(s[0] ** 2 * np.geomspace(1e-16, 1, 17)):
        q = s**2 + damping
        true = U @ (s / q * (V @ seed)), -(s / q**2 * (b @ U)) @ (V @ seed)
        assert_close(gradient(b, damping), true, 5e-3)


@pytest.mark.slow
def test_a_large_complex_image_from_a_part_of_its_spectrum():
    mask, image = normal(128, 128) > 0, normal(128, 128, seed=1, dtype="c8")
    gains = np.float32(mask * (1 + abs(normal(128, 128, seed=2))))
    b = np.complex64(gains * np.fft.fft2(image, norm="ortho"))
    fit = jcg.least_squares(lambda x: gains * jnp.fft.fft2(x, norm="ortho"), b)
    assert_close(fit.x, np.fft.ifft2(mask * np.fft.fft2(image)), 1e-4)


@pytest.mark.slow
def test_projecting_twice_changes_nothing():
    project = jax.jit(
        lambda x0: jcg.least_squares(TALL.T, np.zeros(5, "f4"), x0, on_failure="nan").x
    )
    for seed in range(20):
        once = project(normal(12, seed=seed, dtype="f4"))
        assert_close(project(once), once, 1e-5)


@pytest.mark.slow
def test_a_guess_in_the_null_space_leaves_no_trace_under_damping():
    rows = np.arange(12)
    A, b = np.c_[np.ones(12), np.eye(3)[rows % 3]], 1 + np.sin(rows)

    @jax.jit
    @jax.value_and_grad
    def first(damping):
        ones = jnp.ones(4)
        return jcg.least_squares(np.float32(A), np.float32(b), ones, damping=damping).x[
            0
        ]

    inverse = np.linalg.pinv(A.T @ A, 1e-10)
    for damping in np.geomspace(1e-9, 1, 19):
        shrunk = np.linalg.solve(np.eye(4) + damping * inverse, inverse)
        x = shrunk @ (b @ A)
        np.testing.assert_allclose(first(damping), (x[0], -shrunk[0] @ x), rtol=1e-2)
    assert first(1e-4)[1] == pytest.approx(-0.04848, rel=1e-3)


@pytest.mark.slow
def test_as_the_tangent_solve_of_a_root():
    def total(p):
        def tangent_solve(A, b):
            return jcg.least_squares(A, b).x

        root = jax.lax.custom_root(
            lambda y: D * y - p, p, lambda *_: p / D, tangent_solve
        )
        return root.sum()

    D = np.float32([1, 2, 4])
    assert_close(jax.grad(total)(jnp.ones(3)), 1 / D, 1e-5)
    assert_close(
        jax.vmap(jax.grad(total))(jnp.ones((2, 3))), np.tile(1 / D, (2, 1)), 1e-5
    )


@pytest.mark.slow
def test_exported_for_any_number_of_rows():
    (m,) = jax.export.symbolic_shape("m")
    types = jax.ShapeDtypeStruct((m, 5), "f4"), jax.ShapeDtypeStruct((m,), "f4")
    fit = jax.export.export(jax.jit(lambda A, b: jcg.least_squares(A, b).x))(*types)
    for rows in 3, 12:
        A, b = TALL[:rows] * np.float32([1, 1, 10, 30, 1]), DATA[:rows]
        assert_close(fit.call(A, b), np.linalg.pinv(np.float64(A)) @ b, 1e-4)


@may_fail
def test_an_extreme_scale_is_solved_or_names_the_remedy():
    true = np.linalg.lstsq(TALL, DATA)[0]
    for scale in np.float32([1e-25, 1e-20, 1e-15, 1e15, 1e20]):
        fit = jcg.least_squares(scale * TALL, DATA)
        if fit.converged:
            assert_close(scale * fit.x, true, 1e-5)
        else:
            assert abs(np.log10(scale)) > 16 and "divide A and b" in fit.message


@pytest.mark.slow
def test_a_host_operator_with_a_reverse_rule():
    A = jax.custom_vjp(on_host(TALL))
    A.defvjp(lambda x: (A(x), None), lambda _, r: (on_host(TALL.T)(r),))

    def total(b):
        return jcg.least_squares(A, b, like=TALL[0]).x.sum()

    assert_close(jax.grad(total)(DATA), np.linalg.pinv(TALL).sum(0), 1e-5)
