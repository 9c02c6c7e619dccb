"""Map a landscape from scattered heights, with a Gaussian process.

The kernel's matrix is never formed. The model is trained with optax, and then predicts
with variances and draws samples. The heights are those near the Jacksboro fault that
matplotlib ships. An exact model, trained by Cholesky's method, is printed beside it.

    python examples/gaussian_process.py [picture.png]
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from matplotlib.cbook import get_sample_data

import jcg

SIDE = 64
Data = tuple[Array, Array]


class Model(NamedTuple):
    """The logarithms of the parameters."""

    lengths: Array
    signal: Array
    noise: Array

    def kernel(self, x: Array, y: Array) -> Array:
        """A rational quadratic, which mixes hills of many widths."""
        squared = jnp.sum(((x - y) * jnp.exp(-self.lengths)) ** 2)
        return jnp.exp(self.signal) / (1 + squared / 2)

    def covariance(self, X: Array) -> jcg.KernelOperator:
        return jcg.kernel_operator(self.kernel, X, noise=jnp.exp(self.noise))


def options(K: jcg.KernelOperator) -> dict[str, Any]:
    return {"M": jcg.precond.pivoted_cholesky(K), "on_failure": "nan"}


def loss(model: Model, data: Data, key: Array) -> Array:
    """Twice the negative log likelihood of a point, less a constant."""
    K = model.covariance(data[0])
    solution = jcg.logdet(K, data[1], key=key, **options(K))
    return (solution.quadratic + solution.logdet) / K.shape[0]


def train(loss: Callable[..., Array], data: Data, steps: int) -> Model:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))

    def step(carry: tuple[Model, Any], key: Array) -> tuple[Any, None]:
        model, state = carry
        updates, state = optimiser.update(jax.grad(loss)(model, data, key), state)
        return (optax.apply_updates(model, updates), state), None

    model = Model(jnp.full(2, -2.0), jnp.zeros(()), jnp.full((), -3.0))
    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (model, optimiser.init(model)), keys)[0][0]


@jax.jit
def predict(model: Model, data: Data, at: Array) -> tuple[Array, Array]:
    """The mean and the covariance of measurements at new points."""
    (X, y), K = data, model.covariance(data[0])
    cross = jcg.kernel_operator(model.kernel, X, at).todense()
    solved = jcg.block_cg(K, jnp.c_[y, cross], **options(K)).x
    explained = cross.T @ solved[:, 1:]
    covariance = model.covariance(at).todense() - (explained + explained.T) / 2
    return cross.T @ solved[:, 0], covariance


@jax.jit
def sample(mean: Array, covariance: Array, key: Array) -> Array:
    white = jax.random.normal(key, mean.shape)
    return mean + jcg.sqrt_product(covariance, white, on_failure="nan").x


def exact_loss(model: Model, data: Data, key: Array) -> Array:
    K, y = model.covariance(data[0]).todense(), data[1]
    return -2 * jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, K) / len(y)


def exact_predict(model: Model, data: Data, at: Array) -> tuple[Array, Array]:
    cross = jcg.kernel_operator(model.kernel, data[0], at).todense()
    solved = jnp.linalg.solve(model.covariance(data[0]).todense(), cross)
    return solved.T @ data[1], model.covariance(at).todense() - cross.T @ solved


def landscape() -> Data:
    """The points of a grid on the unit square, and their standardised heights."""
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:SIDE, :SIDE]
    points = np.indices(heights.shape).reshape(2, -1).T / SIDE
    return jnp.asarray(points), jnp.ravel((heights - heights.mean()) / heights.std())


def split(data: Data, *counts: int) -> list[Data]:
    order = np.random.default_rng(0).permutation(len(data[1]))
    return [(data[0][k], data[1][k]) for k in np.split(order, np.cumsum(counts))[:-1]]


def scores(mean: Array, covariance: Array, y: Array) -> dict[str, float]:
    density = jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(covariance.diagonal()))
    error = jnp.sqrt(jnp.mean((y - mean) ** 2))
    return {"error": float(error), "log likelihood": float(density.mean())}


def draw(model: Model, data: Data, whole: Data) -> plt.Figure:
    """The map of the mean, and samples along one line of it."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    K = model.covariance(data[0])
    weights = jcg.cg(K, data[1], **options(K)).x
    heights = jcg.kernel_operator(model.kernel, whole[0], data[0]) @ weights
    left.imshow(heights.reshape(SIDE, SIDE), cmap="terrain", extent=(0, 1, 1, 0))
    left.plot(*data[0].T[::-1], "k.", markersize=1)
    left.axhline(0.5, color="red")
    left.set_title("The mean, and the points that were measured")

    at, truth = (part[whole[0][:, 0] == 0.5] for part in whole)
    mean, covariance = predict(model, data, at)
    keys, band = (
        jax.random.split(jax.random.key(1), 5),
        2 * covariance.diagonal() ** 0.5,
    )
    samples = jax.vmap(functools.partial(sample, mean, covariance))(keys)
    right.fill_between(at[:, 1], mean - band, mean + band, alpha=0.2, label="±2σ")
    right.plot(at[:, 1], samples.T, "C0", linewidth=0.5)
    right.plot(at[:, 1], truth, "k", label="truth")
    right.set_title("Five samples along the red line")
    right.legend()
    return figure


def main(
    points: int = 900, steps: int = 40, picture: str | None = None
) -> list[dict[str, float]]:
    whole = landscape()
    data, (at, truth) = split(whole, points, 100)
    model, exact = train(loss, data, steps), train(exact_loss, data, steps)
    results = [
        scores(*predict(model, data, at), truth),
        scores(*exact_predict(exact, data, at), truth),
    ]
    for name, result in zip(("jcg", "exact"), results, strict=True):
        print(f"{name:6}", *(f"test {k} {v:.4f} " for k, v in result.items()))
    if picture is not None:
        draw(model, data, whole).savefig(picture)
    return results


if __name__ == "__main__":
    main(picture=(*sys.argv, "gaussian_process.png")[1])
