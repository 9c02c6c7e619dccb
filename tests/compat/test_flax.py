"""Flax NNX: its variables as operators, its modules as unknowns, our layers in them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import ONES, G, K, assert_close, normal

# Flax reads private parts of JAX, and so can lag behind its newest release.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)


def test_a_parameter_as_the_matrix():
    def total(A):
        return jcg.cg(A, ONES, M=jcg.precond.jacobi(A)).x.sum()

    assert_close(jax.grad(total)(nnx.Param(jnp.asarray(K))), -np.outer(G, G), 1e-4)


def test_a_parameter_as_a_bound():
    def total(upper):
        return jcg.projected_cg(jnp.eye(3), jnp.ones(3), jcg.Box(0.0, upper)).x.sum()

    gradient = jax.grad(total)(nnx.Param(jnp.array([0.5, 2.0, 0.25])))
    assert_close(gradient, np.array([1.0, 0, 1]), 1e-6)


def test_a_stored_box_follows_the_parameter_in_it():
    class Clip(nnx.Module):
        def __init__(self):
            self.box = nnx.data(jcg.Box(upper={"u": nnx.Param(jnp.array(0.5))}))

        def __call__(self):
            b = {"u": jnp.array([1.0, 3.0])}
            return jcg.projected_cg(lambda x: x, b, self.box).x["u"].sum()

    model, both = Clip(), nnx.jit(nnx.value_and_grad(Clip.__call__))
    for upper, total, held in (0.5, 1.0, 2.0), (2.0, 3.0, 1.0):
        model.box.upper["u"][...] = upper
        value, gradient = both(model)
        assert [value, *jax.tree.leaves(gradient)] == pytest.approx([total, held])


def test_gauss_newton_of_a_module_with_dropout():
    rngs, X = nnx.Rngs(0), normal(6, 4, dtype="f4")
    model = nnx.Sequential(
        nnx.Linear(4, 1, use_bias=False, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    )
    matrix = jcg.optim.gauss_newton(lambda m: m(X), lambda y: jnp.sum(y**2) / 2, model)
    weights = nnx.state(model, nnx.Param)
    J = 2 * X * np.asarray(nnx.clone(model)(X) != 0)
    assert_close(matrix(weights), J.T @ J @ jax.tree.leaves(weights)[0], 1e-5)


class Outer(nnx.Module):
    def __init__(self, layer):
        self.layer = layer

    def __call__(self, b):
        return self.layer(b).sum()


def test_a_layer_in_a_module_is_trained_or_says_why_not():
    layer = jcg.nn.QuadraticLayer(20, 2, key=jax.random.key(0))
    with pytest.warns(UserWarning, match=r"nnx\.Param\(layer\)"):
        jax.eval_shape(lambda: Outer(nnx.data(layer))(ONES))
    with warnings.catch_warnings(action="error", category=UserWarning):
        gradient = nnx.grad(lambda model: model(ONES))(Outer(nnx.Param(layer)))
    assert_close(gradient, jax.grad(lambda layer: layer(ONES).sum())(layer), 1e-6)


def test_an_equilibrium_layer_around_a_module():
    class Cell(nnx.Module):
        def __init__(self):
            self.rate = nnx.Param(jnp.array(0.5))

        def __call__(self, z, x):
            return self.rate[...] * z + x

    model = Outer(nnx.data(jcg.nn.EquilibriumLayer(Cell())))
    gradient = nnx.jit(nnx.grad(lambda model: model(ONES)))(model)
    assert_close(gradient, 20 / 0.5**2, 1e-4)
