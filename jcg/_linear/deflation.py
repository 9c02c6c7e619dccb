"""CG that knows some directions before it begins, and CG that looks for better ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core import blocks, tree
from jcg._core.blocks import Block, Conjugate
from jcg._core.failure import Outcome
from jcg._core.operators import Operator
from jcg._core.status import Status
from jcg._core.stopping import Stopping
from jcg._core.tree import Axis, Vector
from jcg._linear import step as recurrence
from jcg._linear.gram_schmidt import conjugated, extended, orthonormalise
from jcg._linear.method import ConjugateGradients
from jcg._linear.ritz import compress
from jcg._linear.segments import Notes, Segmented
from jcg._linear.step import Move, State

# Shorter segments say too little about the spectrum.
_MIN_PERIOD = 24


class Remembered(NamedTuple):
    """A `Memory` on packed vectors."""

    directions: Block
    solutions: Block


class _Known(NamedTuple):
    """Conjugate directions that a solve has from the start.

    Attributes:
        basis: Nearly eigenvectors of MA, whose eigenvalues are moved to `level`.
        answers: Further directions, for the first guess alone. In the preconditioner
            they would break up clusters of eigenvalues.
    """

    basis: Conjugate
    level: Array
    answers: Block

    def best_guess(self, r: Vector, axis: Axis) -> Vector:
        """The solution of A x = r that is best in the span of all the directions."""
        along_basis = blocks.project(self.basis.W, r, axis)
        return tree.add(along_basis, 1, blocks.project(self.answers, r, axis))

    def preconditioner(self, M: Operator | None, axis: Axis) -> Operator:
        return lambda r: self.basis.update(M, r, self.level, axis)


class _Probe(NamedTuple):
    """M r for a random r, scaled to `p`. Then p'Ap / `weight` is a mean eigenvalue."""

    p: Vector
    weight: Array

    @classmethod
    def of(cls, M: Operator | None, like: Vector, axis: Axis) -> "_Probe":
        r = tree.random_like(jax.random.key(0), like)
        p, unit = tree.normalise(r if M is None else M(r), axis)
        return cls(p, tree.dot(r, p, axis) / unit)

    def level(self, pAp: Array, basis: Conjugate, axis: Axis) -> Array:
        """The mean eigenvalue of MA away from the basis: a place for those in it."""
        left = pAp - jnp.sum(jnp.abs(blocks.inner(basis.AW, self.p, axis)) ** 2)
        level = jnp.maximum(left, 100 * jnp.finfo(left.dtype).eps * pAp) / self.weight
        return jnp.where((level > 0) & jnp.isfinite(level), level, 1)


class Recycling(ConjugateGradients):
    """Start from what is remembered, deflate it, and learn something better.

    Its last notes are what a derivative solve may know, and the next memory.
    """

    memory: Remembered

    def solve(
        self, b: Vector, x0: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        axis, rank = self.settings.axis, len(self.memory.directions[0])
        old = Remembered(*(_tidy(block, axis) for block in self.memory))
        probe = _Probe.of(self.M, b, axis)
        # Products with an earlier A do harm, so all are made anew, in one block.
        W = blocks.join(*old, blocks.single(probe.p))
        AW = blocks.each(self.A, W)
        G = blocks.gram(W, AW, axis)
        C, pAp = blocks.orthonormaliser(G), G[-1, -1].real
        basis = Conjugate(W, AW).times(C[:, :rank])
        answers = blocks.combine(C[:, rank:-1], W)
        known = _Known(basis, probe.level(pAp, basis, axis), answers)

        period = max(rank // 4, _MIN_PERIOD)
        learning = _Learning(self.A, self.M, self.settings, period, known)
        x, outcome = learning.solve(b, x0, stopping)

        ritz = outcome.extras.notes
        new = Remembered(_tidy(ritz.W, axis), _push(x, old.solutions, axis))
        known = _Known(ritz, probe.level(pAp, ritz, axis), self._beyond(ritz, x))
        finite = jnp.isfinite(tree.max_abs(ritz.W + ritz.AW + x, axis))
        # Steps that strayed ran along a null space, which must not be remembered.
        strayed = outcome.extras.signs.strayed | outcome.extras.signs.diverged
        sound = finite & (outcome.status <= Status.STAGNATED) & ~strayed
        nothing = jax.tree.map(jnp.zeros_like, known)
        notes = tree.where(sound, (known, new), (nothing, old))
        return x, outcome._replace(extras=outcome.extras._replace(notes=notes))

    def for_derivatives(self, outcome: Outcome | None) -> ConjugateGradients:
        if outcome is None:
            return self.plain()
        return _Deflated(self.A, self.M, self.settings.plain(), outcome.extras.notes[0])

    def _beyond(self, basis: Conjugate, x: Vector) -> Block:
        """What x adds to a basis. For a loss b'x it is all that the adjoint lacks."""
        axis = self.settings.axis
        d, independent = conjugated(basis, tree.normalise(x, axis)[0], axis)
        Ad, blank = self.A(d), blocks.zeros(1, d)
        curvature = tree.dot(d, Ad, axis)
        keep = independent & (curvature > 0)
        return extended(Conjugate(blank, blank), jnp.int32(0), d, Ad, curvature, keep).W


class _Deflated(ConjugateGradients):
    """CG from the best guess among known directions, which M then remembers."""

    known: _Known

    def head_start(self, r: Vector) -> Vector:
        return self.known.best_guess(r, self.settings.axis)

    def step(self, state: State, notes: None) -> tuple[State, Move, None]:
        M = self.known.preconditioner(self.M, self.settings.axis)
        return *recurrence.step(self.A, M, state, self.settings.axis), notes


class _Learning(Segmented):
    """The steps of `_Deflated`, whose directions improve a copy of the basis."""

    known: _Known

    def head_start(self, r: Vector) -> Vector:
        return self.known.best_guess(r, self.settings.axis)

    def first_notes(self, like: Vector) -> Notes:
        return self.notes_with(self.known.basis, like)

    def last_notes(self, notes: Notes) -> Conjugate:
        return notes.learned

    def preconditioner(self, learned: Conjugate) -> Operator:
        return self.known.preconditioner(self.M, self.settings.axis)

    def fold(self, state: State, notes: Notes) -> tuple[State, Conjugate]:
        axis = self.settings.axis
        return state, compress(notes.learned, notes.segment, notes.filled, self.M, axis)


def _tidy(W: Block, axis: Axis) -> Block:
    """Rows of size 1, and zeros in place of those that are not finite."""

    def tidy(w: Vector) -> Vector:
        finite = jnp.isfinite(tree.max_abs(w, axis))
        return tree.where(finite, tree.normalise(w, axis)[0], tree.zeros_like(w))

    return jax.vmap(tidy)(W)


def _push(x: Vector, solutions: Block, axis: Axis) -> Block:
    """Orthonormal rows, of which the first j span x and the j - 1 answers before it.

    The answers themselves are so alike that their Gram matrix would be singular.
    """
    rows = blocks.join(blocks.single(x), [part[:-1] for part in solutions])
    return orthonormalise(None, rows, axis).W
