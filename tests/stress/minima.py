"""Random objectives whose minimiser and Hessian are known in float64.

Each is scaled and offset at random, and starts far off, at zero, warm or at the answer.
The derivative is in a tilt t of f(x) - t'x, at t = 0, and so is the inverse Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jcg
from tests.stress.problems import Family, Maker, Truth


class Inputs(NamedTuple):
    data: tuple
    scale: np.ndarray
    offset: np.ndarray
    x0: np.ndarray
    seed: np.ndarray


def bowl(x, Q, weights, centre, units):
    u = Q @ ((x - centre) / units)
    return weights @ (jnp.sqrt(1 + u**2) + u**2 / 10)


def regression(x, X, y):
    return jnp.mean((X @ x - y) ** 2)


def ring(x, target, stiffness):
    return jnp.sum((x - target) ** 2) + stiffness * (x @ x - 1) ** 2


def counts(x, y):
    return jnp.sum(jnp.exp(x) - y * x)


class Minima(Maker):
    """Each kind gives its data, minimiser and Hessian, and how far off to start."""

    def bowl(self):
        weights, Q = self.spectrum(self.digits - 1)
        units = self.decades(-6, 6) * self.decades(
            0, self.rng.choice([0, 1, 3]), self.n
        )
        centre = units * self.normal(self.n) * (self.rng.random(self.n) < 0.9)
        Q, weights, centre, units = data = tuple(
            map(self.rounded, (Q.T, weights, centre, units))
        )
        H = 1.2 * ((Q / units).T * weights) @ (Q / units)
        return data, centre, H, units * self.decades(0, 4)

    def regression(self):
        """Raw features, with means and units of their own, and an intercept."""
        n, rng = self.n, self.rng
        X = self.normal(4 * n + 4, n) + self.decades(-1, 1.5, n) * (rng.random(n) < 0.3)
        X = X * self.decades(0, rng.uniform(0, 3), n)
        X[:, 0] = 1
        weights = self.normal(n) / np.abs(X).max(0)
        y = X @ weights + self.decades(-4, 0) * self.normal(len(X))
        X, y = self.rounded(X), self.rounded(self.decades(-3, 3) * y)
        x = np.linalg.lstsq(X, y)[0]
        return (X, y), x, 2 * X.T @ X / len(X), np.abs(x).max() * self.decades(0, 3)

    def ring(self):
        """A stiff penalty, along whose curved floor the minimiser has to be found."""
        target = self.normal(self.n)
        target = self.rounded(target * self.decades(0, 1) / np.linalg.norm(target))
        stiffness, far = (
            self.rounded(self.decades(0, 6)),
            np.hypot.reduce(target),
        )
        radius = np.roots([2 * stiffness, 0, 1 - 2 * stiffness, -far]).real.max()
        x = radius * target / far
        H = 2 * far / radius * np.eye(self.n) + 8 * stiffness * np.outer(x, x)
        return (target, stiffness), x, H, self.decades(-1, 2)

    def counts(self):
        """Terms that differ in size by up to twelve decades."""
        y = self.rounded(self.decades(0.1, self.rng.uniform(0.2, 12), self.n))
        return (y,), np.log(y), np.diag(y), self.rng.uniform(0, 10)

    def problem(self):
        data, x, H, spread = getattr(self, self.family.solver)()
        match self.rng.integers(4):
            case 0:
                x0 = 0 * x
            case 1:
                x0 = x * (1 + self.decades(-9, -1) * self.normal(self.n))
            case _:
                x0 = x + spread * self.normal(self.n)
        scale, seed = (
            self.rounded(self.decades(-6, 6)),
            self.rounded(self.normal(self.n)),
        )
        offset = self.normal(1)[0] * (x @ H @ x) * self.decades(-3, 8)
        offset = scale * offset * self.rng.integers(2)
        condition = np.linalg.cond(H)
        derivative = np.linalg.solve(scale * H, seed)
        # A minimiser of zero has no size, so its error is measured by the start.
        floors = np.linalg.norm(x0) * (not x.any()), 0
        numbers = condition, condition, floors, True, True
        truth = Truth(self.family.solver, x, derivative, np.eye(self.n), *numbers)
        return Inputs(data, scale, offset, x0, seed), truth


OBJECTIVES = {f.__name__: f for f in (bowl, regression, ring, counts)}


def family_number(index, seed):
    rng = np.random.default_rng([seed, index, 2])
    return Family(
        solver=list(OBJECTIVES)[index % 4],
        n=int(rng.choice([2, 3, 5, 8, 13, 21])),
        dtype="f4" if index // 4 % 2 else "f8",
        guess=True,
        preconditioner=False,
        constraint=None,
        forward=bool(rng.random() < 0.25),
    )


def problems(family, rng, count):
    maker = Minima(family, rng)
    inputs, truths = zip(*(maker.problem() for _ in range(count)), strict=True)
    return jax.tree.map(lambda *v: np.stack(v).astype(family.dtype), *inputs), truths


def solve(family, p):
    def x_of(tilt):
        def f(x):
            return p.scale * OBJECTIVES[family.solver](x, *p.data) - tilt @ x + p.offset

        solution = jcg.nonlinear_cg(f, p.x0)
        return solution.x, solution

    if family.forward:
        _, tangent, solution = jax.jvp(x_of, (0 * p.x0,), (p.seed,), has_aux=True)
        return solution, tangent, None
    _, pull_back, solution = jax.vjp(x_of, 0 * p.x0, has_aux=True)
    return solution, pull_back(p.seed)[0], None


def is_out_of_place(x, true, eps):
    """Whatever the condition number, each unknown is promised to about ∛eps."""
    sizes = np.maximum(np.abs(true), 1)
    return not np.all(np.abs(x - true) <= 4 * eps ** (1 / 3) * sizes)
