"""CG that knows some directions before it begins, and CG that looks for better ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core import recurrence
from jcg._core.batching.members import anywhere
from jcg._core.recurrence import Control, Move, Operators, State
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block, Conjugate
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._linear.method import Iterate, Method, Restart
from jcg._linear.methods.cg import Standard
from jcg._linear.subspaces.gram_schmidt import conjugated, extended, orthonormalise
from jcg._linear.subspaces.ritz import compress
from jcg._linear.subspaces.segments import Segment, Segmented

# An eigenvalue below this many eps of the mean one cannot be told from zero.
_ROUNDING = 100
# A segment is short if it takes one in this many of its steps.
_FEW = 4


class Remembered(NamedTuple):
    """A `Memory` on packed vectors."""

    directions: Block
    solutions: Block


class _Known(NamedTuple):
    """Conjugate directions that a solve has from the start.

    Attributes:
        basis: Nearly eigenvectors of MA, whose eigenvalues are moved to `theta`.
        answers: Further directions, for the first guess alone. In the preconditioner
            they would break up clusters of eigenvalues.
    """

    basis: Conjugate
    theta: Array
    answers: Block

    def best_guess(self, r: Vector, axis: Axis) -> Vector:
        """The solution of A x = r that is best in the span of all the directions."""
        along_basis = blocks.project(self.basis.W, r, axis)
        return vec.add(along_basis, 1, blocks.project(self.answers, r, axis))

    def preconditioner(self, operators: Operators) -> Operator:
        return lambda r: self.basis.update(operators.M, r, self.theta, operators.axis)


class _Probe(NamedTuple):
    """M r for a random r, scaled to `p`. Then p'Ap / `weight` is a mean eigenvalue."""

    p: Vector
    weight: Array

    @classmethod
    def of(cls, M: Operator | None, like: Vector, axis: Axis) -> "_Probe":
        r = vec.random_like(vec.private_key(), like)
        p, unit = vec.normalise(r if M is None else M(r), axis)
        return cls(p, vec.dot(r, p, axis) / unit)

    def mean_eigenvalue(self, pAp: Array, basis: Conjugate, axis: Axis) -> Array:
        """That of MA away from the basis W: (p'Ap - ‖W'Ap‖²) / `weight`."""
        left = pAp - jnp.sum(jnp.abs(blocks.inner(basis.AW, self.p, axis)) ** 2)
        theta = jnp.maximum(left, _ROUNDING * jnp.finfo(left.dtype).eps * pAp)
        theta /= self.weight
        return jnp.where((theta > 0) & jnp.isfinite(theta), theta, 1)


class Recycling(Segmented):
    """Start from what is remembered, deflate it, and learn something better.

    Its notes are what a derivative solve may know, and the next memory.

    Attributes:
        known, probe, pAp: What `prepare` makes of the memory for this A.
    """

    memory: Remembered
    known: Any = None
    probe: Any = None
    pAp: Any = None

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Conjugate]:
        (A, M, axis, _), rank = operators, len(self.memory.directions[0])
        old = Remembered(*(_tidy(block, axis) for block in self.memory))
        probe = _Probe.of(M, like, axis)
        # Products with an earlier A do harm, so all are made anew, in one block.
        W = blocks.join(*old, blocks.single(probe.p))
        AW = blocks.each(A, W)
        G = blocks.gram(W, AW, axis)
        C, pAp = blocks.orthonormaliser(G), G[-1, -1].real
        rows = Conjugate(W, AW).times(C[:, :-1])
        rows = _without_null_vectors(
            operators, rows, pAp / probe.weight, is_fresh=False
        )
        basis = jax.tree.map(lambda part: part[:rank], rows)
        answers = [part[rank:] for part in rows.W]
        known = _Known(basis, probe.mean_eigenvalue(pAp, basis, axis), answers)
        return Recycling(self.period, old, known, probe, pAp), basis

    def guess(self, operators: Operators, r: Vector) -> Vector:
        return self.known.best_guess(r, operators.axis)

    def preconditioner(self, operators: Operators, learned: Conjugate) -> Operator:
        return self.known.preconditioner(operators)

    def thick_restart(self, operators: Operators, state: Segment) -> Segment:
        cg, directions, filled, _, learned = state
        M, axis = operators.M, operators.axis
        # A few steps teach little, and they show that a full memory serves as it is.
        is_full = jax.vmap(lambda w: vec.max_abs(w, axis) > 0)(learned.W).all()
        learns = ~is_full | (filled > self.period // _FEW)

        def improved() -> Conjugate:
            ritz = compress(learned, directions, filled, M, axis)
            return vec.where(learns, ritz, learned)

        return self.new_segment(
            cg, lax.cond(anywhere(learns), improved, lambda: learned)
        )

    def finish(
        self, operators: Operators, kept: Conjugate, x: Vector, is_sound: Array
    ) -> tuple[_Known, Remembered]:
        axis, old, mean = operators.axis, self.memory, self.pAp / self.probe.weight
        kept = _without_null_vectors(operators, kept, mean, is_fresh=True)
        answer = _beyond(operators, kept, x)
        answer = _without_null_vectors(operators, answer, mean, is_fresh=True)
        new = Remembered(_tidy(kept.W, axis), _push(x, old.solutions, axis))
        theta = self.probe.mean_eigenvalue(self.pAp, kept, axis)
        known = _Known(kept, theta, answer.W)
        is_sound &= jnp.isfinite(vec.max_abs([*kept.W, *kept.AW, *x], axis))
        nothing = jax.tree.map(jnp.zeros_like, known)
        return vec.where(is_sound, (known, new), (nothing, old))

    def for_derivatives(self, notes: tuple[_Known, Remembered] | None) -> Method:
        return Standard() if notes is None else _Deflated(notes[0])


class _Deflated(Method):
    """CG from the best guess among known directions, which M then remembers."""

    known: _Known

    def guess(self, operators: Operators, r: Vector) -> Vector:
        return self.known.best_guess(r, operators.axis)

    def start(self, operators: Operators, restart: Restart) -> State:
        return recurrence.start(restart.r, restart.rr)

    def step(
        self, operators: Operators, state: State, control: Control
    ) -> tuple[State, Move]:
        M = self.known.preconditioner(operators)
        return recurrence.step(operators._replace(M=M), state, control)

    def read(self, state: State) -> Iterate:
        return Iterate(state.x, state.rr, state.r)


def _beyond(operators: Operators, basis: Conjugate, x: Vector) -> Conjugate:
    """What x adds to a basis. For a loss b'x it is all that the adjoint lacks."""
    axis = operators.axis
    d, independent = conjugated(basis, vec.normalise(x, axis)[0], axis)
    Ad, blank = operators.A(d), blocks.zeros(1, d)
    curvature = vec.dot(d, Ad, axis)
    keep = independent & (curvature > 0)
    return extended(Conjugate(blank, blank), jnp.int32(0), d, Ad, curvature, keep)


def _without_null_vectors(
    operators: Operators, basis: Conjugate, mean: Array, *, is_fresh: bool
) -> Conjugate:
    """Zeros in place of the directions w that lie mostly in the null space of A.

    With z = MAw, both θ = z'Aw and ρ = ‖z‖² / (θ ‖w‖²) are the eigenvalue, if w is an
    eigenvector of MA. A null part lowers ρ alone, and deflation multiplies rounding by
    θ / ρ. So w goes if ρ is lost beside the `mean` eigenvalue, or if it `is_fresh` from
    this A and that factor is large. A change in A raises θ too, and does no harm.
    """
    (_, M, axis, _), eps = operators, jnp.finfo(mean.dtype).eps

    def screen(w: Vector, Aw: Vector) -> Conjugate:
        z = Aw if M is None else M(Aw)
        theta, gain = vec.dot(z, Aw, axis), vec.norm(z, axis) / vec.norm(w, axis)
        rho = gain * (gain / theta)
        is_null = (rho < _ROUNDING * eps * mean) | (is_fresh & (rho < eps**0.5 * theta))
        return Conjugate(*(vec.where(is_null, vec.zeros_like(v), v) for v in (w, Aw)))

    return jax.vmap(screen)(*basis)


def _tidy(W: Block, axis: Axis) -> Block:
    """Rows of size 1, and zeros in place of those that are not finite."""

    def tidy(w: Vector) -> Vector:
        finite = jnp.isfinite(vec.max_abs(w, axis))
        return vec.where(finite, vec.normalise(w, axis)[0], vec.zeros_like(w))

    return jax.vmap(tidy)(W)


def _push(x: Vector, solutions: Block, axis: Axis) -> Block:
    """Orthonormal rows, of which the first j span x and the j - 1 answers before it.

    The answers themselves are so alike that their Gram matrix would be singular.
    """
    rows = blocks.join(blocks.single(x), [part[:-1] for part in solutions])
    return orthonormalise(None, rows, axis).W
