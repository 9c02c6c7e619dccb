"""Recover a plate's conductivity from its temperatures, by training through a solve.

The plate is heated in nine ways, and each steady temperature solves -div(k grad u) = q
with u = 0 on the edge. Adam adjusts log k until the temperatures match.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jcg

SIDE = 32


def bump(x: Array | float, y: Array | float, width: float) -> Array:
    grid = jnp.linspace(0, 1, SIDE)
    return jnp.exp(-((grid[:, None] - x) ** 2 + (grid - y) ** 2) / width**2)


def temperature(log_k: Array, heat: Array, guess: Array) -> jcg.Solution:
    k = jnp.pad(jnp.exp(log_k), 1, mode="edge")
    k_down = (k[1:, 1:-1] + k[:-1, 1:-1]) / 2
    k_across = (k[1:-1, 1:] + k[1:-1, :-1]) / 2

    def heat_loss(u: Array) -> Array:
        down = k_down * jnp.diff(u, axis=0, prepend=0.0, append=0.0)
        across = k_across * jnp.diff(u, axis=1, prepend=0.0, append=0.0)
        return -jnp.diff(down, axis=0) - jnp.diff(across, axis=1)

    return jcg.cg(heat_loss, heat, guess, M=jcg.precond.jacobi(diagonal=k[1:-1, 1:-1]))


def main(steps: int = 300) -> float:
    """Train, and return the relative error left in log k."""
    spots = (0.2, 0.5, 0.8)
    heats = jnp.stack([bump(x, y, 0.1) for x in spots for y in spots])
    temperatures = jax.vmap(temperature, in_axes=(None, 0, 0))
    truth = bump(0.35, 0.4, 0.2) - bump(0.7, 0.65, 0.15)
    guess = jnp.zeros_like(heats)
    measured = temperatures(truth, heats, guess).x

    def loss(log_k: Array, guess: Array) -> tuple[Array, jcg.Solution]:
        solution = temperatures(log_k, heats, guess)
        return jnp.mean((solution.x - measured) ** 2) / jnp.mean(measured**2), solution

    optimiser = optax.adam(0.02)

    @jax.jit
    def train(log_k: Array, state: optax.OptState, guess: Array) -> tuple:
        (value, solution), grad = jax.value_and_grad(loss, has_aux=True)(log_k, guess)
        updates, state = optimiser.update(grad, state)
        return optax.apply_updates(log_k, updates), state, value, solution

    log_k = jnp.zeros((SIDE, SIDE))
    state = optimiser.init(log_k)
    print("step      loss  error in log k  CG steps  converged")
    for step in range(steps + 1):
        error = jnp.linalg.norm(log_k - truth) / jnp.linalg.norm(truth)
        log_k, state, value, solution = train(log_k, state, guess)
        guess = solution.x
        if step % 50 == 0:
            print(
                f"{step:4}  {value:8.2e}  {error:14.1%}  {solution.steps.max():8}  "
                f"{solution.converged.sum():4} of {len(heats)}"
            )
    print(solution)
    print(solution.message)
    return float(error)


if __name__ == "__main__":
    main()
