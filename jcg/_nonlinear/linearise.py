"""Products with Jacobians and Hessians, also of functions with only a reverse rule.

JAX linearises a `custom_vjp`, such as `odeint`, to something that can be transposed but
not run. The transpose is all that is needed.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector

# What differentiation raises: for a callback or a while loop in reverse, for a
# `custom_vjp` in forward mode, and for a primitive that has no rule or refuses one.
NO_DERIVATIVE = ValueError, TypeError, RuntimeError


def hessian_at(gradient: Callable[[Vector], Vector], x: Vector) -> Staged:
    """The Hessian at x, given the direction of steepest ascent as a function.

    That is evaluated here, and not again for each product.
    """
    product = stage(jax.linearize(gradient, x)[1], x)
    if product.program.is_reverse_only:
        with contextlib.suppress(*NO_DERIVATIVE):
            _, pull_back = jax.vjp(gradient, x)
            return stage(lambda v: vec.conj(pull_back(vec.conj(v))[0]), x)
    return product


def jacobian_product(function: Callable[[Any], Vector], x: Any) -> Staged:
    """The same for the Jacobian of any function."""
    product = stage(jax.linearize(lambda x: function(x), x)[1], x)
    if product.program.is_reverse_only:
        with contextlib.suppress(*NO_DERIVATIVE):
            return stage(jacobian_at(lambda x: function(x), x)[1], x)
    return product


def jacobian_at(
    function: Callable[[Vector], Any], x: Vector
) -> tuple[Any, Callable[[Vector], Any], Callable[[Any], Vector]]:
    """The function at x, the product with its Jacobian, and JAX's transpose of that."""
    outputs, forward = jax.linearize(function, x)
    transpose = jax.linear_transpose(forward, x)
    if not stage(forward, x).program.is_reverse_only:
        return outputs, forward, lambda u: transpose(u)[0]
    _, twice = jax.vjp(transpose, jax.tree.map(lambda y: 0 * y, outputs))
    return outputs, lambda v: twice((v,))[0], lambda u: transpose(u)[0]
