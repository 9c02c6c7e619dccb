"""Fixed points and roots at real sizes, with Newton's method in float64 for the truth.

Each is solved for x, and differentiated in a parameter p.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.scipy.special import logsumexp


@dataclasses.dataclass
class Equation:
    """`fun(x, p)` is x at the solution, or zero if it `is_root`.

    Attributes:
        near: A start from which plain Newton steps converge.
        seen: What is asked of x. It ignores a `shift` that x is free to make.
        is_grid: Whether the Jacobian is a five-point stencil.
    """

    fun: Callable[..., Any]
    x0: np.ndarray
    p: np.ndarray
    is_root: bool = False
    near: Any = None
    seen: Callable[[Any], Any] = lambda x: x
    is_grid: bool = False

    def residual(self, x, p):
        return self.fun(x, p) - (0 if self.is_root else x)

    def loss(self, x):
        seen = self.seen(x)
        weights = 1 + np.random.default_rng(1).normal(size=seen.shape)
        return jnp.sum(weights.astype("f4") * seen)

    def truth(self):
        """What is seen of the solution, and the gradient of the loss."""
        with jax.enable_x64():
            x, p = (self.x0 if self.near is None else self.near), self.p.astype("f8")
            x = np.asarray(x, "f8")
            for _ in range(50):
                step = self._solve(x, p, -self.residual(x, p))
                x = x + step
                if np.linalg.norm(step) < 1e-11 * np.linalg.norm(x):
                    break
            else:
                raise AssertionError("Newton's method did not converge.")
            adjoint = self._solve(x, p, -jax.grad(self.loss)(x), transposed=True)
            (gradient,) = jax.vjp(lambda p: self.residual(x, p), p)[1](adjoint)
            return np.asarray(self.seen(x)), np.asarray(gradient)

    def _solve(self, x, p, b, transposed=False):
        b = np.asarray(b).ravel()
        if self.is_grid:
            J = _stencil(jax.linearize(lambda x: self.residual(x, p), x)[1], len(x))
            solved = scipy.sparse.linalg.splu(J).solve(b, "T" if transposed else "N")
        else:
            J = np.asarray(jax.jacfwd(self.residual)(x, p)).reshape(b.size, b.size)
            solved = np.linalg.lstsq(J.T if transposed else J, b, 1e-13)[0]
        return solved.reshape(x.shape)


def _stencil(product, side):
    """The matrix, from five products. No two neighbours of a node share a colour."""
    i, j = np.indices((side, side))
    colour, rows, columns, values = (i + 2 * j) % 5, [], [], []
    images = np.stack([product((colour == c).astype("f8")) for c in range(5)])
    for di, dj in (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1):
        inside = (np.minimum(i + di, j + dj) >= 0) & (np.maximum(i + di, j + dj) < side)
        a, b = i[inside], j[inside]
        rows.append(a * side + b)
        columns.append((a + di) * side + b + dj)
        values.append(images[colour[a + di, b + dj], a, b])
    rows, columns, values = map(np.concatenate, (rows, columns, values))
    return scipy.sparse.csc_matrix((values, (rows, columns)))


def _iterated(equation, steps):
    with jax.enable_x64():
        x, p = equation.x0.astype("f8"), equation.p.astype("f8")
        near = jax.lax.fori_loop(0, steps, lambda _, x: equation.fun(x, p), x)
    return dataclasses.replace(equation, near=np.asarray(near))


def layer(activation, kind, radius, drive, n=256, seed=0):
    """The eigenvalues of W fill a disc, an interval, a circle, or a few lie apart."""
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(n, n))
    if kind == "symmetric":
        W = W + W.T
    elif kind == "orthogonal":
        W = np.linalg.qr(W)[0]
    elif kind == "positive":
        W = abs(W)
    W = (W * radius / abs(np.linalg.eigvals(W)).max()).astype("f4")
    p = (drive * rng.normal(size=n)).astype("f4")
    equation = Equation(lambda z, p: activation(W @ z + p), np.zeros(n), p)
    return _iterated(equation, 5000)


def values(kind, discount=0.999, n=400, seed=0):
    """Bellman's equation, for random moves, for a maze, or round a ring."""
    rng, states = np.random.default_rng(seed), np.arange(n)
    if kind == "random":
        moves, rewards = rng.integers(n, size=(n, 4, 5)), rng.uniform(size=(n, 4))
    elif kind == "maze":
        side = int(n**0.5)
        i, j = np.divmod(states, side)
        ways = [(i + a, j + b) for a, b in [(0, 1), (1, 0), (0, -1), (-1, 0)]]
        ways = np.stack(
            [a.clip(0, side - 1) * side + b.clip(0, side - 1) for a, b in ways], 1
        )
        # A move slips to the next direction one time in five.
        moves = np.stack([*4 * [ways], np.roll(ways, 1, 1)], -1)
        rewards = (states == n - 1)[:, None] - rng.uniform(0, 0.1, (n, 4))
    else:
        moves = (states[:, None, None] + np.array([[1], [2]])) % n
        rewards = rng.uniform(size=(n, 2))

    moves = moves.astype("i4")

    def bellman(v, rewards):
        return jnp.max(rewards + np.float32(discount) * v[moves].mean(-1), 1)

    return _iterated(Equation(bellman, np.zeros(n), rewards.astype("f4")), 20_000)


def sinkhorn(epsilon, n=200, seed=0):
    """The potential is free to shift."""
    rng = np.random.default_rng(seed)
    sources, sinks = rng.uniform(size=(2, n, 2)).astype("f4")

    def update(f, sources):
        cost = jnp.sum((sources[:, None] - sinks) ** 2, -1)
        g = -epsilon * logsumexp((f[:, None] - cost) / epsilon, 0, b=1 / n)
        return -epsilon * logsumexp((g - cost) / epsilon, 1, b=1 / n)

    equation = Equation(update, np.zeros(n), sources, seen=lambda f: f - f.mean())
    return _iterated(equation, 200)


def _laplacian(u):
    p = jnp.pad(u, 1)
    sides = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
    return (sides - 4 * u) * (len(u) + 1) ** 2


def bratu(strength, side=128):
    """The fold is at 6.808."""
    p = np.full((side, side), strength, "f4")
    fun = lambda u, p: _laplacian(u) + p * jnp.exp(u)  # noqa: E731
    return Equation(fun, np.zeros(p.shape), p, is_root=True, is_grid=True)


def burgers(viscosity, side=128):
    """Steady, with upwind differences and a source."""

    def fun(u, source):
        flux = jnp.pad(u**2 / 2, ((1, 0), (1, 0)))
        transport = 2 * flux[1:, 1:] - flux[:-1, 1:] - flux[1:, :-1]
        return (side + 1) * transport - viscosity * _laplacian(u) - source

    p = np.ones((side, side), "f4")
    return Equation(fun, 0 * p, p, is_root=True, near=p, is_grid=True)


def reaction(rate, side=128):
    p = np.random.default_rng(0).uniform(0, 2 * rate, (side, side)).astype("f4")
    fun = lambda u, p: rate * u**3 - _laplacian(u) - p  # noqa: E731
    return Equation(fun, 0 * p, p, is_root=True, near=1 + 0 * p, is_grid=True)


FIXED_POINTS = {
    **{
        f"{f.__name__} {kind} {radius} {drive}": (layer, f, kind, radius, drive)
        for f in (jnp.tanh, jax.nn.relu)
        for kind in ("random", "symmetric", "orthogonal", "positive")
        for radius, drive in [(0.9, 1.0), (0.99, 1.0), (0.99, 0.01)]
    },
    **{f"values {kind}": (values, kind) for kind in ("random", "maze", "ring")},
    **{f"sinkhorn {epsilon}": (sinkhorn, epsilon) for epsilon in (0.1, 0.01, 0.002)},
}
ROOTS = {
    **{f"bratu {strength}": (bratu, strength) for strength in (1.0, 6.0, 6.8)},
    **{f"burgers {viscosity}": (burgers, viscosity) for viscosity in (0.1, 0.005)},
    "reaction": (reaction, 1000.0),
}


def made(name):
    make, *arguments = (FIXED_POINTS | ROOTS)[name]
    return make(*arguments)
