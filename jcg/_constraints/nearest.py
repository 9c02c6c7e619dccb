"""The point of C x = d that is nearest to a given one.

Each class here maps (v, d) to (x, μ) with x = v - C'μ and C x = d. With d = 0 that is
the orthogonal projection onto the kernel of C, and μ is a least-squares multiplier.
Rows are scaled to unit length first, and may be redundant.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jcg._constraints.banded import BandedCholesky, banded_cholesky
from jcg._core.batching.loops import while_loop
from jcg._core.batching.members import anywhere
from jcg._core.batching.preparation import factorising
from jcg._core.operators.kinds import adjoint
from jcg._core.operators.sparse import SparseOperator
from jcg._core.recurrence import roughly_solve
from jcg._core.tracing.placement import automatically, explicit_sharding, replicated
from jcg._core.tracing.staging import stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Groups, from_row, to_row
from jcg._core.vectors.vec import Operator, Vector, matmul

_SMALL = 1 << 18
_PROBES = 8
_MAX_REFINEMENTS = 20


class Nearest(Protocol):
    """A pytree that finds nearest points."""

    @property
    def scaling(self) -> Vector:
        """The inverse length of each row."""

    @property
    def is_direct(self) -> bool:
        """Whether it is exact to rounding, and fits rows that contradict each other."""

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]: ...


def negligible(eps: Any) -> Any:
    """The relative size below which a singular value or a violation is rounding."""
    return eps**0.75


class Orthogonal(eqx.Module):
    """For a dense C: an orthonormal basis Q of its rows, with C x = d as Q'x = T d."""

    Q: Array
    T: Array
    scaling: Vector
    is_direct: ClassVar[bool] = True

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        excess = matmul(v[0], self.Q.conj()) - matmul(self.T, d[0])
        return [v[0] - matmul(self.Q, excess)], [matmul(excess, self.T.conj())]


class _Refinement(NamedTuple):
    x: Vector
    mu: Vector
    violation: Vector
    size: Array
    passes: Array


class NormalEquations(eqx.Module):
    """For a large C: solve C C' μ = C v - d, by a factor if there is one, else by CG.

    These equations square the condition number. So the solve is repeated on what is
    left of the violation until that is rounding (Gould, Hribar and Nocedal, 2001).

    Attributes:
        is_rough: Whether a negligible violation is enough, which often saves a pass.
    """

    C: Operator
    adjoint: Operator
    scaling: Vector
    factor: BandedCholesky | None
    is_rough: bool = eqx.field(static=True, default=False)
    is_direct: ClassVar[bool] = False

    def __call__(
        self, v: Vector, d: Vector, terms: Array | None = None
    ) -> tuple[Vector, Vector]:
        eps = jnp.finfo(vec.real_dtype(v)).eps
        scaled = vec.multiply(self.scaling, d)
        unit = vec.power_of_two(vec.max_abs([*v, *scaled]))

        def norm(u: Vector) -> Array:
            u = vec.divide(u, unit)
            return unit * jnp.sqrt(vec.dot(u, u))

        least = norm(scaled) + eps * norm(v)
        least = least if terms is None else least + terms / 2
        slack = (
            max(8, negligible(float(eps)) / (2 * float(eps))) if self.is_rough else 8
        )

        def rounding(x: Vector) -> Array:
            return 2 * eps * (norm(x) + least)

        def at(x: Vector, mu: Vector, passes: Array) -> _Refinement:
            violation = vec.multiply(self.scaling, vec.subtract(self.C(x), d))
            return _Refinement(x, mu, violation, norm(violation), passes)

        def unfinished(old: _Refinement) -> Array:
            return (old.size > slack * rounding(old.x)) & (
                old.passes < _MAX_REFINEMENTS
            )

        def refine(old: _Refinement) -> _Refinement:
            change = self._solve(old.violation, rounding(old.x))
            x = vec.subtract(old.x, self.adjoint(change))
            new = at(x, vec.add(old.mu, 1, change), old.passes + 1)
            passes = jnp.where(new.size < old.size / 2, new.passes, _MAX_REFINEMENTS)
            return vec.where(new.size < old.size, new, old)._replace(passes=passes)

        start = at(v, vec.zeros_like(d), jnp.int32(0))
        done = while_loop(unfinished, refine, start)
        # A NaN in C or d ends the loop at once, and must not be lost with it.
        return vec.scale(1 + 0 * done.size, done.x), done.mu

    def _solve(self, violation: Vector, goal: Array) -> Vector:
        def gram(mu: Vector) -> Vector:
            x = self.adjoint(vec.multiply(self.scaling, mu))
            return vec.multiply(self.scaling, self.C(x))

        if self.factor is None:
            # Redundant rows make this singular, so one pass stops short of rounding.
            least = 4 * negligible(jnp.finfo(goal.dtype).eps) * vec.norm(violation)
            goal = jnp.maximum(goal, least)
            return vec.multiply(self.scaling, roughly_solve(gram, violation, goal))
        return vec.multiply(self.scaling, [self.factor(violation[0])])


class OneRow(eqx.Module):
    """For a single real row, such as a budget, which needs no factorisation."""

    direction: Vector
    scaling: Vector
    is_direct: ClassVar[bool] = True

    @classmethod
    def of(cls, row: Vector, d: Vector) -> "OneRow":
        scale = _inverse(vec.norm(row := lax.stop_gradient(row)))
        return cls(vec.scale(scale, row), [scale + zero for zero in vec.zeros_like(d)])

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        excess = vec.dot(self.direction, v) - vec.dot(self.scaling, d)
        excess *= vec.dot(self.direction, self.direction) != 0
        return vec.add(v, -excess, self.direction), vec.scale(excess, self.scaling)


class Idempotent(eqx.Module):
    """For a C that is itself an orthogonal projection."""

    C: Operator
    scaling: Vector
    is_direct: ClassVar[bool] = True

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        mu = self.C(vec.subtract(v, d))
        return vec.subtract(v, mu), mu


class Adapted(eqx.Module):
    """Another solver, with the same rows, that takes its vectors in some other way."""

    solver: Nearest

    @property
    def scaling(self) -> Vector:
        return self.solver.scaling

    @property
    def is_direct(self) -> bool:
        return self.solver.is_direct


class OnPacked(Adapted):
    """A solver for a matrix, made to take the packed vectors of a space."""

    groups: Groups = eqx.field(static=True)

    def __call__(self, v: Vector, d: Vector) -> tuple[Vector, Vector]:
        def solve(solver: Nearest, v: Vector, d: Vector) -> tuple[Vector, Vector]:
            (x,), mu = solver([to_row(self.groups, v)], d)
            return from_row(self.groups, x, v), mu

        out = list(map(explicit_sharding, v)), replicated(v)
        return automatically(solve, out, self.solver, v, d)


def roughened(nearest: Nearest) -> Nearest:
    """The same solver, for the steps between two checks, which mend what it leaves."""
    if isinstance(nearest, OnPacked):
        return OnPacked(roughened(nearest.solver), nearest.groups)
    if isinstance(nearest, NormalEquations) and nearest.factor is not None:
        return dataclasses.replace(nearest, is_rough=True)
    return nearest


def shortest(nearest: Nearest, like: Vector, d: Vector, terms: Array) -> Vector:
    """The shortest x with C x = d, where d is a sum of `terms` of this scaled size.

    Their rounding may lie outside the range of C, and would lead CG astray.
    """
    if isinstance(nearest, NormalEquations):
        return nearest(vec.zeros_like(like), d, terms)[0]
    return nearest(vec.zeros_like(like), d)[0]


def is_small(matrix: Any) -> bool:
    """Whether a sparse matrix is best treated as a dense one."""
    return math.prod(matrix.shape) <= _SMALL


def for_matrix(C: Array | SparseOperator, weights: Array | None = None) -> Nearest:
    """The solver that suits C, with its columns multiplied by `weights`."""
    if not isinstance(C, SparseOperator) or is_small(C):
        return _orthogonal(C, weights)
    solver, unit_rows = _scale_rows(C, C.T, weights)
    factor = banded_cholesky(C, unit_rows)
    return NormalEquations(solver.C, solver.adjoint, solver.scaling, factor)


def for_function(C: Operator, v: Vector, d: Vector) -> Nearest:
    """The solver for a linear function from vectors like `v` to vectors like `d`."""
    staged, staged_adjoint = stage(C, v), stage(adjoint(C, v), d)
    return _probe_rows(*lax.stop_gradient((staged, staged_adjoint, v, d)))


@jax.jit
def _probe_rows(C: Operator, adjoint: Operator, v: Vector, d: Vector) -> Nearest:
    """Estimate the length of each row from products with random vectors."""

    def add_probe(index: int, total: Vector) -> Vector:
        image = C(vec.random_like(vec.private_key(index), v))
        return [
            t + jnp.abs(part) / _PROBES for t, part in zip(total, image, strict=True)
        ]

    zeros = [jnp.zeros_like(part.real) for part in d]
    lengths = lax.fori_loop(0, _PROBES, add_probe, zeros)
    return NormalEquations(C, adjoint, list(map(_inverse, lengths)), None)


@jax.jit
def _scale_rows(
    C: SparseOperator, transposed: SparseOperator, weights: Array | None
) -> tuple[NormalEquations, Array]:
    C, transposed = lax.stop_gradient((C, transposed))
    values, m = C.values, C.shape[0]
    if weights is not None:
        values = values * weights[C.columns]
        C, transposed = C.with_values(values), transposed.with_values(values)
    rough = _inverse(jax.ops.segment_max(jnp.abs(values), C.rows, m))
    squares = jax.ops.segment_sum(jnp.abs(values * rough[C.rows]) ** 2, C.rows, m)
    scaling = rough * _inverse(jnp.sqrt(squares))
    operators = _OnRow(C), _OnRow(transposed.conj())
    return NormalEquations(*operators, [scaling], None), values * scaling[C.rows]


class _OnRow(eqx.Module):
    matrix: SparseOperator

    def __call__(self, v: Vector) -> Vector:
        return [self.matrix @ v[0]]


@factorising
def _orthogonal(matrix: Array | SparseOperator, weights: Array | None) -> Orthogonal:
    C = matrix.todense() if isinstance(matrix, SparseOperator) else matrix
    C = C if weights is None else C * weights
    (m, n), cut = C.shape, negligible(jnp.finfo(C.dtype).eps) / 2
    scaling = _inverse(jax.vmap(lambda row: vec.norm([row]))(C))
    if m == 0 or n == 0:
        return Orthogonal(C.T, jnp.zeros((m, m), C.dtype), [scaling])
    Q, R = jnp.linalg.qr((scaling[:, None] * C).conj().T)

    def drop_dependent_rows() -> tuple[Array, Array]:
        U = _range_of(R, cut)
        dropped = ~jnp.any(U != 0, axis=0)
        # Least squares, so that redundant rows share a multiplier evenly.
        V, S = jnp.linalg.qr(matmul(R.conj().T, U))
        T = solve_triangular(S + jnp.diag(dropped), V.conj().T * ~dropped[:, None])
        return matmul(Q, U), T

    if m > n:
        Q, T = drop_dependent_rows()
    else:
        # Pivoting costs several times the rest, so it is done only where it is needed.
        T = solve_triangular(R, jnp.eye(m, dtype=R.dtype)).conj().T
        doubtful = ~(jnp.linalg.norm(T) * cut < 1)
        Q, T = lax.cond(anywhere(doubtful), drop_dependent_rows, lambda: (Q, T))
    return Orthogonal(Q, T * scaling, [scaling])


def _range_of(R: Array, cut: float) -> Array:
    """An orthonormal basis of the columns, then zeros, by pivoted Gram-Schmidt."""

    def take_longest(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        U, left = carry
        u = left[:, jnp.argmax(jnp.linalg.norm(left, axis=0))]
        u -= matmul(U, matmul(u, U.conj()))
        u = jnp.where(jnp.linalg.norm(u) <= cut, 0, u / jnp.linalg.norm(u))
        return U.at[:, k].set(u), left - jnp.outer(u, matmul(u.conj(), left))

    start = jnp.zeros_like(R[:, : len(R)]), R
    return lax.fori_loop(0, len(R), take_longest, start)[0]


def _inverse(lengths: Array) -> Array:
    return 1 / jnp.where(lengths <= 0, 1, lengths)
