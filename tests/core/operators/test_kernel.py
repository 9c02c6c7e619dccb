"""Kernel matrices that are never formed, against those that are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import assert_close, may_fail, normal

X, Y = normal(700, 3, dtype="f4"), normal(900, 3, seed=1, dtype="f4")
NOISE = np.geomspace(0.01, 1, 700, dtype="f4")


def gaussian(length):
    return lambda x, y: jnp.exp(-jnp.sum(((x - y) / length) ** 2))


def dense(length, X, Y):
    return jnp.exp(-jnp.sum(((X[:, None] - Y) / length) ** 2, -1))


def test_products_and_entries():
    K, truth = jcg.kernel_operator(gaussian(2.0), X, Y), dense(2.0, X, Y)
    V = normal(900, 4, dtype="f4")
    assert K.shape == (700, 900) and K.dtype == "f4"
    ours = K @ V, K(V[:, 0]), K.T @ V[:700], K.todense(), K.diagonal()
    theirs = truth @ V, truth @ V[:, 0], truth.T @ V[:700], truth, truth.diagonal()
    assert_close(ours, theirs, 1e-5)


def test_derivatives_in_the_kernel_the_points_and_the_noise():
    def gradient(matrix):
        def loss(length, X, noise):
            return jnp.sin(matrix(length, X, noise) @ Y[:700]).sum()

        return jax.jit(jax.grad(loss, (0, 1, 2)))(np.float32([1, 2, 3]), X, NOISE)

    ours = gradient(lambda t, X, s: jcg.kernel_operator(gaussian(t), X, noise=s))
    assert_close(ours, gradient(lambda t, X, s: dense(t, X, X) + jnp.diag(s)), 1e-4)


W = normal(3, 3, dtype="f4")
FORMS = {
    "a norm": lambda t, x, y: jnp.exp(-t * jnp.linalg.norm(x - y + 0.1)),
    "products": lambda t, x, y: (1 + t * (x - y) @ W @ (x + y)) ** 2 + x @ y,
    "slices": lambda t, x, y: jnp.prod(jnp.cos(t * (x - y)[::2])) + x[1] * y[-1],
    "a choice": lambda t, x, y: jnp.where(x > y, t * x, jnp.r_[y[1:], 2]).mean(),
    "a rule": lambda t, x, y: jax.nn.softplus(t * (x - y)).max() * jax.nn.relu(t),
    "a matrix": lambda t, x, y: (t * jnp.outer(x, y) * W).sum(0) @ jnp.sort(x - y),
    "a wide layer": lambda t, x, y: jnp.tanh(X @ x * t) @ jnp.tanh(X @ y),
    "a constant": lambda t, x, y: t,
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", FORMS)
def test_any_function_of_two_points(name):
    def ours(t, X):
        return jcg.kernel_operator(lambda *xy: FORMS[name](t, *xy), X, Y[:9]).todense()

    def theirs(t, X):
        return jax.vmap(jax.vmap(FORMS[name], (None, None, 0)), (None, 0, None))(
            t, X, Y[:9]
        )

    results = (jax.jvp(f, (0.7, X[:7]), (1.0, Y[:7])) for f in (ours, theirs))
    assert_close(*results, 1e-5)


def test_a_product_that_widens_does_not_overflow():
    def kernel(x, y):
        return jnp.dot(x, y, preferred_element_type="int32")

    K = jcg.kernel_operator(kernel, np.full((2, 3), 90, "i1"))
    assert K.todense()[0, 0] == 24300


@pytest.mark.slow
def test_points_with_many_features():
    X = normal(50, 9, 10, dtype="f4")
    K = jcg.kernel_operator(gaussian(20.0), X)
    assert_close(K.todense(), dense(20.0, *2 * [X.reshape(50, 90)]), 1e-6)


@pytest.mark.slow
def test_points_that_are_pytrees_and_integers():
    tasks = np.float32([[1, 0.5], [0.5, 2]])
    points = {"at": X[:50, 0], "task": np.arange(50) % 2}

    def kernel(p, q):
        return jnp.asarray(tasks)[p["task"], q["task"]] * jnp.cos(p["at"] - q["at"])

    truth = tasks[np.ix_(*2 * [points["task"]])] * np.cos(X[:50, :1] - X[:50, 0])
    K = jcg.kernel_operator(kernel, points, noise=0.5)
    assert_close(jax.jit(lambda K: K.todense())(K), truth + np.eye(50) / 2, 1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_array_grows_with_the_square():
    def loss(length, X, y):
        K = jcg.kernel_operator(gaussian(length), X, noise=0.1)
        M = jcg.precond.pivoted_cholesky(K, 10)
        solution = jcg.logdet(K, y, key=jax.random.key(0), M=M)
        return solution.logdet + solution.x.sum()

    n = 50_000
    shapes = [jax.ShapeDtypeStruct(shape, "f4") for shape in [(), (n, 3), (n,)]]
    program = jax.jit(jax.grad(loss, (0, 1))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < n**2 / 10


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["pivoted_cholesky", "nystrom", "jacobi"])
def test_preconditioners_allow_for_unequal_noise(name):
    make = getattr(jcg.precond, name)
    args = {} if name == "jacobi" else {"rank": 100}
    args |= {"key": jax.random.key(0)} if name == "nystrom" else {}
    K, plain = jcg.kernel_operator(gaussian(3.0), X, noise=NOISE), dense(3.0, X, X)
    A, b = plain + np.diag(NOISE), X[:, 0] * X[:, 1]
    solution = jcg.cg(K, b, M=make(K, **args), rtol=1e-4)
    assert_close(solution.x, np.linalg.solve(np.float64(A), b), 1e-2)
    if name == "jacobi":
        assert_close(make(K)(b), b / A.diagonal(), 1e-6)
    else:
        by_shift = jcg.cg(A, b, M=make(plain, shift=NOISE, **args), rtol=1e-4)
        assert max(solution.steps, by_shift.steps) <= 8


@pytest.mark.slow
@may_fail
def test_kernels_that_are_not_definite():
    def fit(kernel, X, noise):
        K = jcg.kernel_operator(kernel, X, noise=noise)
        M = jcg.precond.pivoted_cholesky(K, 10)
        return jcg.logdet(K, Y[:100, 0], key=jax.random.key(0), M=M)

    box = fit(lambda x, y: jnp.abs(x - y).max() < 1, X[:100], 0.01)
    assert box.status == jcg.Status.NEGATIVE_CURVATURE
    repeated = fit(gaussian(0.1), np.tile(X[:50], (2, 1)), 0.0)
    assert not repeated.converged and "check_operator" in repeated.message


def test_misuse():
    for arguments, message in [
        ({"kernel": lambda x, y: x * y}, "must return a scalar"),
        ({"Y": Y[:, :2]}, r"X has shape \(3,\), but one of Y has \(2,\)"),
        ({"Y": Y, "noise": 0.1}, "either noise or Y"),
        ({"noise": NOISE[:5]}, r"shape \(700,\)"),
        ({"noise": -NOISE}, "entry 0"),
        ({"X": X.tolist()}, "points along the first axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            jcg.kernel_operator(**{"kernel": gaussian(1.0), "X": X, **arguments})
    wide = jcg.kernel_operator(gaussian(1.0), X, Y)
    with pytest.raises(ValueError, match="must be a square matrix"):
        jcg.cg(wide, X[:, 0])
    with pytest.raises(ValueError, match=r"shape \(900,\) or"):
        wide @ X
