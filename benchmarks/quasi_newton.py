"""The minimisers that a JAX user would pick in place of `jcg.nonlinear_cg`."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import optimistix
from jax import Array, lax

Objective = Callable[[Array], Array]

# Beyond this, a dense inverse Hessian makes 5,000 steps take minutes.
MOST_FOR_BFGS = 1100


def optax_lbfgs(f: Objective, x: Array, atol: Any, limit: int) -> tuple[Array, Array]:
    """Where it gets to, and the calls of f. Infinite if ‖∇f‖∞ is not within `atol`."""
    optimiser = optax.lbfgs()

    def step(carry: tuple) -> tuple:
        x, state, value, grad, calls = carry
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=f
        )
        value, grad, info = (
            optax.tree.get(state, k) for k in ("value", "grad", "info")
        )
        return x + updates, state, value, grad, calls + info.num_linesearch_steps

    def goes_on(carry: tuple) -> Array:
        return (abs(carry[3]).max() > atol) & (carry[4] < limit)

    start = x, optimiser.init(x), *jax.value_and_grad(f)(x), 1
    x, _, _, grad, calls = lax.while_loop(goes_on, step, start)
    return x, jnp.where((abs(grad).max() <= atol) & (calls <= limit), calls, jnp.inf)


def optimistix_calls(
    solver: Any, value_and_grad: Callable[..., Any], x: Array, atol: float, limit: int
) -> float:
    """The calls up to the first point with ‖∇f‖∞ ≤ `atol`, or infinity."""
    scalar = jax.ShapeDtypeStruct((), x.dtype)
    state = solver.init(_tangent, x, None, {}, scalar, None, frozenset())
    for calls in range(1, limit + 1):
        value, grad = value_and_grad(state.y_eval)
        if abs(jax.device_get(grad)).max() <= atol:
            return calls
        x, state = _step(solver, x, state, (state.y_eval, value, grad))
    return math.inf


def _tangent(x: Array, point: tuple[Array, Array, Array]) -> tuple[Array, None]:
    """All that a step sees of the objective. One compiled step then serves many."""
    at, value, grad = point
    return value + grad @ (x - at), None


@eqx.filter_jit
def _step(solver: Any, x: Array, state: Any, point: tuple) -> tuple[Array, Any]:
    return solver.step(_tangent, x, point, {}, state, frozenset())[:2]


OPTIMISTIX = {
    "optimistix LBFGS": optimistix.LBFGS,
    "optimistix BFGS": optimistix.BFGS,
}
