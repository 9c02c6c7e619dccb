"""CG that carries what it learns from one system to the next."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core import blocks, tree
from jcg._core.blocks import Block, Conjugate
from jcg._core.derivatives import Unrolled
from jcg._core.failure import Outcome
from jcg._core.placement import vary, varying_axes
from jcg._core.solution import Solution
from jcg._core.space import Space
from jcg._core.staging import Staged
from jcg._core.status import Status
from jcg._core.stopping import Stopping, check_size
from jcg._core.tree import Axis, Vector, matmul
from jcg._linear import step as recurrence
from jcg._linear.cycles import ConjugateGradients
from jcg._linear.frontend import Options, Request, shows_options
from jcg._linear.segments import Notes, Segmented
from jcg._linear.step import Move, State

# Shorter segments say too little about the spectrum.
_MIN_PERIOD = 24
_SETTLED = 0.02
_NEVER = np.float32(-np.inf)


class Memory(eqx.Module):
    """What `recycled_cg` carries from solve to solve, like the state of an optimiser.

    Its shapes and dtypes never change, and it has no derivative. Any contents are
    safe: it affects only the number of steps.

    Attributes:
        directions: A pytree like the arrays of b, with a leading axis of length `rank`.
            Unused rows are zero.
    """

    directions: Any

    @classmethod
    def empty(cls, like: Any, rank: int) -> "Memory":
        """Room for `rank` directions shaped like the right-hand side `like`."""
        space = Space.of(like, "like").without_passengers()
        zeros = blocks.zeros(check_size(rank, "rank"), space.pack(like, "like"))
        return cls(jax.vmap(space.unpack)(zeros))

    @property
    def rank(self) -> int:
        return len(jax.tree.leaves(self.directions)[0])


class RecycledSolution(Solution):
    """The `Solution` of `recycled_cg`.

    Attributes:
        memory: The `Memory` to give to the next solve.
    """

    memory: Memory


class Deflated(ConjugateGradients):
    """CG under a preconditioner that remembers a fixed basis."""

    basis: Conjugate

    def first_notes(self, like: Vector) -> Array:
        return _typical_eigenvalue(self, self.basis, like)

    def step(self, state: State, notes: Array) -> tuple[State, Move, Array]:
        def M(r: Vector) -> Vector:
            return self.basis.update(self.M, r, notes, self.settings.axis)

        return *recurrence.step(self.A, M, state, self.settings.axis), notes


class _Learned(NamedTuple):
    """The preconditioner of this solve, which is fixed, and the basis for the next."""

    basis: Conjugate
    level: Array
    ritz: Conjugate


class Recycling(Segmented):
    """`Deflated` by the remembered directions, while looking for better ones."""

    directions: Block

    def first_notes(self, like: Vector) -> Notes:
        basis = self._refresh()
        level = _typical_eigenvalue(self, basis, like)
        return self.notes_with(_Learned(basis, level, basis), like)

    def last_notes(self, notes: Notes) -> Conjugate:
        return notes.learned.ritz

    def precondition(self, learned: _Learned, r: Vector) -> Vector:
        return learned.basis.update(self.M, r, learned.level, self.settings.axis)

    def fold(self, state: State, notes: Notes) -> tuple[State, _Learned]:
        ritz = _compress(notes.learned.ritz, notes, self.M, self.settings.axis)
        return state, notes.learned._replace(ritz=ritz)

    def solve(
        self, b: Vector, x0: Vector | None, stopping: Stopping
    ) -> tuple[Vector, Outcome]:
        x, outcome = super().solve(b, x0, stopping)
        ritz, axis = outcome.extras.notes, self.settings.axis
        finite = jnp.isfinite(tree.max_abs(ritz.W + ritz.AW, axis))
        sound = finite & (outcome.status <= Status.STAGNATED)
        ritz = tree.where(sound, ritz, jax.tree.map(jnp.zeros_like, ritz))
        memory = tree.where(sound, _tidy(ritz.W, axis), _tidy(self.directions, axis))
        return x, outcome._replace(extras=outcome.extras._replace(notes=(ritz, memory)))

    def for_derivatives(self, outcome: Outcome | None) -> ConjugateGradients:
        if outcome is None:
            return self.plain()
        return Deflated(self.A, self.M, self.settings.plain(), outcome.extras.notes[0])

    def _refresh(self) -> Conjugate:
        """Make the remembered directions conjugate for today's A. Old products harm."""
        W = _tidy(self.directions, self.settings.axis)
        AW = blocks.each(self.A, W)
        G = blocks.gram(W, AW, self.settings.axis)
        return Conjugate(W, AW).times(blocks.orthonormaliser(G))


def _tidy(W: Block, axis: Axis) -> Block:
    """Rows of size 1, and zeros in place of those that are not finite."""

    def tidy(w: Vector) -> Vector:
        finite = jnp.isfinite(tree.max_abs(w, axis))
        return tree.where(finite, tree.normalise(w, axis)[0], tree.zeros_like(w))

    return jax.vmap(tidy)(W)


def _typical_eigenvalue(
    method: ConjugateGradients, basis: Conjugate, like: Vector
) -> Array:
    """A Rayleigh quotient of MA away from the basis: a place for its eigenvalues."""
    axis, r = method.settings.axis, tree.random_like(jax.random.key(0), like)
    z = basis.update(method.M, r, 0.0, axis)
    level = tree.dot(z, method.A(z), axis) / tree.dot(r, z, axis)
    # If the basis spans everything, nothing is away from it and any level will do.
    everything = r if method.M is None else method.M(r)
    share = tree.dot(r, z, axis) / tree.dot(r, everything, axis)
    whole = share < jnp.finfo(level.dtype).eps ** 0.5
    return jnp.where(~whole & (level > 0) & jnp.isfinite(level), level, 1)


def _compress(kept: Conjugate, notes: Notes, M: Staged | None, axis: Axis) -> Conjugate:
    """The most useful harmonic Ritz vectors of MA among the kept and new directions."""
    rank = len(kept.W[0])
    V, AV = map(blocks.join, kept, notes.segment)
    G = blocks.gram(V, AV, axis)
    F = blocks.gram(AV, AV if M is None else blocks.each(M, AV), axis)
    # A Ritz value has settled if the last quarter of the segment hardly moved it.
    ends = rank + jnp.stack([notes.filled, 3 * notes.filled // 4])
    used = jnp.arange(len(G)) < ends[:, None]
    (values, earlier), (Y, _) = lax.map(lambda u: _ritz(F, G * u * u[:, None]), used)
    chosen = _choose(values, values - earlier <= _SETTLED * values, rank)
    return Conjugate(V, AV).times(Y[:, chosen])


def _ritz(F: Array, G: Array) -> tuple[Array, Array]:
    """Solve F y = θ G y, in descending order. Useless combinations get θ = -∞."""
    C = blocks.orthonormaliser(G)
    F, useless = matmul(C.conj().T, matmul(F, C)), ~jnp.any(C != 0, axis=0)
    (F,), unit = tree.normalise([F])
    values, vectors = jnp.linalg.eigh(F - jnp.diag(useless))
    values = jnp.where(values < -0.5, _NEVER, unit * values)
    return values[::-1], matmul(C, vectors[:, ::-1])


def _choose(values: Array, settled: Array, rank: int) -> Array:
    """Which `rank` Ritz values to keep.

    Large outlying eigenvalues are found quickly and small ones slowly, so only the top
    end can be judged. Values are taken from it while they have settled, and lower the
    top of the spectrum by more than a slot is worth. The other slots go to the bottom.
    """
    count, slots, taken = (
        jnp.sum(values > -jnp.inf),
        jnp.arange(rank),
        jnp.arange(rank + 1),
    )
    allowed = (taken <= jnp.sum(jnp.cumprod(settled))) & (taken < count)
    top = values[: rank + 1].clip(min=values[0] * jnp.finfo(values.dtype).eps)
    high = jnp.argmax(
        jnp.where(allowed, -jnp.log(top) - taken.astype(top.dtype) / (2 * rank), _NEVER)
    )
    return jnp.where(slots < high, slots, slots + jnp.maximum(count - rank, 0))


def _stored_like(new: Array, old: Array) -> Array:
    if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
        raise TypeError(
            "memory is real, but the system is complex. Make it with Memory.empty from "
            "a complex vector."
        )
    return new.astype(old.dtype)


@shows_options
def recycled_cg(
    A: Any, b: Any, memory: Memory, x0: Any = None, **options: Unpack[Options]
) -> RecycledSolution:
    """Solve one of a sequence of related systems, in fewer steps than `cg`.

    `memory` holds approximate eigenvectors of M A from whichever end of the spectrum
    slows CG down. They are deflated in this solve, improved by it, and then used by its
    derivative solves. A may change in any way between solves. After a breakdown or a
    NaN the memory comes back as it went in.

    A solve costs one product of A with `rank` vectors at once. A step costs that of
    `cg`, one more product with M, and about 30·rank operations for each unknown, so
    time is saved where A is dear. The stopping rule, the statuses and the other
    arguments are those of `cg`, except that `Unrolled()` is refused.

    Args:
        memory: `Memory.empty(b, rank)` at first, then the `memory` of the last
            solution.

    Example:
        >>> import jax.numpy as jnp, jcg
        >>> b, outliers = jnp.ones(100), jnp.array([100.0, 200, 300, 400])
        >>> A = jnp.diag(jnp.linspace(1, 2, 100).at[:4].set(outliers))
        >>> first = jcg.recycled_cg(A, b, jcg.Memory.empty(b, 8))
        >>> second = jcg.recycled_cg(1.1 * A, jnp.arange(100.0), first.memory)
        >>> print(second.converged, second.steps < first.steps / 2)
        True True

    Reference:
        Saad, Yeung, Erhel and Guyomarc'h, A deflated version of the conjugate gradient
        algorithm, SIAM J. Sci. Comput. 21 (2000), 1909-1926.
    """
    if not isinstance(memory, Memory):
        raise TypeError(
            f"memory must be a jcg.Memory; got {type(memory).__name__}. Start with "
            "jcg.Memory.empty(b, rank)."
        )
    if isinstance(options.get("derivative"), Unrolled):
        raise ValueError(
            "recycled_cg does not take derivative=jcg.Unrolled(): its steps are not a "
            "smooth function of A. Use jcg.Implicit(), or jcg.cg."
        )
    request = Request.of("jcg.recycled_cg", A, b, x0, options, others=memory)
    space, stored = (
        request.space.without_passengers(),
        lax.stop_gradient(memory.directions),
    )
    directions = jax.vmap(lambda w: space.pack(w, "Each direction of memory"))(stored)
    directions = vary(directions, varying_axes(request.b))
    period = max(memory.rank, _MIN_PERIOD)
    x, outcome = request.solve(Recycling(*request.method_fields, period, directions))
    learned = jax.vmap(space.unpack)(outcome.extras.notes[1])
    learned = jax.tree.map(_stored_like, learned, stored)
    return RecycledSolution(*request.fields(x, outcome), Memory(learned))
