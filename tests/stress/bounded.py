"""Random quadratic programs with bounds, many of them degenerate.

Each is made around a planted minimiser, which shows that it is feasible and bounded.
A dense solver then gives the answer for the data as they were rounded.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jcg
from tests import dense_qp
from tests.stress.problems import Family, Maker

KINDS = {
    "definite": 0.3,
    "zero multipliers": 0.15,
    "large multipliers": 0.1,
    "semidefinite": 0.2,
    "linear": 0.1,
    "infeasible": 0.075,
    "unbounded": 0.075,
}


@dataclasses.dataclass(frozen=True)
class BoxFamily(Family):
    rows: int


class Inputs(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    B: np.ndarray
    d: np.ndarray
    x0: np.ndarray
    M: np.ndarray
    seed: np.ndarray


class Truth(NamedTuple):
    """`condition` is that of A on its range, and `inputs` are in float64."""

    kind: str
    x: np.ndarray
    condition: float
    inputs: Inputs


class Programs(Maker):
    def few_digits(self, *shape):
        """Numbers whose sums are exact, so that a degenerate vertex stays one."""
        return np.round(16 * self.normal(*shape)) / 16

    def region(self):
        """Bounds, equalities, a point that meets them, and the side that it is on."""
        n, m, rng = self.n, self.family.rows, self.rng
        x, share = self.few_digits(n), rng.choice([0, 0.1, 0.5, 0.9, 1])
        side = (rng.random(n) < share) * rng.choice([-1, 1], n)
        gaps = (1 / 16 + abs(self.few_digits(2, n))) * (side != [[-1], [1]])
        gaps[(gaps > 0) & (rng.random((2, n)) < rng.choice([0, 0.5, 1]))] = np.inf
        if rng.random() < 0.4:
            side = -abs(side)
            x = np.where(side == 0, 1 / 16 + abs(x), 0)
            gaps = np.array([x, np.inf + x])
        gaps[:, (side != 0) & (rng.random(n) < 0.05)] = 0
        B = self.few_digits(m, n) * (rng.random((m, n)) < rng.choice([0.3, 1]))
        if m and rng.random() < 0.5:
            B[0] = 1
        if m > 1 and rng.random() < 0.2:
            B[-1] = 2 * B[0]
        B *= 2.0 ** rng.integers(-8, 8, (m, 1))
        scale = 2.0 ** rng.integers(-12, 12)
        return scale * (x - gaps[0]), scale * (x + gaps[1]), B, scale * x, side

    def problem(self):
        n, rng = self.n, self.rng
        kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
        lower, upper, B, x, side = self.region()
        values, Q = self.spectrum(self.digits - 2)
        condition = values[-1] / values[0]
        if kind == "semidefinite":
            values = values * (rng.permutation(n) < rng.integers(1, n))
        stiffness = self.decades(-6, 6)
        A = stiffness * (kind != "linear") * (Q * values) @ Q.T
        A = self.rounded((A + A.T) / 2)
        load = stiffness * values.max() * (abs(x).max() or 1) * self.decades(-2, 1)
        force = side * load * rng.exponential(size=n)
        if kind == "zero multipliers":
            force *= rng.random(n) < rng.choice([0, 0.5])
        if kind == "large multipliers":
            force *= self.decades(0, 8) ** rng.integers(2, size=n)
        lengths = abs(B).max(1, initial=0)
        dual = load * self.normal(len(B)) / np.where(lengths > 0, lengths, 1)
        b, d = A @ x + force + B.T @ dual, B @ x

        if kind == "infeasible" and lengths[:1].any():
            row, reach = B[0], np.maximum(abs(x).max(), 1e-3)
            lower, upper = np.maximum(lower, x - reach), np.minimum(upper, x + reach)
            d[0] = row @ np.where(row > 0, upper, lower)
            d[0] += abs(row).sum() * reach * self.decades(-3, 1)
        elif kind == "infeasible":
            lower[0], upper[0] = x[0] + abs(x[0]) / 64 + 1e-9, x[0]
        if kind == "unbounded":
            A[0], A[:, 0], B[:, 0], upper[0], b[0] = 0, 0, 0, np.inf, load
            d = B @ x
        M = self.preconditioner(
            A + 1e-4 * (abs(A).max() or 1) * np.eye(n), rng.random() < 0.5
        )
        parts = A, b, lower, upper, B, d, self.guess(x), M, self.normal(n)
        inputs = Inputs(*map(self.rounded, parts))
        if kind.endswith(("multipliers", "definite")) and kind != "semidefinite":
            x = dense_qp.minimiser(*inputs[:6], feasible=x)
        return inputs, Truth(kind, x, condition, inputs)


def family_number(index, seed):
    rng = np.random.default_rng([seed, index, 3])
    n = int(rng.choice([3, 5, 8, 13, 21, 34]))
    guess, preconditioner, forward = rng.random(3) < [0.5, 0.3, 0.25]
    is_nonlinear = index % 4 == 3
    return BoxFamily(
        solver="nonlinear_cg" if is_nonlinear else "projected_cg",
        n=n,
        dtype="f8" if index % 5 == 0 else "f4",
        guess=bool(guess),
        preconditioner=bool(preconditioner),
        constraint="box",
        forward=bool(forward),
        rows=[0, 1, n // 3 + 1][index % 3],
    )


def problems(family, rng, count):
    maker = Programs(family, rng)
    inputs, truths = zip(*(maker.problem() for _ in range(count)), strict=True)
    return jax.tree.map(lambda *v: np.stack(v).astype(family.dtype), *inputs), truths


def solve(family, p):
    box = jcg.Box(p.lower, p.upper, jcg.Equality(p.B, p.d) if family.rows else None)
    x0, M = p.x0 if family.guess else 0 * p.x0, p.M if family.preconditioner else None

    def x_of(b):
        def f(x):
            is_inside = jnp.all((p.lower <= x) & (x <= p.upper) | (p.lower > p.upper))
            return jnp.where(is_inside, x @ p.A @ x / 2 - b @ x, jnp.nan)

        if family.solver == "nonlinear_cg":
            solution = jcg.nonlinear_cg(f, x0, M=M, constraint=box)
        else:
            solution = jcg.projected_cg(p.A, b, box, x0 if family.guess else None, M=M)
        return solution.x, solution

    if family.forward:
        _, tangent, solution = jax.jvp(x_of, (p.b,), (p.seed,), has_aux=True)
        return solution, tangent, None
    _, pull_back, solution = jax.vjp(x_of, p.b, has_aux=True)
    return solution, pull_back(p.seed)[0], None


def findings(family, truth, solution, derivative, _):
    """What is to be said of one problem, as (finding, its size)."""
    A, b, lower, upper, B, d, *_, seed = truth.inputs
    eps, norm = float(np.finfo(family.dtype).eps), np.linalg.norm
    aim, x = 1e-6 if eps > 1e-10 else 1e-10, np.float64(solution.x)
    is_convex = truth.kind in ("semidefinite", "linear")
    yield "problems", 1
    if truth.kind in ("infeasible", "unbounded"):
        is_named = solution.status == jcg.Status.INFEASIBLE
        if solution.converged or is_named != (truth.kind == "infeasible"):
            yield "silent: x", solution.status
        return
    if not solution.converged:
        # A minimisation promises each unknown to ∛eps, which rounding may not allow.
        blur = 10 * eps ** (2 / 3) * truth.condition * abs(truth.x).max()
        is_sharp = not is_convex and blur <= max(abs(truth.x).min(), 1)
        is_fair = is_sharp or family.solver == "projected_cg"
        if is_fair and truth.condition <= 1e3:
            yield "false alarm: status", solution.status
        return
    yield "converged", 1

    free = np.asarray(solution.active) == 0
    # b is rounded, and so is what is left of it where the equalities take up most.
    felt = abs(solution.bound_multipliers) <= 1e-3 * abs(b)
    load = norm(b[felt]) + norm((abs(A) @ abs(truth.x))[felt])
    lengths, size = norm(B, axis=1), norm(x) + norm(truth.x)
    wrong = norm((B @ x - d) / np.where(lengths > 0, lengths, 1))
    if (x < lower).any() or (x > upper).any() or wrong > 100 * eps * size + 1e-30:
        yield "silent: x", np.inf
    if is_convex:
        step, terms = x - truth.x, abs(b) + abs(A) @ (abs(x) + abs(truth.x))
        wrong = step @ (A @ (x + truth.x) / 2 - b)
        if not wrong <= (limit := 100 * aim * norm(terms) * size):
            yield "silent: x", wrong / limit
        return
    lowest = np.linalg.eigvalsh(A)[0]
    limit = (
        10 * aim * (truth.condition * norm(truth.x) + (load + eps * norm(b)) / lowest)
    )
    if not (wrong := norm(x - truth.x)) <= limit:
        yield "silent: x", wrong / limit
        return

    # At a kink the derivative is that of the face that the solution names.
    true = dense_qp.on_face(A, B, free, seed)
    rows = B[lengths > 0][:, free] / lengths[lengths > 0, None]
    angles = scipy.linalg.svdvals(rows) if rows.size else np.ones(1)
    condition = truth.condition / angles[angles > 1e-12].min(initial=1)
    limit = 10 * aim * (condition * norm(true) + norm(seed) / lowest)
    if not np.isfinite(derivative).all():
        yield "NaN derivatives", 1
        if condition <= 1e4:
            yield "false alarm: NaN", condition
    elif (wrong := norm(derivative - true)) > limit:
        yield "silent: derivative", wrong / limit
