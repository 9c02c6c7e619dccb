"""Hessian and Gauss-Newton matrices that are never formed."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jcg._core.operators.lifted import Lifted
from jcg._core.tracing.precision import full_precision_by_default
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Operator, Vector
from jcg._nonlinear.linearise import hessian_at, jacobian_at
from jcg._nonlinear.objective import real_scalar


def hessian(
    fun: Callable[..., Any], params: Any, *args: Any, shift: ArrayLike = 0.0
) -> Callable[[Any], Any]:
    """The Hessian of `fun(params, *args)` plus shift·I, as an operator for the solvers.

    `fun` is evaluated once, here, and a product then costs about one gradient. The
    result is a callable pytree, differentiable in `params` and `args`. It takes pytrees
    with the arrays of `params`, such as a model or its gradient.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> H = jcg.optim.hessian(lambda w: jnp.sum(w**4), jnp.array([1.0, 2.0]))
        >>> print(H(jnp.ones(2)))
        [12. 48.]
    """
    space = Space.of(params, "params", join=False)

    def value(x: Vector) -> Any:
        return real_scalar(fun(space.unpack(x), *args), space.real_dtype)

    # JAX's gradients of complex parameters are conjugated.
    x = space.pack(params, "params")
    with full_precision_by_default():
        H = hessian_at(lambda x: vec.conj(jax.grad(value)(x)), x)
    return _operator(H, shift, space, params)


def gauss_newton(
    model: Callable[..., Any],
    loss: Callable[[Any], Any],
    params: Any,
    *args: Any,
    shift: ArrayLike = 0.0,
) -> Callable[[Any], Any]:
    """The Gauss-Newton matrix of `loss(model(params, *args))` plus shift·I.

    This is J'HJ, with J the Jacobian of `model` and H the Hessian of `loss`. It is
    positive semidefinite if `loss` is convex, and for a negative log-likelihood in its
    natural parameters it is the Fisher information. Otherwise it is used like
    `hessian`.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> w = jnp.array([1.0, 2.0])
        >>> G = jcg.optim.gauss_newton(jnp.square, lambda y: y @ y, w)
        >>> print(G(jnp.ones(2)))
        [ 8. 32.]

    Reference:
        Schraudolph, Fast curvature matrix-vector products for second-order gradient
        descent, Neural Computation 14 (2002), 1723-1738.
    """
    space = Space.of(params, "params", join=False)
    x = space.pack(params, "params")
    gradient = jax.grad(lambda y: real_scalar(loss(y), space.real_dtype))
    with full_precision_by_default():
        outputs, forward, backward = jacobian_at(
            lambda x: model(space.unpack(x), *args), x
        )
        _, curvature = jax.linearize(gradient, outputs)
    return _operator(
        lambda v: vec.conj(backward(curvature(forward(v)))), shift, space, params
    )


def _operator(product: Operator, shift: ArrayLike, space: Space, params: Any) -> Lifted:
    def apply(tangent: Any) -> Any:
        v = space.pack(tangent, "v")
        return space.unpack(vec.add(product(v), shift, v))

    return Lifted.of(apply, params)
