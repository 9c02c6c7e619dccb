"""Learn to forecast returns by training through a long-only portfolio.

Each day a linear model forecasts the returns of 30 assets, and a quadratic program
turns the forecast into weights that are not negative, sum to 1 and are at most 20%
each. The model is trained on what the portfolio then earns. The market is simulated,
so the best that any forecast could do is known.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jcg

ASSETS, SIGNALS, CAP, AVERSION = 30, 5, 0.2, 4.0
LONG_ONLY = jcg.Box(0.0, CAP, jcg.Equality(np.ones((1, ASSETS), "f4"), 1.0))

rng = np.random.default_rng(0)
EXPOSURES = 0.4 * rng.normal(size=(ASSETS, 3)).astype("f4")
TRUE_MODEL = 0.1 * rng.normal(size=(SIGNALS, ASSETS)).astype("f4")


def covariance(w: Array) -> Array:
    """Three factors and some risk of each asset's own. The matrix is never formed."""
    return EXPOSURES @ (w @ EXPOSURES) + 0.25 * w


def market(key: Array, days: int) -> tuple[Array, Array]:
    """The signals of each day, and the returns that follow them."""
    draws = jax.random.normal(key, (days, SIGNALS + 3 + ASSETS))
    signals, factors, own = jnp.split(draws, [SIGNALS, SIGNALS + 3], axis=1)
    return signals, signals @ TRUE_MODEL + factors @ EXPOSURES.T + 0.5 * own


def portfolio(forecast: Array) -> Array:
    return jcg.projected_cg(covariance, forecast / AVERSION, LONG_ONLY).x


def utility(model: Array, signals: Array, returns: Array) -> tuple[Array, Array]:
    """The mean return less a charge for its variance, and the weights of each day."""
    weights = jax.vmap(portfolio)(signals @ model)
    variance = jnp.sum(weights * jax.vmap(covariance)(weights), axis=1)
    earned = jnp.sum(weights * returns, axis=1)
    return jnp.mean(earned - AVERSION / 2 * variance), weights


def main(steps: int = 300) -> dict[str, float]:
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    assess = jax.jit(jax.value_and_grad(utility, has_aux=True))
    model, held_out = jnp.zeros_like(TRUE_MODEL), market(jax.random.key(steps), 512)
    state = optimiser.init(model)
    (first, _), _ = assess(model, *held_out)
    for step in range(steps):
        _, gradient = assess(model, *market(jax.random.key(step), 512))
        updates, state = optimiser.update(-gradient, state)
        model = optax.apply_updates(model, updates)

    (last, weights), _ = assess(model, *held_out)
    (best, _), _ = assess(jnp.asarray(TRUE_MODEL), *held_out)
    print(f"utility: {first:.3f} untrained, {last:.3f} trained, {best:.3f} at best")
    print(f"weights from {weights.min():g} to {weights.max():g}")
    print(f"{(weights == 0).mean():.0%} are zero, {(weights == CAP).mean():.0%} capped")
    return {
        "share of the gain": float((last - first) / (best - first)),
        "violation": float(abs(weights.sum(1) - 1).max()),
    }


if __name__ == "__main__":
    main()
