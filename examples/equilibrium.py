"""Classify handwritten digits with a deep equilibrium layer, and watch its solves.

Each image starts from the state that it reached in the last epoch. The data ships with
scikit-learn.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jcg

WIDTH, BATCH = 128, 64


class Cell(eqx.Module):
    """The divisor starts it as a contraction, and slows the growth of its weight."""

    weight: Array

    def __call__(self, z: Array, x: Array) -> Array:
        return jnp.tanh(self.weight @ z / 32 + x)


class Classifier(eqx.Module):
    encode: eqx.nn.Linear
    settle: jcg.nn.EquilibriumLayer
    decode: eqx.nn.Linear

    def __init__(self, key: Array):
        keys = jax.random.split(key, 3)
        weight = jax.random.normal(keys[0], (WIDTH, WIDTH))
        self.encode = eqx.nn.Linear(64, WIDTH, key=keys[1])
        self.settle = jcg.nn.EquilibriumLayer(Cell(weight))
        self.decode = eqx.nn.Linear(WIDTH, 10, key=keys[2])

    def __call__(self, image: Array, guess: Array) -> tuple[Array, jcg.RootSolution]:
        solution = self.settle.solve(self.encode(image), x0=guess)
        return self.decode(solution.x), solution


def loss(model: Classifier, images: Array, labels: Array, guesses: Array) -> tuple:
    logits, solution = jax.vmap(model)(images, guesses)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return losses.mean(), solution


def main(epochs: int = 40, seed: int = 0) -> float:
    images, labels = load_digits(return_X_y=True)
    images, held_images, labels, held_labels = train_test_split(
        images / 16, labels, test_size=0.25, random_state=seed
    )
    batches, rng = len(images) // BATCH, np.random.default_rng(seed)
    rate = optax.cosine_decay_schedule(1e-2, epochs * batches)
    model = Classifier(jax.random.key(seed))
    optimiser = optax.apply_if_finite(optax.adam(rate), 10)

    @eqx.filter_jit
    def train(model: Classifier, state: optax.OptState, *batch: Array) -> tuple:
        gradient, solution = eqx.filter_grad(loss, has_aux=True)(model, *batch)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, solution

    state, states = optimiser.init(model), np.zeros((len(images), WIDTH), "f4")
    for epoch in range(epochs):
        steps, failures = [], 0
        for rows in rng.permutation(len(images))[: batches * BATCH].reshape(
            batches, -1
        ):
            noisy = images[rows] + rng.normal(0, 0.1, (BATCH, 64))
            batch = noisy, labels[rows], states[rows]
            model, state, solution = train(model, state, *batch)
            states[rows] = solution.x
            steps.append(solution.steps)
            failures += np.sum(~solution.converged)
        if epoch % 5 == 0:
            print(
                f"epoch {epoch:2}: {np.mean(steps):.0f} steps a solve, at most "
                f"{np.max(steps)}; {failures} failed"
            )
    logits, _ = jax.vmap(model)(held_images, np.zeros((len(held_images), WIDTH), "f4"))
    accuracy = float(np.mean(logits.argmax(1) == held_labels))
    print(f"held-out accuracy {accuracy:.1%}")
    return accuracy


if __name__ == "__main__":
    main()
