"""Train an MLP on handwritten digits with Hessian-free, Adam and L-BFGS, on the clock.

All three see the whole data set at every step. The data ships with scikit-learn.
"""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jcg

DECAY = 1e-4


def main(seconds: float = 4.0) -> dict[str, list[float]]:
    images, labels = load_digits(return_X_y=True)
    mlp = eqx.nn.MLP(64, 10, 32, 2, activation=jax.nn.tanh, key=jax.random.key(0))
    start, rest = eqx.partition(mlp, eqx.is_array)

    def logits(params: Any) -> Array:
        return jax.vmap(eqx.combine(params, rest))(images / 16)

    def misfit(logits: Array) -> Array:
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def loss(params: Any) -> Array:
        return misfit(logits(params)) + DECAY / 2 * optax.tree.norm(
            params, squared=True
        )

    optimisers = {
        "hessian_free": jcg.optim.hessian_free(max_steps=30),
        "adam": optax.with_extra_args_support(optax.adam(1e-2)),
        "lbfgs": optax.lbfgs(),
    }

    @functools.partial(jax.jit, static_argnums=0)
    def step(name: str, params: Any, state: optax.OptState) -> tuple:
        extra = {}
        if name == "lbfgs":
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(params)
        if name == "hessian_free":
            extra["curvature"] = jcg.optim.gauss_newton(
                logits, misfit, params, shift=DECAY
            )
        updates, state = optimisers[name].update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return optax.apply_updates(params, updates), state, value

    marks, results = seconds * np.array([1 / 16, 1 / 4, 1]), {}
    print(f"{'loss after':14}", *(f"{mark:6.2f} s" for mark in marks))
    for name, optimiser in optimisers.items():
        params, state = start, optimiser.init(start)
        jax.block_until_ready(step(name, *step(name, params, state)[:2]))  # Compile.
        began, results[name] = time.perf_counter(), []
        for mark in marks:
            while True:
                params, state, value = jax.block_until_ready(step(name, params, state))
                if time.perf_counter() - began > mark:
                    break
            results[name].append(float(value))
        print(f"{name:14}", *(f"{value:8.4f}" for value in results[name]))
    return results


if __name__ == "__main__":
    main()
