"""Small jobs whose state a user would store, written for any release.

Each gives its first state, and a function that takes a state one step on and returns
it with a result.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jcg

N = 12
GRID = np.linspace(0, 1, N, dtype="f4")
LAPLACIAN = (2.1 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)).astype("f4")
PARAMS = {"u": GRID[:8].reshape(2, 4), "v": GRID[8:]}


def recycling():
    def step(state):
        time, memory = state
        b = jax.tree.map(lambda x: jnp.cos(3 * x + time), PARAMS)
        solution = jcg.recycled_cg(LAPLACIAN, b, memory, rtol=1e-5)
        return (time + 0.1, solution.memory), (solution.x, solution.steps)

    return (jnp.float32(0), jcg.Memory.empty(PARAMS, 3)), step


def loss(params):
    x = jnp.concatenate([params["u"].ravel(), params["v"]])
    return x @ LAPLACIAN @ x + jnp.sum(jnp.cosh(x - 3 * GRID**2))


def descending(optimiser):
    def step(state):
        params, inner = state
        value, grad = jax.value_and_grad(loss)(params)
        extra = {"value": value, "grad": grad, "value_fn": loss}
        updates, inner = optimiser.update(grad, inner, params, **extra)
        return (optax.apply_updates(params, updates), inner), updates

    return (jax.tree.map(jnp.asarray, PARAMS), optimiser.init(PARAMS)), step


def training(layer, b=GRID[:4]):
    """The parameters are set here, since random ones may vary with JAX."""

    def fixed(x):
        return jnp.cos(jnp.arange(x.size)).reshape(x.shape) / 2

    def step(layer):
        error = eqx.filter_grad(lambda layer: jnp.sum(jnp.sin(layer(b))))
        gradient = error(layer)
        updates = jax.tree.map(lambda g: -0.3 * g, gradient)
        return eqx.apply_updates(layer, updates), (layer(b), gradient)

    return jax.tree.map(fixed, layer), step


class Energy(eqx.Module):
    weight: jax.Array

    def __call__(self, x, y):
        return jnp.sum(jax.nn.softplus(self.weight @ x)) + jnp.sum((x - y) ** 2)


class Cell(eqx.Module):
    weight: jax.Array

    def __call__(self, z, x):
        return jnp.tanh(self.weight @ z / 2 + x)


def quadratic_layer():
    total = jcg.Equality(np.ones((1, 4), "f4"), np.ones(1, "f4"))
    key = jax.random.key(0)
    return training(jcg.nn.QuadraticLayer(4, 2, constraint=total, key=key, rtol=1e-5))


def preconditioned_layer():
    """Its pickle holds a multigrid of two levels."""
    n = 320
    M = jcg.precond.multigrid(2.1 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    layer = jcg.nn.QuadraticLayer(n, 1, M=M, key=jax.random.key(0), rtol=1e-5)
    return training(layer, np.linspace(0, 1, n, dtype="f4"))


JOBS = {
    "memory": recycling,
    "nonlinear_cg": lambda: descending(jcg.optim.nonlinear_cg(rank=3)),
    "nonlinear_cg_plain": lambda: descending(jcg.optim.nonlinear_cg(rank=None)),
    "hessian_free": lambda: descending(jcg.optim.hessian_free(rank=2, rtol=1e-5)),
    "hessian_free_radius": lambda: descending(jcg.optim.hessian_free(radius=0.1)),
    "quadratic_layer": quadratic_layer,
    "preconditioned_layer": preconditioned_layer,
    "argmin_layer": lambda: training(
        jcg.nn.ArgminLayer(Energy(jnp.zeros((3, 4))), rtol=1e-5)
    ),
    "equilibrium_layer": lambda: training(
        jcg.nn.EquilibriumLayer(Cell(jnp.zeros((4, 4))), rtol=1e-5)
    ),
}


def by_path(tree):
    """The leaves under the names that Orbax gives them."""
    pairs, _ = jax.tree.flatten_with_path(tree)
    return {jax.tree_util.keystr(p, simple=True, separator="."): x for p, x in pairs}
