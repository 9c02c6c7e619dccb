"""Sharpen a blurred, noisy picture, and learn how much to regularise it.

The reconstruction minimises ‖blur(x) - y‖² + ‖filters(x)‖². The filters start as plain
differences, and are trained on one picture by differentiating through that solve.
They are then tried on another.

    python examples/deblur.py [picture.png]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jcg

WIDTH, NOISE = 1.5, 0.02
OFFSETS = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


def scene(seed: int, side: int) -> Array:
    """Discs and boxes of many sizes and shades, lying on top of each other."""
    rng, image = np.random.default_rng(seed), np.full((side, side), 0.5, "f4")
    places = np.mgrid[:side, :side].transpose(1, 2, 0) / side
    for size in np.geomspace(0.3, 0.02, 60):
        distance = np.linalg.norm(places - rng.random(2), rng.choice([2, np.inf]), -1)
        image[distance < size] = rng.random()
    return jnp.asarray(image)


def blur(x: Array) -> Array:
    """A Gaussian blur that knows nothing of the world beyond the picture's edge."""
    places = jnp.arange(len(x))
    weights = jnp.exp(-((places[:, None] - places) ** 2) / (2 * WIDTH**2))
    weights = jnp.where(weights > 1e-6, weights, 0)
    weights /= weights.sum(1, keepdims=True)
    return weights @ x @ weights.T


def observe(x: Array, seed: int) -> Array:
    return blur(x) + NOISE * jax.random.normal(jax.random.key(seed), x.shape)


def reconstruct(filters: Array, y: Array) -> Array:
    """Each filter weighs the differences between a pixel and its eight neighbours."""

    def A(x: Array) -> dict[str, Array]:
        around = jnp.stack([jnp.roll(x, offset, (0, 1)) for offset in OFFSETS])
        roughness = jnp.tensordot(filters, around - x, 1)
        return {"data": blur(x), "roughness": roughness}

    b = {"data": y, "roughness": jnp.zeros_like(A(y)["roughness"])}
    return jcg.least_squares(A, b, like=y, rtol=1e-4).x


def decibels(x: Array, truth: Array) -> Array:
    """The peak signal-to-noise ratio."""
    return -10 * jnp.log10(jnp.mean((x - truth) ** 2))


def main(side: int = 96, steps: int = 50, picture: Path | None = None) -> list[float]:
    training, test = scene(0, side), scene(1, side)
    filters = first = 0.05 * jnp.eye(8)[np.array([4, 6])]

    @jax.jit
    @jax.value_and_grad
    def loss(filters: Array, seed: int) -> Array:
        return -decibels(reconstruct(filters, observe(training, seed)), training)

    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    state = optimiser.init(filters)
    for step in range(steps):
        _, gradient = loss(filters, step)
        updates, state = optimiser.update(gradient, state)
        filters = optax.apply_updates(filters, updates)

    y = observe(test, steps)
    images = {
        "blurred": y,
        "first filters": reconstruct(first, y),
        "learned filters": reconstruct(filters, y),
    }
    scores = [float(decibels(x, test)) for x in images.values()]
    titles = [f"{k}, {v:.1f} dB" for k, v in zip(images, scores, strict=True)]
    print(*titles, sep="\n")
    figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    shown = zip(axes, ["truth", *titles], [test, *images.values()], strict=True)
    for ax, title, image in shown:
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture or "deblur.png", dpi=90)
    return scores


if __name__ == "__main__":
    main(picture=Path(sys.argv[1]) if sys.argv[1:] else None)
