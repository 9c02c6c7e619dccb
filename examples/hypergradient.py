"""Tune a regularisation weight for every feature, by the gradient through a fit.

The inner problem is a robust regression on scikit-learn's diabetes data, with all
products of two features added so that it overfits.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import jcg


def error(w: Array, X: Array, y: Array) -> Array:
    return optax.log_cosh(X @ w, y).mean()


def main(steps: int = 60) -> dict[str, float]:
    X, y = load_diabetes(return_X_y=True)
    X = PolynomialFeatures(include_bias=False).fit_transform(scale(X))
    X, y = scale(X), scale(y)
    training, validation, test = ((X[k::3], y[k::3]) for k in range(3))

    def objective(w: Array, log_weights: Array) -> Array:
        return error(w, *training) + jnp.exp(log_weights) @ w**2

    def outer(log_weights: Array, w: Array) -> tuple[Array, jcg.NonlinearSolution]:
        fit = jcg.nonlinear_cg(objective, w, (log_weights,), on_failure="nan")
        return error(fit.x, *validation), fit

    optimiser = optax.adam(0.2)

    @jax.jit
    def tune(log_weights: Array, state: optax.OptState, w: Array) -> tuple:
        (value, fit), gradient = jax.value_and_grad(outer, has_aux=True)(log_weights, w)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_weights, updates), state, value, fit

    w, log_weights = jnp.zeros(X.shape[1]), jnp.full(X.shape[1], -6.0)
    state, test_errors = optimiser.init(log_weights), []
    for step in range(steps):
        log_weights, state, value, fit = tune(log_weights, state, w)
        w = fit.x
        test_errors.append(float(error(w, *test)))
        if step % 10 == 0 or step == steps - 1:
            print(
                f"step {step:2}: validation {value:.4f}, test {test_errors[-1]:.4f}, "
                f"{fit.evaluations} evaluations"
            )
    return {"test error ratio": test_errors[-1] / test_errors[0]}


if __name__ == "__main__":
    main()
