"""Classify handwritten digits with a model whose hidden layer is a linear solve.

It also checks the gradient against finite differences, and shows that its memory does
not grow with the solver's steps. The data ships with scikit-learn.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jcg


class Classifier(eqx.Module):
    encode: eqx.nn.Linear
    solve: jcg.nn.QuadraticLayer
    decode: eqx.nn.Linear

    def __init__(self, key: Array):
        keys = jax.random.split(key, 3)
        self.encode = eqx.nn.Linear(64, 48, key=keys[0])
        self.solve = jcg.nn.QuadraticLayer(48, key=keys[1], on_failure="nan")
        self.decode = eqx.nn.Linear(48, 10, key=keys[2])

    def __call__(self, image: Array, **options: Any) -> Array:
        return self.decode(jnp.tanh(self.solve(self.encode(image), **options)))


def loss(model: Classifier, images: Array, labels: Array, **options: Any) -> Array:
    logits = jax.vmap(lambda image: model(image, **options))(images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def gradient_error(model: Classifier, *batch: Array) -> float:
    """The relative error of the slope along the layer's own factor."""

    def along(t: Array) -> Array:
        factor = (1 + t) * model.solve.factor
        return loss(
            eqx.tree_at(lambda m: m.solve.factor, model, factor), *batch, rtol=1e-12
        )

    both = jax.jit(jax.value_and_grad(along))
    difference = (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5
    return float(abs(both(0.0)[1] / difference - 1))


def megabytes(model: Classifier, *batch: Array, **options: Any) -> float:
    gradient = jax.jit(jax.grad(lambda model: loss(model, *batch, rtol=0, **options)))
    return gradient.lower(model).compile().memory_analysis().temp_size_in_bytes / 1e6


def main(steps: int = 300) -> dict[str, Any]:
    images, labels = load_digits(return_X_y=True)
    images, rng = images / 16, np.random.default_rng(0)
    model, optimiser = Classifier(jax.random.key(0)), optax.adam(1e-2)

    @eqx.filter_jit
    def train(model: Classifier, state: optax.OptState, *batch: Array) -> tuple:
        value, gradient = eqx.filter_value_and_grad(loss)(model, *batch)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value

    state = optimiser.init(model)
    for step in range(steps):
        rows = rng.choice(1500, 128, replace=False)
        model, state, value = train(model, state, images[rows], labels[rows])
        if step % 50 == 0:
            print(f"step {step:3}: loss {value:.4f}")
    accuracy = np.mean(jax.vmap(model)(images[1500:]).argmax(1) == labels[1500:])
    batch = images[:16], labels[:16]
    error = gradient_error(model, *batch)
    print(f"held-out accuracy {accuracy:.1%}")
    print(f"the gradient differs from finite differences by {error:.0e}")
    memory = {
        type(derivative).__name__: [
            megabytes(model, *batch, max_steps=k, derivative=derivative)
            for k in (10, 1000)
        ]
        for derivative in (jcg.Implicit(), jcg.Unrolled())
    }
    for name, (few, many) in memory.items():
        print(f"{name}: {few:.2f} MB for 10 CG steps, {many:.2f} MB for 1,000")
    return {"accuracy": accuracy, "gradient error": error, **memory}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
