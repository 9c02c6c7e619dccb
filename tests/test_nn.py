import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import assert_close, normal

pytestmark = pytest.mark.usefixtures("x64")


class Energy(eqx.Module):
    weight: jax.Array

    def __call__(self, x, y):
        return jnp.sum(jnp.exp(x) - self.weight * y * x)


def quadratic(seed, **options):
    return jcg.nn.QuadraticLayer(5, 2, key=jax.random.key(seed), rtol=1e-12, **options)


@pytest.mark.sweep
@pytest.mark.parametrize("constrained", [False, True])
def test_quadratic_layer(constrained):
    ones = np.ones((1, 5))
    layer = quadratic(0, constraint=jcg.Equality(ones, [0.0]) if constrained else None)

    def dense(layer, b):
        A = (
            jnp.diag(0.01 + jax.nn.softplus(layer.diagonal))
            + layer.factor @ layer.factor.T
        )
        if constrained:
            A, b = (
                jnp.block([[A, ones.T], [ones, np.zeros((1, 1))]]),
                jnp.pad(b, (0, 1)),
            )
        return jnp.linalg.solve(A, b)[:5]

    def gradient(apply):
        def loss(layer):
            return jnp.sum(jax.vmap(lambda b: apply(layer, b))(normal(3, 5)) ** 3)

        return eqx.filter_jit(eqx.filter_value_and_grad(loss))(layer)

    assert_close(gradient(lambda layer, b: layer(b)), gradient(dense), 1e-9)
    with pytest.raises(ValueError, match="vmap"):
        layer(normal(3, 5))


@pytest.mark.slow
def test_argmin_layer():
    """The minimiser is log(weight · y)."""
    layer, y = jcg.nn.ArgminLayer(Energy(jnp.full(2, 2.0))), 1 + normal(3, 2) ** 2

    def loss(layer):
        solution = jax.vmap(layer.solve)(y)
        return solution.x.sum(), solution

    gradient, solution = eqx.filter_jit(eqx.filter_grad(loss, has_aux=True))(layer)
    assert solution.converged.all()
    assert_close((solution.x, gradient.energy.weight), (np.log(2 * y), 1.5), 1e-6)


def test_checkpoints_hold_the_parameters_alone():
    total = jcg.Equality(np.ones((1, 5)), [1.0])

    def model(seed):
        energy = Energy(jnp.full(2, seed + 1.0))
        return quadratic(seed, constraint=total), jcg.nn.ArgminLayer(energy, np.ones(2))

    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, model(0))
    file.seek(0)
    assert [np.load(file).shape for _ in range(3)] == [(5,), (5, 2), (2,)]
    assert not file.read()
    file.seek(0)
    assert_close(eqx.tree_deserialise_leaves(file, model(1)), model(0), 0)


def constrained(key, total=1.0):
    sums = jcg.Equality(np.ones((1, 3)), np.full(1, total))
    return jcg.nn.QuadraticLayer(3, constraint=sums, rtol=1e-4, key=key)


def test_layers_made_alike_have_one_structure():
    first, second = map(constrained, jax.random.split(jax.random.key(0)))
    mean = jax.tree.map(
        lambda a, b: (a + b) / 2, first, pickle.loads(pickle.dumps(second))
    )
    assert_close(mean.factor, (first.factor + second.factor) / 2, 1e-6)
    total = jax.jit(lambda layer: layer(np.ones(3)).sum())
    assert_close(total(mean), 1.0, 1e-5)
    assert_close(total(constrained(jax.random.key(0), 2.0)), 2.0, 1e-5)


def test_a_constraint_that_outlived_its_trace():
    with pytest.raises(ValueError, match="Make it outside"):
        jax.jit(constrained)(jax.random.key(0))(np.ones(3))


def test_a_complex_quadratic_layer_is_hermitian():
    layer = jcg.nn.QuadraticLayer(4, dtype="c8", key=jax.random.key(0))
    F, b = np.asarray(layer.factor), normal(4, dtype="c8")
    A = (0.01 + np.log(2)) * np.eye(4) + F @ F.conj().T
    assert_close(layer(b), np.linalg.solve(A, b), 1e-5)


def test_a_skeleton_with_a_constraint_works_or_names_the_remedy():
    total = jcg.Equality(np.ones((1, 4)), np.ones(1))
    options, b = {"constraint": total, "key": jax.random.key(0)}, jnp.ones(4)
    layer = jcg.nn.QuadraticLayer(4, **options)

    def filled(skeleton):
        return jax.tree.unflatten(jax.tree.structure(skeleton), jax.tree.leaves(layer))

    skeleton = eqx.filter_eval_shape(lambda: jcg.nn.QuadraticLayer(4, **options))
    assert filled(skeleton) == layer
    with pytest.raises(ValueError, match="close over it"):
        filled(eqx.filter_eval_shape(jcg.nn.QuadraticLayer, 4, **options))(b)


class Cell(eqx.Module):
    weight: jax.Array

    def __call__(self, z, x):
        return self.weight @ z + x


def test_equilibrium_layer():
    layer, x = (
        jcg.nn.EquilibriumLayer(Cell(jnp.asarray(normal(5, 5) / 4))),
        normal(3, 5),
    )

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def gradient(layer, guesses):
        solution = jax.vmap(lambda x, z: layer.solve(x, x0=z))(x, guesses)
        return jnp.sum(solution.x**2), solution

    def dense(weight):
        return jnp.sum(jnp.linalg.solve(np.eye(5) - weight, x.T) ** 2)

    _, cold = gradient(layer, 0 * x)
    slope, warm = gradient(layer, cold.x)
    assert warm.converged.all() and (warm.steps < cold.steps).all()
    assert_close(slope, jax.grad(dense)(layer.cell.weight), 1e-8)
    assert_close(layer(x[0]), cold.x[0], 1e-8)
