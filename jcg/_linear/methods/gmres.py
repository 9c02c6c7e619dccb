"""Restarted, flexible GMRES (Saad and Schultz, 1986; Saad, 1993).

Arnoldi's process gives A Z = V H, where V is orthonormal and starts with r / β, and
Z = M V. Then x = Z y has the least residual for y = β H⁺ e₁.

Each new column of H calls for one Givens rotation. That changes H⁺ by a term of rank
one (Greville, SIAM Review 2, 1960), and turns the unit vector q with q H = 0, along
which the residual lies. So a step has no inner loop, and x can be read at any time.

A cycle can stall because the way to the solution leads through a larger residual, as
when it must first set the boundary values of a stiff problem. So a stalled cycle is
followed by Richardson's step, x ← x + M r. The iterate from before that step is the
answer until a later one has a smaller residual. If none has, the method gives up.
"""

import dataclasses
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.recurrence import Control, Move, Operators, quotient, signed_root
from jcg._core.results.solution import Solution
from jcg._core.results.status import DIVERGED, RUNNING, Cause, Status, first_status
from jcg._core.room import check_room
from jcg._core.tracing.placement import is_symbolic
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block, with_shared_row
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.balancing import balancing_weights, unweighted, weighted
from jcg._linear.method import Iterate, Method, Restart, Traits
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.shortcut import with_shortcut
from jcg._linear.unsymmetric import Unsymmetric

# The default limit on the steps for each unknown. They grow with κ, and not with √κ.
EFFORT = 50
# The default restart, and the size in numbers up to which the basis may be longer.
_RESTART, _SMALL_BASIS = 30, 2**16
# A cycle has stalled if its steps each take less than this share of r'r. At that rate,
# six digits would take a million steps.
_STALL = 3e-5


class _Stall(NamedTuple):
    """The iterate at the last stall, and whether the method has given up."""

    x: Vector
    r: Vector
    rr: Array
    is_final: Array


class _Cycle(NamedTuple):
    """The steps since the last restart, which left x and a residual of norm `beta`.

    Attributes:
        V, Z: The bases. Without an M, Z is V, and is left as None.
        inverse, q: H⁺, and the left null vector of H.
        first: The two entries of the first column of H.
        column: The number of steps, counting any that were not taken. It is the same
            for all the members of a batch, which can then share their indexing.
        weights: With an M, those of `balancing`. All residuals here are weighted.
    """

    x: Vector
    beta: Array
    V: Block
    Z: Any
    inverse: Array
    q: Array
    first: Array
    rr: Array
    column: Array
    stall: _Stall
    weights: Any = None


class Gmres(Unsymmetric):
    restart: int = eqx.field(static=True, kw_only=True)
    weights: Any = None
    axis: Axis = eqx.field(static=True, default=None)

    @property
    def traits(self) -> Traits:
        return Traits(
            period=self.restart,
            takes_any_M=True,
            is_symmetric=False,
            failure=Cause.GMRES_STALLED,
        )

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Any]:
        weights = operators.M and balancing_weights(operators, like)
        method = dataclasses.replace(self, weights=weights, axis=operators.axis)
        return Unsymmetric.prepare(method, weighted(operators, weights), like)

    def start(self, operators: Operators, restart: Restart) -> _Cycle:
        r, rr, m, weights = restart.r, restart.rr, self.restart, self.weights
        if weights is not None:
            r, unit = vec.normalise(vec.multiply(weights, r), operators.axis)
            rr, weights = vec.dot(r, r, operators.axis), vec.divide(weights, unit)
        V, Z = blocks.zeros(m + 1, r), operators.M and blocks.zeros(m + 1, r)
        never = _Stall(zero := vec.zeros_like(r), r, rr + jnp.inf, jnp.bool(False))
        return self._cycle(zero, r, rr, V, Z, never)._replace(weights=weights)

    def _cycle(
        self, x: Vector, r: Vector, rr: Array, V: Block, Z: Any, stall: _Stall
    ) -> _Cycle:
        """Rows of the bases are left from the last cycle until they are replaced."""
        beta, index, m = signed_root(rr), jnp.int32(0), self.restart
        V = with_shared_row(V, index, vec.scale(quotient(1, beta, rr > 0), r))
        zero = jnp.zeros_like(
            rr, rr.dtype if self.is_holomorphic is None else r[0].dtype
        )
        inverse, q = (
            lax.broadcast(zero, (m + 1, m + 1)),
            zero + (jnp.arange(m + 1) == 0),
        )
        return _Cycle(x, beta, V, Z, inverse, q, 0 * q[:2], rr, index, stall)

    def step(
        self, operators: Operators, state: _Cycle, control: Control
    ) -> tuple[_Cycle, Move]:
        A, M, axis, _ = weighted(operators, state.weights)
        j, rows = state.column, jnp.arange(self.restart + 1)
        z, Z = [lax.dynamic_index_in_dim(v, j, 0, False) for v in state.V], None
        if M is not None:
            # An M that divides by the norm of its argument gives NaN for a zero.
            z = vec.where(control.is_running & (state.rr > 0), M(z), z)
            Z = with_shared_row(state.Z, j, z)

        # Classical Gram-Schmidt, twice. If that is not enough, w was in the span of V.
        w, terms = vec.divide(A(z), self.unit), []
        for _ in range(2):
            terms.append(jnp.where(rows <= j, self.inner(state.V, w, axis), 0))
            w = vec.subtract(w, blocks.combine(terms[-1], state.V))
        h, ww = terms[0] + terms[1], vec.dot(w, w, axis)
        ww = jnp.where(ww < _square(terms[1]).sum(), 0, ww)

        # The rotation takes (a, ‖w‖) to (γ, 0). With no γ, H is singular.
        a = (state.q * h).sum()
        below, gamma = signed_root(ww), signed_root(_square(a) + ww)
        is_singular = gamma**2 <= jnp.finfo(ww.dtype).eps ** 2 * _square(h).sum()
        status = first_status(
            (~control.is_running, control.status),
            (~jnp.isfinite(gamma), Status.NONFINITE),
            (state.stall.is_final | is_singular, DIVERGED),
        )
        taken = status == RUNNING
        scale = quotient(1, gamma, taken)
        cos, sin, is_last = scale * a, scale * below, rows == j + 1
        change = scale * ((rows == j) - vec.matmul(state.inverse, h))
        row = jnp.where(is_last, sin, cos.conj() * state.q)
        return state._replace(
            V=with_shared_row(
                state.V, j + 1, vec.scale(quotient(1, below, sin > 0), w)
            ),
            Z=Z,
            inverse=state.inverse + change[:, None] * row[None],
            q=jnp.where(taken, jnp.where(is_last, cos, -sin * state.q), state.q),
            first=jnp.where(j == 0, jnp.stack([h[0], below]), state.first),
            rr=jnp.where(taken, sin**2 * state.rr, state.rr),
            column=j + 1,
        ), Move(status, taken)

    def read(self, state: _Cycle) -> Iterate:
        now, (x, r, rr, _) = self._minimiser(state), state.stall
        best = vec.where(rr < now.rr, Iterate(x, rr, r), now)
        if state.weights is None:
            return best
        r = unweighted(best.r, state.weights)
        return Iterate(best.x, vec.dot(r, r, self.axis), r)

    def _minimiser(self, state: _Cycle) -> Iterate:
        """XLA drops these two passes over the bases wherever only r'r is used."""
        beta, q = state.beta, state.q
        y = beta * state.inverse[:, 0]
        x = vec.add(state.x, 1 / self.unit, blocks.combine(y, state.Z or state.V))
        return Iterate(x, state.rr, blocks.combine(beta * q[0] * q.conj(), state.V))

    def thick_restart(self, operators: Operators, state: _Cycle) -> _Cycle:
        """A plain restart, with Richardson's step if the cycle has stalled."""
        (x, rr, r, *_), last = self._minimiser(state), state.stall
        has_stalled = rr > (1 - _STALL * self.restart) * state.beta**2
        # The first step of the cycle has made M r and A M r, over β and `unit`.
        image = self.unit * state.first
        # If A M is huge, its rounding would swamp the residual after that step.
        is_safe = jnp.finfo(rr.dtype).eps * abs(image).max() < 1
        leaps = has_stalled & is_safe & (rr < last.rr / 2)
        stall = vec.where(leaps, _Stall(x, r, rr, last.is_final), last)
        stall = stall._replace(is_final=has_stalled & ~leaps)

        length = leaps * state.beta
        x = vec.add(x, length, [z[0] for z in state.Z or state.V])
        for row in range(2):
            r = vec.add(r, -length * image[row], [v[row] for v in state.V])
        cycle = self._cycle(x, r, vec.dot(r, r, self.axis), state.V, state.Z, stall)
        return cycle._replace(weights=state.weights)


def _square(values: Array) -> Array:
    return (values * values.conj()).real


def gmres_for(request: Request, restart: int | None) -> Gmres:
    """The method, with a basis that is of use and fits in memory."""
    length = _RESTART if restart is None else check_size(restart, "restart")
    if not is_symbolic(request.b):
        n = max(request.unknowns, 1)
        if restart is None:
            length = max(length, min(_SMALL_BASIS // n, 2 * n))
        # No Krylov space has more dimensions than the vectors have over the reals.
        is_real = not any(map(jnp.iscomplexobj, request.b))
        length = min(length, n if is_real or request.settings.linear else 2 * n)
    vectors = (length + 1) * (1 if request.M is None else 2)
    check_room("restart", length, request.b, vectors=vectors, numbers=length**2)
    return Gmres(restart=length)


@with_shortcut
@shares_options
def gmres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    restart: int | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Solve A x = b for a square A that need not be symmetric, by restarted GMRES.

    Each step minimises ‖b - Ax‖₂ over the steps since the last restart, with the rows
    weighted if M shows them to differ in size. The keywords, the stopping rule and the
    derivatives are those of `cg`, except that `max_steps` defaults to 50 times the
    number of unknowns. M is any approximation of the inverse of A, and may vary from
    step to step, as an inner solve does. A gradient is solved for with the transposes
    of A and M.

    A step costs one product with A, one with M, and four passes over `restart` vectors.
    It stores those vectors, and as many again if there is an M.

    Args:
        restart: The number of steps between restarts. A longer one stalls less often.
            By default it is 30, or more where the basis is small: up to 256 unknowns
            there is no restart at all.

    Returns:
        A `Solution` whose status is `CONVERGED`, `MAX_STEPS`, `STAGNATED` or
        `NONFINITE`.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg
        >>> A = jnp.array([[1.0, 2.0], [0.0, 1.0]])
        >>> print(jcg.gmres(A, jnp.array([5.0, 2.0])).x.round(4))
        [1. 2.]
        >>> print(jax.grad(lambda b: jcg.gmres(A, b).x[0])(jnp.ones(2)).round(4))
        [ 1. -2.]

    Reference:
        Saad and Schultz, GMRES: a generalized minimal residual algorithm for solving
        nonsymmetric linear systems, SIAM J. Sci. Stat. Comput. 7 (1986), 856-869. Saad,
        A flexible inner-outer preconditioned GMRES algorithm, SIAM J. Sci. Comput. 14
        (1993), 461-469.
    """
    request = Request.of("jcg.gmres", A, b, x0, options, effort=EFFORT, symmetric=False)
    return request.solution(Solution, *request.solve(gmres_for(request, restart)))
