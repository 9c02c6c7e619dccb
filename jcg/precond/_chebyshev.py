"""A polynomial in A that approximates its inverse."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.batching.preparation import factorising
from jcg._core.operators.kinds import SelfAdjoint, packed
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg.precond._base import as_pytree
from jcg.precond._checks import checked, example_vector

_LANCZOS_STEPS = 16


class Chebyshev(SelfAdjoint):
    """Chebyshev iteration for A z = r from zero, on the interval `centre ± radius`."""

    A: Any
    centre: Array
    radius: Array
    gain: Array
    degree: int = eqx.field(static=True)

    def __call__(self, r: Any) -> Any:
        space = Space.of(r, "r")
        A, residual = packed(self.A, "A", space), space.pack(r, "r")
        width = self.radius / self.centre

        def step(_: int, state: tuple) -> tuple:
            z, r, d, rho = state
            r = vec.subtract(r, A(d))
            damping = 1 / (2 - width * rho)
            d = vec.add(
                vec.scale(damping * width * rho, d), 2 * damping / self.centre, r
            )
            return vec.add(z, 1, d), r, d, damping * width

        d = vec.scale(1 / self.centre, residual)
        z, *_ = lax.fori_loop(0, self.degree, step, (d, residual, d, width))
        return space.unpack(vec.scale(self.gain, z))


def chebyshev(
    A: Any, degree: int = 4, *, like: Any = None, bounds: tuple[Any, Any] | None = None
) -> Chebyshev:
    """Apply a Chebyshev polynomial of A. It needs only products, and works under jit.

    It divides the steps by about `degree + 1` and multiplies the products in each by
    the same. So it saves inner products, which pays where they are dear: across
    devices.

    A polynomial of even degree is positive on the whole positive axis, so it is
    positive definite however wrong the bounds are.

    Args:
        A: A positive definite operator, in any form.
        degree: The number of products with A. An odd number is raised by one.
        like: If A is a function, an example of its argument.
        bounds: The smallest and largest eigenvalue. By default they are estimated by
            16 Lanczos steps, with a margin above the largest.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A, b = jnp.diag(jnp.linspace(1, 100, 200)), jnp.ones(200)
        >>> fast = jcg.cg(A, b, M=jcg.precond.chebyshev(A, 4))
        >>> print(fast.steps < jcg.cg(A, b).steps / 3)
        True

    Reference:
        Saad, Iterative Methods for Sparse Linear Systems, 2nd ed. (2003), section 12.3.
    """
    degree = check_size(degree, "degree")
    if bounds is None or not hasattr(A, "shape"):
        like = example_vector(A, like, "chebyshev")
    A = as_pytree(A, "A", like)
    if bounds is None:
        space = Space.of(like, "like")
        vector = space.pack(like, "like")
        bounds = _spectrum_ends(stage(packed(A, "A", space), vector), vector)
    low, high = (jnp.asarray(end, jnp.result_type(end, float)) for end in bounds)
    message = (
        "chebyshev needs a spectrum with 0 < smallest <= largest. A is not positive "
        "definite, or bounds is wrong."
    )
    gain = checked(~((low <= 0) | (high < low)), jnp.ones_like(low), message)
    return Chebyshev(A, (high + low) / 2, (high - low) / 2, gain, degree + degree % 2)


@factorising
def _spectrum_ends(A: Staged, like: Vector) -> tuple[Array, Array]:
    """The extreme Ritz values, the largest raised by its residual and a margin."""
    start = vec.random_like(vec.private_key(), like)
    eps = jnp.finfo(vec.real_dtype(like)).eps

    def step(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, v, beta = state
        w = vec.add(A(v), -beta, previous)
        alpha = vec.dot(v, w)
        w = vec.add(w, -alpha, v)
        beta = vec.norm(w)
        # Once the Krylov space is exhausted, the recurrence begins again.
        ended = beta <= eps**0.5 * jnp.abs(alpha)
        following = vec.where(ended, first, vec.scale(1 / beta, w))
        beta = jnp.where(ended, 0, beta)
        return (v, following, beta), (alpha, beta)

    first = vec.scale(1 / vec.norm(start), start)
    state = vec.zeros_like(first), first, jnp.zeros((), eps.dtype)
    _, (alpha, beta) = lax.scan(step, state, length=_LANCZOS_STEPS)
    T = jnp.diag(alpha) + jnp.diag(beta[:-1], 1) + jnp.diag(beta[:-1], -1)
    values, vectors = jnp.linalg.eigh(T)
    high = 1.05 * (values[-1] + jnp.abs(beta[-1] * vectors[-1, -1]))
    # Rounding alone can make the smallest slightly negative.
    rounding = 100 * eps * high
    return jnp.where(jnp.abs(values[0]) < rounding, rounding, values[0]), high
