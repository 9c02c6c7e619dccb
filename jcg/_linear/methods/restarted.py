"""CG that restarts under a preconditioner which remembers its directions."""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jcg._core.arguments import check_size
from jcg._core.recurrence import Operators
from jcg._core.results.solution import Solution
from jcg._core.room import check_room
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Conjugate
from jcg._core.vectors.vec import Operator, Vector
from jcg._linear.method import Method
from jcg._linear.methods.cg import Standard
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.subspaces.segments import Segment, Segmented


class _Latest(NamedTuple):
    """The latest directions, oldest first, and the same ready for the update."""

    directions: Conjugate
    basis: Conjugate
    theta: Array


class Restarted(Segmented):
    rank: int = eqx.field(static=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, _Latest]:
        blank = Conjugate(*2 * [blocks.zeros(self.rank, like)])
        return self, _Latest(blank, blank, jnp.ones((), vec.real_dtype(like)))

    def preconditioner(self, operators: Operators, learned: _Latest) -> Operator:
        return lambda r: learned.basis.update(
            operators.M, r, learned.theta, operators.axis
        )

    def thick_restart(self, operators: Operators, state: Segment) -> Segment:
        pairs = zip(state.learned.directions, state.directions, strict=True)
        latest = jnp.arange(self.rank) + state.filled
        D, AD = ([part[latest] for part in blocks.join(*pair)] for pair in pairs)
        # Updating by one direction after another is the block update while they are
        # conjugate, and stays sound when they are not. Its compact form needs only
        # this triangle (Byrd, Nocedal and Schnabel, Math. Programming 63, 1994).
        G = blocks.gram(D, AD, operators.axis)
        identity = jnp.eye(self.rank, dtype=G.dtype)
        inverse = solve_triangular(G, identity, unit_diagonal=True)
        basis = Conjugate(blocks.combine(inverse.conj().T, D), AD)
        theta = jnp.where(state.filled > 0, state.quotient, state.learned.theta)
        return self.new_segment(
            state.cg.restarted(), _Latest(Conjugate(D, AD), basis, theta)
        )

    def for_derivatives(self, notes: None) -> Method:
        return Standard()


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

    Examples:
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
    method = Restarted(min(period, most), kept := min(rank, most))
    check_room("period", period, request.b, vectors=2 * method.period)
    check_room("rank", rank, request.b, vectors=5 * kept, numbers=3 * kept**2)
    return request.solution(Solution, *request.solve(method))
