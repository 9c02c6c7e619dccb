"""Sharpen 4×4 digits to 8×8, with the ink of every coarse pixel conserved exactly.

The constraint is met by the layer, not by the loss, so it holds to rounding from the
first step of training to the last. The data ships with scikit-learn.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jcg

# Each row sums one 2×2 block of an 8×8 image.
PAIRS = np.kron(np.eye(4), np.ones(2))
POOL = np.kron(PAIRS, PAIRS).astype("f4")


def main(steps: int = 300) -> dict[str, float]:
    fine = jnp.asarray(load_digits().data[:512] / 16, "f4")
    coarse = fine @ POOL.T
    conserved = jcg.Equality(POOL, coarse[0])  # Factorised once, for every image.
    keys = jax.random.split(jax.random.key(0))
    model = (
        eqx.nn.Linear(16, 64, key=keys[0]),
        jcg.nn.QuadraticLayer(64, 8, key=keys[1]),
    )
    optimiser = optax.adamw(1e-2)

    def sharpen(model: tuple, image: Array) -> Array:
        linear, layer = model
        return layer(linear(image), constraint=conserved.with_data(image))

    def loss(model: tuple) -> tuple[Array, Array]:
        guess = jax.vmap(sharpen, (None, 0))(model, coarse)
        return jnp.mean((guess - fine) ** 2), abs(guess @ POOL.T - coarse).max()

    @jax.jit
    def train(model: tuple, state: optax.OptState) -> tuple:
        (value, violation), gradient = jax.value_and_grad(loss, has_aux=True)(model)
        updates, state = optimiser.update(gradient, state, model)
        return optax.apply_updates(model, updates), state, value, violation

    state, values, worst = optimiser.init(model), [], 0.0
    for step in range(steps):
        model, state, value, violation = train(model, state)
        values.append(float(value))
        worst = float(np.maximum(worst, violation))
        if step % 50 == 0 or step == steps - 1:
            print(
                f"step {step:3}: loss {value:.4f}, worst violation so far {worst:.1e}"
            )
    return {"loss ratio": values[-1] / values[0], "violation": worst}


if __name__ == "__main__":
    main()
