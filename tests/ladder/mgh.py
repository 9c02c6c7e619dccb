"""The square problems of Moré, Garbow and Hillstrom, ACM TOMS 7 (1981), 17-41.

Each has its standard start. Watson's and Wood's are posed as zero gradients.
"""

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    a, b = x.reshape(-1, 2).T
    return jnp.stack([10 * (b - a**2), 1 - a], 1).ravel()


def freudenstein_roth(x):
    a, b = x
    return a + jnp.stack([((5 - b) * b - 2) * b - 13, ((b + 1) * b - 14) * b - 29])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(*x[:2]) - 1), x[2]])


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    rows = a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
    return jnp.stack(rows, 1).ravel()


@jax.grad
def wood(x):
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + 90 * (d - c**2) ** 2 + (1 - a) ** 2 + (1 - c) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10) / 2


@jax.grad
def watson(x):
    powers = (jnp.arange(1, 30)[:, None] / 29) ** jnp.arange(len(x))
    slope = powers[:, :-1] @ (jnp.arange(1, len(x)) * x[1:])
    misses = slope - (powers @ x) ** 2 - 1
    return (misses @ misses + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2


def chebyquad(x):
    rows, before, now = [], 1, 2 * x - 1
    for k in range(1, len(x) + 1):
        rows.append(now.mean() + (0 if k % 2 else 1 / (k * k - 1)))
        before, now = now, 2 * (2 * x - 1) * now - before
    return jnp.stack(rows)


def brown_almost_linear(x):
    return (x + x.sum() - len(x) - 1).at[-1].set(x.prod() - 1)


def _nodes(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x):
    p, t = jnp.pad(x, 1), _nodes(len(x))
    return 2 * x - p[:-2] - p[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = _nodes(len(x))
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def trigonometric(x):
    n = len(x)
    return n - jnp.cos(x).sum() + jnp.arange(1, n + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    index = jnp.arange(1, len(x) + 1)
    total = index @ (x - 1)
    return x - 1 + index * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    p = jnp.pad(x, 1)
    return (3 - 2 * x) * x - p[:-2] - 2 * p[2:] + 1


def broyden_banded(x):
    band = sum(np.eye(len(x), k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


PROBLEMS = [
    *[(rosenbrock, np.tile([-1.2, 1], k)) for k in (1, 50)],
    (freudenstein_roth, np.array([0.5, -2])),
    (powell_badly_scaled, np.array([0.0, 1])),
    (helical_valley, np.array([-1.0, 0, 0])),
    *[(powell_singular, np.tile([3.0, -1, 0, 1], k)) for k in (1, 25)],
    (wood, np.array([-3.0, -1, -3, -1])),
    *[(watson, np.zeros(n)) for n in (6, 9)],
    *[(chebyquad, _nodes(n)) for n in (5, 6, 7, 8, 9)],  # There is no root for 8.
    *[(brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)],
    *[(boundary_value, _nodes(n) * (_nodes(n) - 1)) for n in (10, 100)],
    (integral_equation, _nodes(10) * (_nodes(10) - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def error(fun, x):
    """The distance to the root that dense Newton steps in float64 find from x."""
    with jax.enable_x64():
        both = jax.jit(lambda x: (jax.jacfwd(fun)(x), fun(x)))
        x = root = np.asarray(x, "f8")
        for _ in range(60):
            J, F = both(root)
            if not np.isfinite(J).all():
                return np.inf
            root = root - np.linalg.lstsq(J, F, 1e-15)[0]
        is_root = np.linalg.norm(F) < 1e-10
        return (
            np.linalg.norm(x - root) / max(np.linalg.norm(root), 1)
            if is_root
            else np.inf
        )
