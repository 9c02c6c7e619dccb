"""Random linear problems, each with its dense float64 answers."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg

KINDS = ["definite", "scaled rows", "singular", "unsymmetric", "indefinite"]
# These leave the Krylov space of b, so their answer need not be the shortest one.
REMEMBERING = {"block_cg", "conjugate_directions", "recycled_cg", "restarted_cg"}


@dataclasses.dataclass(frozen=True)
class Family:
    """What the problems of one compiled batch share."""

    solver: str
    n: int
    dtype: str
    guess: bool
    preconditioner: bool
    constraint: str | None
    forward: bool


class Inputs(NamedTuple):
    """A problem in the family's dtype. `seed` is the tangent of b, or x's cotangent."""

    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    M: np.ndarray
    rows: np.ndarray
    data: np.ndarray
    seed: np.ndarray


class Truth(NamedTuple):
    """The answers, and how far from them the conditioning excuses a solver.

    Attributes:
        derivative: The tangent of x, or the conjugate of the gradient in b.
        visible: The projection onto the part of both that the problem determines.
        condition: That of A where it acts. `balanced` is lower if M undoes a scaling.
        floors: What rounding b, and rounding the seed, can do to the two, over eps.
        solvable, differentiable: Whether the problem is one that CG is meant for.
    """

    kind: str
    x: np.ndarray
    derivative: np.ndarray
    visible: np.ndarray
    condition: float
    balanced: float
    floors: tuple[float, float]
    solvable: bool
    differentiable: bool


def refined(A, inverse, b):
    """Where rows differ in scale, the dense answer itself needs refining."""
    x = inverse @ b
    for _ in range(2):
        x = x + inverse @ (b - A @ x)
    return x


class Maker:
    def __init__(self, family, rng):
        self.family, self.rng, self.n = family, rng, family.n
        self.wide = np.result_type(family.dtype, "f8")
        self.digits = 5 if np.finfo(family.dtype).bits == 32 else 8

    def decades(self, low, high, size=None):
        return 10 ** self.rng.uniform(low, high, size)

    def normal(self, *shape):
        values = self.rng.normal(size=shape)
        if self.wide.kind == "c":
            return values + 1j * self.rng.normal(size=shape)
        return values

    def rounded(self, array):
        return np.asarray(array).astype(self.family.dtype).astype(self.wide)

    def spectrum(self, digits):
        """Eigenvalues, ascending, and eigenvectors."""
        n, rng, top = self.n, self.rng, self.decades(0, digits)
        Q = np.linalg.qr(self.normal(n, n))[0]
        match rng.integers(6):
            case 0:
                values = np.geomspace(1, top, n)
            case 1:
                values = np.linspace(1, top, n)
            case 2:
                values = rng.choice(np.geomspace(1, top, 3), n) * self.decades(
                    0, 0.01, n
                )
            case 3:
                values = np.where(rng.random(n) < 0.2, top, 1) * rng.uniform(1, 2, n)
            case 4:
                values, Q = top ** rng.random(n), np.eye(n)[rng.permutation(n)]
            case _:
                line = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
                values, Q = np.linalg.eigh(line + 4 / top * np.eye(n))
        return np.sort(values), Q.astype(self.wide)

    def vector(self, A, Q):
        """Random, smooth, at one point, or near either end of the spectrum."""
        match self.rng.integers(6):
            case 0:
                return np.ones(self.n, self.wide)
            case 1:
                return np.eye(self.n, dtype=self.wide)[self.rng.integers(self.n)]
            case 2:
                return A @ self.normal(self.n) / np.abs(A).max()
            case 3:
                end = Q[:, self.rng.choice([0, -1])]
                return end + self.decades(-6, 0) * self.normal(self.n)
        return self.normal(self.n)

    def guess(self, x):
        nudge = np.abs(x).max() * self.normal(self.n)
        match self.rng.integers(5):
            case 0:
                return x
            case 1:
                return x * (1 + self.decades(-8, -2))
            case 2:
                return self.decades(-1, 3) * nudge
        return x + self.decades(-8, 0) * nudge

    def preconditioner(self, A, by_diagonal):
        if by_diagonal:
            # An indefinite A may have only rounding for an entry of its diagonal.
            diagonal = np.abs(np.diag(A))
            diagonal = diagonal * (diagonal > 1e-14 * np.abs(A).max(1))
            return np.diag(1 / np.maximum(diagonal, (diagonal == 0) * diagonal.max()))
        values, Q = np.linalg.eigh((A + A.conj().T) / 2)
        shift = np.abs(values).max() * self.decades(-3, 0)
        M = (
            Q * (self.decades(-0.5, 0.5, self.n) / (np.abs(values) + shift))
        ) @ Q.conj().T
        return (M + M.conj().T) / 2

    def unconstrained(self):
        n, rng, family = self.n, self.rng, self.family
        kind = rng.choice(KINDS, p=[0.4, 0.15, 0.15, 0.15, 0.15]) if n > 1 else KINDS[0]
        values, Q = self.spectrum(2 if kind == "scaled rows" else self.digits)
        odd = rng.permutation(n) < rng.integers(1, max(n, 2))
        if kind == "singular":
            values = values * ~odd
        elif kind == "indefinite":
            values = values * np.where(odd, -1, 1)
        A = (Q * values) @ Q.conj().T
        A = (A + A.conj().T) / 2
        b, seed = self.vector(A, Q), self.vector(A, Q)
        seed = b if rng.random() < 0.1 else seed
        visible, solvable, differentiable = np.eye(n), True, True

        if kind == "scaled rows" and rng.random() < 0.5:
            scaling = self.decades(0, rng.uniform(0, 3), n)
            A, b = scaling[:, None] * A * scaling, scaling ** rng.integers(2) * b
        elif kind == "scaled rows":
            penalty = (rng.permutation(n) < 2) * self.decades(2, 10) * values[-1]
            A, b = A + np.diag(penalty), b + penalty * self.normal(n)
        elif kind == "singular":
            onto = Q[:, ~odd] @ Q[:, ~odd].conj().T
            # The second product removes what the first rounded off.
            b, seed = (onto @ (onto @ (v + 0.1 * self.normal(n))) for v in (b, seed))
            shortest = family.solver not in REMEMBERING
            if family.guess or family.preconditioner or not shortest:
                visible = onto
            elif rng.random() < 0.3:
                seed = seed + self.decades(-3, 0) * self.normal(n)
                visible, differentiable = onto, False
        elif kind == "unsymmetric" and rng.random() < 0.25:
            A[0], b[0] = values[-1] * np.eye(n)[0], b[0] * rng.integers(2)
            solvable = differentiable = False
        elif kind == "unsymmetric":
            skew, size = self.normal(n, n), self.decades(-6, 0)
            A = A + size * values[0] * skew / np.linalg.norm(skew, 2)
            solvable = differentiable = size < 1e-2
        elif kind == "indefinite":
            b = b - (1 - self.decades(-8, 0)) * Q[:, odd] @ (Q[:, odd].conj().T @ b)
            solvable = differentiable = family.solver == "minres"

        scale = self.decades(-6, 6)
        A, b, seed = scale * A, self.decades(-6, 6) * b, self.decades(-6, 6) * seed
        A, b, seed = map(self.rounded, (A, b, seed))
        if kind == "singular":
            sizes = scale * values[~odd]
            inverse = (Q[:, ~odd] / sizes) @ Q[:, ~odd].conj().T
        else:
            sizes, inverse = scipy.linalg.svdvals(A), np.linalg.inv(A)
        by_diagonal = kind == "scaled rows" or (
            kind != "singular" and rng.random() < 0.5
        )
        M = self.rounded(self.decades(-3, 3) * self.preconditioner(A, by_diagonal))
        condition = balanced = sizes.max() / sizes.min()
        if family.preconditioner and by_diagonal:
            balanced = min(condition, np.linalg.cond(M @ A))
        solve = (lambda _, inverse, b: inverse @ b) if kind == "singular" else refined
        x = solve(A, inverse, b)
        x0 = self.guess(x)
        if kind == "singular" and family.guess:
            # The null part of a guess stays in x, and is rounded with it.
            condition = balanced = condition * max(
                1, np.linalg.norm(x0) / np.linalg.norm(x)
            )
        if kind == "singular" and family.solver == "conjugate_directions":
            # It solves with the leading block, as elimination without pivots does.
            leading = scipy.linalg.svdvals(A[: len(sizes), : len(sizes)])[-1]
            condition = balanced = max(
                condition, sizes.max() / max(leading, 1e-16 * sizes.max())
            )
        pair = (each if family.forward else each.conj().T for each in (A, inverse))
        derivative = solve(*pair, seed)
        inputs = Inputs(A, b, x0, M, np.zeros(0), np.zeros(0), seed)
        numbers = condition, balanced, (0, 0), solvable, differentiable
        return inputs, Truth(kind, x, derivative, visible, *numbers)

    def constrained(self):
        """A is definite along the set. Across it, A, b and x0 may be anything."""
        n, rng, form = self.n, self.rng, self.family.constraint
        m, (values, Q) = max(n // 3, 1), self.spectrum(self.digits - 1)
        count = m if form.startswith("equality") else n - m
        C = self.normal(count, n)
        if rng.random() < 0.3:
            C[0] = 1
        rank = count
        if count > 1 and rng.random() < 0.2:
            C[-1], rank = 2 * C[0], count - 1
        C = self.rounded(C * 2.0 ** rng.integers(-8, 9, (count, 1)))
        _, sigma, V = np.linalg.svd(C / np.linalg.norm(C, axis=1, keepdims=True))
        inside, outside = V[:rank].conj().T, V[rank:].conj().T
        Z, N = (outside, inside) if form.startswith("equality") else (inside, outside)

        def across(v):
            size = self.decades(-1, 4) * (rng.random() < 0.4) * np.abs(v).max()
            return v + size * N @ self.normal(N.shape[1])

        A = (Q * values) @ Q.conj().T - (rng.random() < 0.3) * values[
            -1
        ] * N @ N.conj().T
        A = self.rounded(self.decades(-4, 4) * (A + A.conj().T) / 2)
        b, seed = (
            self.rounded(self.decades(-4, 4) * across(self.vector(A, Q)))
            for _ in range(2)
        )
        reduced = Z.conj().T @ A @ Z
        inverse = Z @ np.linalg.solve(reduced, Z.conj().T)
        offset = np.abs(inverse @ b).max() * self.decades(-2, 2) * self.normal(n)
        offset = self.rounded(offset * (rng.random() < 0.7))
        if form.startswith("equality"):
            rows, data = C, self.rounded(C @ offset)
            offset = np.linalg.lstsq(C, data, rcond=1e-12)[0]
        else:
            rows, data = Z @ Z.conj().T if form == "projector" else C.conj().T, offset
        x = offset + inverse @ (b - A @ offset)

        skewness = 1 if form == "projector" else sigma[0] / sigma[rank - 1]
        lowest, size = np.linalg.eigvalsh(reduced)[0], np.linalg.norm(A, 2)
        condition = skewness * size / lowest
        loads = np.linalg.norm(b) + size * np.linalg.norm(offset), np.linalg.norm(seed)
        floors = tuple(skewness * load / lowest for load in loads)
        M = self.preconditioner(Z @ reduced @ Z.conj().T + size * N @ N.conj().T, False)
        inputs = Inputs(A, b, across(self.guess(x)), M, rows, data, seed)
        return inputs, Truth(
            "constrained",
            x,
            inverse @ seed,
            np.eye(n),
            condition,
            condition,
            floors,
            True,
            True,
        )


def problems(family, rng, count):
    """`count` problems as one batch of `Inputs`, and a `Truth` for each."""
    maker = Maker(family, rng)
    make = maker.unconstrained if family.constraint is None else maker.constrained
    inputs, truths = zip(*(make() for _ in range(count)), strict=True)
    batch = (
        np.stack(leaves).astype(family.dtype) for leaves in zip(*inputs, strict=True)
    )
    return Inputs(*batch), truths
