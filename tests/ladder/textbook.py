"""The methods as books print them, in the precision of b, with no checks.

Each stops when its own residual is `rtol`·‖b‖, or after `limit` steps, and returns x,
the steps, and whether that residual was reached.
"""

import jax
import jax.numpy as jnp


def _apply(operator, v):
    if operator is None:
        return v
    return operator(v) if callable(operator) else operator @ v


@jax.jit
def cg(A, b, x0, M, P, rtol, limit):
    """Hestenes and Stiefel. P, if given, projects the residuals onto a subspace.

    The load on that subspace, to which `rtol` is then relative, is the first residual.
    """
    r = _apply(P, b - _apply(A, x0))
    target = rtol * jnp.linalg.norm(b if P is None else r)

    def unfinished(state):
        _, r, _, rz, steps = state
        return (jnp.linalg.norm(r) > target) & (rz > 0) & (steps < limit)

    def step(state):
        x, r, p, rz, steps = state
        Ap = _apply(A, p)
        alpha = rz / (p @ Ap)
        r = _apply(P, r - alpha * Ap)
        z = _apply(P, _apply(M, r))
        return x + alpha * p, r, z + (r @ z) / rz * p, r @ z, steps + 1

    z = _apply(P, _apply(M, r))
    x, r, _, _, steps = jax.lax.while_loop(unfinished, step, (x0, r, z, r @ z, 0))
    return x, steps, jnp.linalg.norm(r) <= target


@jax.jit
def minres(A, b, rtol, limit):
    """Paige and Saunders, from zero and with no M."""
    size = jnp.linalg.norm(b)

    def unfinished(state):
        _, eta, steps, *_ = state
        return (abs(eta) > rtol * size) & (steps < limit)

    def step(state):
        x, eta, steps, gamma, (v0, v), (w0, w), (c0, c), (s0, s) = state
        Av = _apply(A, v)
        delta = v @ Av
        v1 = Av - delta * v - gamma * v0
        gamma1 = jnp.linalg.norm(v1)
        pivot = c * delta - c0 * s * gamma
        rho = jnp.hypot(pivot, gamma1)
        c1, s1 = pivot / rho, gamma1 / rho
        w1 = (v - s0 * gamma * w0 - (s * delta + c0 * c * gamma) * w) / rho
        pairs = (v, v1 / gamma1), (w, w1), (c, c1), (s, s1)
        return x + c1 * eta * w1, -s1 * eta, steps + 1, gamma1, *pairs

    o, zero, one = jnp.zeros_like(b), jnp.zeros_like(size), jnp.ones_like(size)
    start = o, size, 0, zero, (o, b / size), (o, o), (one, one), (zero, zero)
    x, eta, steps, *_ = jax.lax.while_loop(unfinished, step, start)
    return x, steps, abs(eta) <= rtol * size
