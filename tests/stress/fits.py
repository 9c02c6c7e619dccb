"""Random least-squares problems, tall, wide and rank-deficient, against the SVD."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jcg
from tests.stress.problems import Maker


class Inputs(NamedTuple):
    """`seed` is the cotangent of x, and `change` the tangent of A."""

    A: np.ndarray
    b: np.ndarray
    damping: np.ndarray
    x0: np.ndarray
    M: np.ndarray
    seed: np.ndarray
    change: np.ndarray


class Truth(NamedTuple):
    """The answers, and what a small change in A does to each, over that change."""

    kind: str
    x: np.ndarray
    derivative: np.ndarray
    condition: float
    sensitivities: tuple[float, float]


class Fits(Maker):
    def problem(self, m):
        n, rng, family, norm = self.n, self.rng, self.family, np.linalg.norm
        rank = min(m, n) if rng.random() < 0.6 else rng.integers(1, min(m, n) + 1)
        U, V = (np.linalg.qr(self.normal(k, k))[0][:, :rank] for k in (m, n))
        values = rng.choice(self.spectrum(self.digits - 2)[0], rank) * self.decades(
            -4, 4
        )
        A, top = (U * values) @ V.conj().T, values.max()
        inside = U @ (self.normal(rank) * (values / top) ** rng.integers(2))
        b = inside + self.decades(-6, 1) * (rng.random() < 0.7) * self.normal(m)
        b, seed = self.rounded(self.decades(-4, 4) * b), self.rounded(self.normal(n))
        damping = self.rounded(top**2 * self.decades(-5, 1) * (rng.random() < 0.3)).real
        weights = self.decades(-0.5, 0.5, n) ** family.preconditioner
        x0 = self.rounded(family.guess * self.guess(V @ (U.conj().T @ b / values)))

        # x = x0 + P (b - A x0) without damping, and x = P b with it.
        if damping:
            A = self.rounded(A)
            F = np.r_[A, damping**0.5 * np.eye(n)]
            P, start, sizes = np.linalg.pinv(F)[:, :m], 0 * x0, np.linalg.svdvals(F)
        else:
            P = weights[:, None] * np.linalg.pinv(A * weights, 1e-12)
            start, sizes = x0, values
        x = start + P @ (b - A @ start)
        N = P @ P.conj().T if not damping else np.linalg.inv(F.conj().T @ F)
        r, change = b - A @ x, self.rounded(top * self.normal(m, n))
        y = P.conj().T @ ((x - start) / weights**2) * (not damping)
        null = (np.eye(n) - P @ A) * weights**2
        derivative = P.conj().T @ seed
        if family.forward:
            derivative = (
                N @ change.conj().T @ r - P @ change @ x
            ) + null @ change.conj().T @ y

        condition = sizes.max() / sizes.min() * weights.max() / weights.min()
        in_x = condition * (norm(x) + norm(x0) + condition * norm(r) / sizes.max())
        in_x += norm(b) / sizes.min()
        in_derivative = condition * norm(seed) / sizes.min()
        if family.forward:
            in_derivative = in_x * norm(change, 2) / sizes.min()
        # The null part of a guess stays in x, and is rounded with it.
        condition *= max(1, norm(start) / norm(P @ b))
        kind = "damped" if damping else "full" if rank == min(m, n) else "deficient"
        inputs = Inputs(A, b, damping, x0, np.diag(weights**2), seed, change)
        return inputs, Truth(kind, x, derivative, condition, (in_x, in_derivative))


def problems(family, rng, count):
    maker, m = Fits(family, rng), max(1, round(family.n * rng.choice([0.5, 1, 3])))
    inputs, truths = zip(*(maker.problem(m) for _ in range(count)), strict=True)
    return jax.tree.map(lambda *v: np.stack(v).astype(family.dtype), *inputs), truths


def solve(family, p):
    x0, M = p.x0 if family.guess else None, p.M if family.preconditioner else None

    def x_of(A, b):
        solution = jcg.least_squares(A, b, x0, damping=p.damping.real, M=M)
        return solution.x, solution

    if family.forward:
        _, tangent, solution = jax.jvp(
            lambda A: x_of(A, p.b), (p.A,), (p.change,), has_aux=True
        )
        return solution, tangent, None
    _, pull_back, solution = jax.vjp(lambda b: x_of(p.A, b), p.b, has_aux=True)
    return solution, jnp.conj(pull_back(p.seed.conj())[0]), None


def findings(family, truth, solution, derivative, _):
    """What is to be said of one problem, as (finding, its size)."""
    aim = 1e-6 if np.finfo(family.dtype).eps > 1e-10 else 1e-10
    in_x, in_derivative = (10 * aim * size for size in truth.sensitivities)
    yield "problems", 1
    if not solution.converged:
        if truth.condition <= 1e3:
            yield "false alarm: status", truth.condition
        return
    yield "converged", 1
    if not (wrong := np.linalg.norm(solution.x - truth.x)) <= in_x:
        yield "silent: x", wrong / in_x
    if not np.isfinite(derivative).all():
        yield "NaN derivatives", 1
        if truth.condition <= 1e3:
            yield "false alarm: NaN", truth.condition
    elif (wrong := np.linalg.norm(derivative - truth.derivative)) > in_derivative:
        yield "silent: derivative", wrong / in_derivative
