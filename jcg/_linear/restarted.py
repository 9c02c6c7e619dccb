"""CG that restarts under a preconditioner which remembers its directions."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jcg._core import blocks, tree
from jcg._core.blocks import Conjugate
from jcg._core.failure import Outcome
from jcg._core.operators import Operator
from jcg._core.solution import Solution
from jcg._core.stopping import check_size
from jcg._core.tree import Vector
from jcg._linear.frontend import Options, Request
from jcg._linear.method import ConjugateGradients
from jcg._linear.options import shares_options
from jcg._linear.segments import Notes, Segmented
from jcg._linear.step import State


class _Remembered(NamedTuple):
    """The latest directions, oldest first, and the same ready for the update."""

    directions: Conjugate
    basis: Conjugate
    level: Array


class Restarted(Segmented):
    rank: int = eqx.field(static=True)

    def first_notes(self, like: Vector) -> Notes:
        blank = Conjugate(*2 * [blocks.zeros(self.rank, like)])
        one = jnp.ones((), tree.real_dtype(like))
        return self.notes_with(_Remembered(blank, blank, one), like)

    def preconditioner(self, learned: _Remembered) -> Operator:
        axis = self.settings.axis
        return lambda r: learned.basis.update(self.M, r, learned.level, axis)

    def fold(self, state: State, notes: Notes) -> tuple[State, _Remembered]:
        pairs = zip(notes.learned.directions, notes.segment, strict=True)
        latest = jnp.arange(self.rank) + notes.filled
        D, AD = ([part[latest] for part in blocks.join(*pair)] for pair in pairs)
        # Updating by one direction after another is the block update while they are
        # conjugate, and stays sound when they are not. Its compact form needs only
        # this triangle (Byrd, Nocedal and Schnabel, Math. Programming 63, 1994).
        G = blocks.gram(D, AD, self.settings.axis)
        identity = jnp.eye(self.rank, dtype=G.dtype)
        inverse = solve_triangular(G, identity, unit_diagonal=True)
        basis = Conjugate(blocks.combine(inverse.conj().T, D), AD)
        level = jnp.where(notes.filled > 0, notes.quotient, notes.learned.level)
        restarted = state._replace(rho=jnp.full_like(state.rho, jnp.inf))
        return restarted, _Remembered(Conjugate(D, AD), basis, level)

    def for_derivatives(self, outcome: Outcome | None) -> ConjugateGradients:
        return self.plain()


@shares_options
def restarted_cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    period: int,
    rank: int,
    **options: Unpack[Options],
) -> Solution:
    """Solve A x = b by CG that restarts, and remembers its earlier directions.

    Every `period` steps the directions so far are folded into M by the block BFGS
    update, and the recurrence starts again. While all are remembered the iterates are
    those of CG in exact arithmetic, and rounding cannot undo their conjugacy: the solve
    ends in about n steps even where `cg` needs many times that. Once directions are
    forgotten it can be much slower than `cg`.

    A step costs that of `cg` and four passes over `rank` vectors. Several times `rank`
    + `period` vectors are stored. Derivative solves use plain CG. The stopping rule,
    the statuses and the other arguments are those of `cg`.

    Args:
        period: The number of steps between restarts.
        rank: The number of directions to remember. The most recent are kept.

    Example:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.diag(jnp.geomspace(1, 1e4, 30))
        >>> solution = jcg.restarted_cg(A, jnp.ones(30), period=5, rank=30)
        >>> print(solution.converged, solution.steps <= 32)
        True True

    Reference:
        Gratton, Sartenaer and Tshimanga, On a class of limited memory preconditioners
        for large scale linear systems with multiple right-hand sides, SIAM J. Optim.
        21 (2011), 912-935.
    """
    period, rank = check_size(period, "period"), check_size(rank, "rank")
    stored = 14 + 20 * rank // period
    request = Request.of("jcg.restarted_cg", A, b, x0, options, stored=stored)
    # Twice n leaves room for the steps that rounding adds.
    most = 2 * max(request.space.size, 1)
    method = Restarted(*request.method_fields, min(period, most), min(rank, most))
    return request.solution(Solution, *request.solve(method))
