"""Tiles and shrinking batches give each member the solve that it would have alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import assert_close, conditioned, normal

pytestmark = pytest.mark.usefixtures("x64")


def batch(count, n):
    conditions = np.where(np.arange(count) % 23 == 5, 300, 1 + np.arange(count) % 7)
    A = np.stack([conditioned(n, c, seed) for seed, c in enumerate(conditions)])
    return A, normal(count, n)


def solve(A, b):
    return jcg.cg(A, b, rtol=1e-9, max_steps=250, history=True)


@pytest.mark.sweep
@pytest.mark.parametrize(("count", "n"), [(101, 40), (3, 300), (601, 4)])
def test_members_are_independent(count, n):
    A, b = batch(count, n)
    A[1] *= -1
    b[2, 0] = np.nan
    together = jax.vmap(solve)(A, b)
    alone = jax.lax.map(lambda member: solve(*member), (A, b))
    np.testing.assert_array_equal(together.status, alone.status)
    np.testing.assert_allclose(together.steps, alone.steps, atol=2)
    np.testing.assert_allclose(together.x, alone.x, atol=1e-8)
    recorded = np.isfinite(together.history.alpha).sum(axis=1)
    np.testing.assert_array_equal(recorded, together.steps)
    assert_close(together.x[-3], np.linalg.solve(A[-3], b[-3]), 1e-7)


@pytest.mark.slow
def test_nested_batches_with_shared_arguments():
    A, b = batch(50, 48)
    x = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(A, b[:25]).x
    assert_close(x, np.linalg.solve(A, b[:25].T).transpose(0, 2, 1), 1e-7)


def test_gradient_of_a_tiled_batch():
    A, b = batch(101, 40)
    gradient = jax.grad(lambda b: jax.vmap(solve)(A, b).x.sum())(b)
    assert_close(gradient, np.linalg.solve(A, np.ones((101, 40, 1)))[..., 0], 1e-7)


def test_empty_batch():
    assert jax.vmap(solve)(np.zeros((0, 3, 3)), np.zeros((0, 3))).x.shape == (0, 3)


PRODUCTS = {
    "matrix": lambda A, v: A @ v,
    "long sum": lambda A, v: (A * v).sum(1),
    "two matrices": lambda A, v: (A @ np.eye(len(v))) @ v,
    "scatter": lambda A, v: (0 * v).at[np.arange(len(v))].add(A @ v),
    "transform": lambda A, v: A @ jnp.fft.ifft(jnp.fft.fft(v)).real,
}


@pytest.mark.sweep
@pytest.mark.parametrize("n", [12, 63, 64])
@pytest.mark.parametrize("name", PRODUCTS)
def test_products_that_one_kernel_can_and_cannot_hold(name, n):
    A, b = batch(70, n)
    x = jax.vmap(lambda A, b: jcg.cg(lambda v: PRODUCTS[name](A, v), b).x)(A, b)
    assert_close(x, np.linalg.solve(A, b[..., None])[..., 0], 1e-7)


def test_the_loop_over_small_matrices_is_one_kernel():
    solve = jax.jit(jax.vmap(lambda A, b: jcg.cg(A, b, rtol=1e-9).x))
    assert "xla_cpu_small_call" in solve.lower(*batch(70, 24)).compile().as_text()


@pytest.mark.slow
def test_one_kernel_with_arguments_that_are_never_read():
    c = normal(200, 5, dtype="f4")
    fit = jax.vmap(lambda c: jcg.nonlinear_cg(lambda w: ((w - c) ** 2).sum(), 0 * c).x)
    assert_close(fit(c), c, 1e-5)


@pytest.mark.slow
def test_one_kernel_with_large_constants():
    A, b = batch(3, 130)
    gradient = jax.jit(jax.grad(lambda b: jax.vmap(jcg.cg)(A, b).x.sum()))(b)
    assert_close(gradient, np.linalg.solve(A, np.ones((3, 130, 1)))[..., 0], 1e-7)


def test_a_long_batch_within_shard_map():
    """Its members would be gathered by indices that differ from shard to shard."""
    d = np.linspace(1, 9, 512, dtype="f4").reshape(128, 4)
    mesh = jax.make_mesh((1,), ("i",))
    batch = jax.vmap(lambda d: jcg.cg(lambda v: d * v, d**2).x)
    solve = jax.shard_map(batch, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    split = jax.device_put(d, jax.NamedSharding(mesh, jax.P("i")))
    np.testing.assert_allclose(jax.jit(solve)(split), d, 1e-4)
