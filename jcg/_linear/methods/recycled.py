"""CG that carries what it learns from one system to the next."""

from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.differentiation.modes import refuse_unrolled
from jcg._core.results.solution import Solution
from jcg._core.room import check_room
from jcg._core.tracing.placement import vary, varying_axes
from jcg._core.vectors import blocks
from jcg._core.vectors.space import Space
from jcg._linear.methods.deflation import Recycling, Remembered
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request

# Enough to extrapolate a smooth sequence of answers to third order. More gain little.
_SOLUTIONS = 4
# Shorter segments say too little about the spectrum.
_MIN_PERIOD = 24


class Memory(eqx.Module):
    """What `recycled_cg` carries from solve to solve, like the state of an optimiser.

    Its shapes and dtypes never change, and it has no derivative. Any contents are
    safe: it affects only the number of steps.

    Attributes:
        directions: A pytree like the arrays of b, with a leading axis of length `rank`.
            Unused rows are zero.
        solutions: The same with a leading axis of length 4. It spans the last answers.
    """

    directions: Any
    solutions: Any

    @classmethod
    def empty(cls, like: Any, rank: int) -> "Memory":
        """Room for `rank` directions shaped like the right-hand side `like`."""
        space = Space.of(like, "like").without_passengers()
        vector, unpack = space.pack(like, "like"), jax.vmap(space.unpack)
        counts = check_size(rank, "rank"), _SOLUTIONS
        check_room("rank", counts[0], vector, vectors=sum(counts))
        return cls(*(unpack(blocks.zeros(count, vector)) for count in counts))

    @property
    def rank(self) -> int:
        return len(jax.tree.leaves(self.directions)[0])


class RecycledSolution(Solution):
    """The `Solution` of `recycled_cg`.

    Attributes:
        memory: The `Memory` to give to the next solve.
    """

    memory: Memory


def _stored_like(new: Array, old: Array) -> Array:
    if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
        raise TypeError(
            "memory is real, but the system is complex. Make it with Memory.empty from "
            "a complex vector."
        )
    return new.astype(old.dtype)


@shares_options
def recycled_cg(
    A: Any, b: Any, memory: Memory, x0: Any = None, **options: Unpack[Options]
) -> RecycledSolution:
    """Solve one of a sequence of related systems, in fewer steps than `cg`.

    `memory` holds approximate eigenvectors of M A from whichever end of the spectrum
    slows CG down. They are deflated in this solve, improved by it, and then used by its
    derivative solves. It also holds the last few answers, and the solve starts from the
    best combination of all these, added to `x0`. A and b may change in any way between
    solves. After a breakdown or a NaN the memory comes back as it went in.

    A solve costs one product of A with `rank` + 5 vectors at once, two such products of
    M, and up to two single ones of A more than `cg`. A step costs that of `cg`, one
    more product with M, and 30 to 70 times `rank` operations for each unknown, so time
    is saved where A is dear. The stopping rule, the statuses and the other arguments
    are those of `cg`, except that `Unrolled()` is refused.

    Args:
        memory: `Memory.empty(b, rank)` at first, then the `memory` of the last
            solution.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> b, outliers = jnp.ones(100), jnp.array([100.0, 200, 300, 400])
        >>> A = jnp.diag(jnp.linspace(1, 2, 100).at[:4].set(outliers))
        >>> first = jcg.recycled_cg(A, b, jcg.Memory.empty(b, 8))
        >>> second = jcg.recycled_cg(1.1 * A, jnp.arange(100.0), first.memory)
        >>> print(second.converged, second.steps < first.steps / 2)
        True True

    References:
        Saad, Yeung, Erhel and Guyomarc'h, A deflated version of the conjugate gradient
        algorithm, SIAM J. Sci. Comput. 21 (2000), 1909-1926. Fischer, Projection
        techniques for iterative solution of Ax = b with successive right-hand sides,
        Comput. Methods Appl. Mech. Engrg. 163 (1998), 193-204.
    """
    if not isinstance(memory, Memory):
        raise TypeError(
            f"memory must be a jcg.Memory; got {type(memory).__name__}. Start with "
            "jcg.Memory.empty(b, rank)."
        )
    refuse_unrolled(options["derivative"], "recycled_cg", "its steps are not smooth")
    request = Request.of("jcg.recycled_cg", A, b, x0, options, others=memory)
    space, memory = request.space.without_passengers(), lax.stop_gradient(memory)
    rank = memory.rank
    check_room("memory.rank", rank, request.b, vectors=6 * rank, numbers=6 * rank**2)
    pack = jax.vmap(lambda w: space.pack(w, "Each direction of memory"))
    remembered = Remembered(pack(memory.directions), pack(memory.solutions))
    remembered = vary(remembered, varying_axes(request.b))
    period = max(rank // 4, _MIN_PERIOD)
    x, outcome = request.solve(Recycling(period, remembered))
    learned = Memory(*map(jax.vmap(space.unpack), outcome.extras.notes[1]))
    learned = jax.tree.map(_stored_like, learned, memory)
    return request.solution(RecycledSolution, x, outcome, learned)
