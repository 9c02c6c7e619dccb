"""BiCGStab (van der Vorst, 1992), with a shadow residual u that is drawn at random.

    ρ = u'r        p ← r + (ρ / previous ρ) (α / ω) (p - ω v)
    v = A M p      α = ρ / u'v       s = r - α v
    t = A M s      ω = t's / t't     r ← s - ω t       x ← x + α M p + ω M s

The usual choice, u = r, soon becomes nearly orthogonal to the residuals of a flow, and
they then grow until rounding has taken all the digits of x. A random u does not
(Sonneveld and van Gijzen, SIAM J. Sci. Comput. 31, 2008). If ρ or u'v is lost in
rounding all the same, the recurrence starts again with another u.
"""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.recurrence import Control, Move, Operators, quotient
from jcg._core.results.solution import Solution
from jcg._core.results.status import DIVERGED, RUNNING, Cause, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL
from jcg._linear.method import Iterate, Method, Restart, Traits
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.shortcut import with_shortcut
from jcg._linear.unsymmetric import Unsymmetric

# The default limit on the steps for each unknown, which allows the products of `gmres`.
_EFFORT = 25


class _Shadow(NamedTuple):
    """The vector u, whose entries are near ±1, and the seed that it was drawn with."""

    u: Vector
    seed: Array

    def redrawn(self, is_wanted: Array) -> "_Shadow":
        """A loop of one turn or none, since XLA would copy u through a branch."""

        def draw(old: _Shadow) -> _Shadow:
            seed = old.seed + is_wanted  # XLA would hoist a draw from `last`.
            return _Shadow(vec.irregular(old.u, seed), seed)

        last = self.seed + is_wanted
        return repeat(lambda shadow: shadow.seed < last, draw, self)


class _BicgstabState(NamedTuple):
    """The recurrence. The next direction is r + β (p - ω v)."""

    x: Vector
    r: Vector
    rr: Array
    rho: Array
    beta: Array
    p: Vector
    omega: Array
    v: Vector
    shadow: _Shadow


class Bicgstab(Unsymmetric):
    @property
    def traits(self) -> Traits:
        return Traits(
            takes_any_M=True,
            is_symmetric=False,
            is_chancy=True,
            failure=Cause.BICGSTAB_FAILED,
        )

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Array]:
        return super().prepare(operators, like)[0], jnp.uint32(0)

    def start(self, operators: Operators, restart: Restart) -> _BicgstabState:
        r, zero, seed = restart.r, vec.zeros_like(restart.r), restart.kept + 1
        shadow = _Shadow(vec.irregular(r, seed), seed)
        (rho,) = self.dots([(shadow.u, r)], operators.axis)
        no = jnp.zeros_like(rho)
        return _BicgstabState(zero, r, restart.rr, rho, no, zero, no, zero, shadow)

    def step(
        self, operators: Operators, state: _BicgstabState, control: Control
    ) -> tuple[_BicgstabState, Move]:
        (A, M, axis, _), (x, r, rr, rho, beta, p, omega, v, shadow) = operators, state
        # XLA would merge a division by the unit with another, which could underflow.
        eps, scale = float(jnp.finfo(rr.dtype).eps), 1 / self.unit

        def images(w: Vector) -> tuple[Vector, Vector]:
            # An M that divides by the norm of its argument gives NaN for a zero.
            z = w if M is None else vec.where(vec.is_zero(w, axis), w, M(w))
            return z, vec.scale(scale, A(z))

        y, v = images(p := vec.add(r, beta, vec.add(p, -omega, v)))
        (uv,) = self.dots([(shadow.u, v)], axis)
        alpha = quotient(rho, uv, control.is_running & (abs(uv) > eps**2 * abs(rho)))
        z, t = images(s := vec.add(r, -alpha, v))
        ts, tt = self.dots([(t, s), (t, t)], axis)
        status = first_status(
            (~control.is_running, control.status),
            (~jnp.isfinite(tt + uv), Status.NONFINITE),
            ((tt == 0) & (alpha == 0), DIVERGED),
        )
        taken = status == RUNNING

        # The next ρ is a multiple of ω, which is kept away from zero (Sleijpen and
        # van der Vorst, Numer. Algorithms 10, 1995). A higher bound would cost steps.
        least = eps**0.5 * tt
        omega = quotient(
            jnp.where(abs(ts) < abs(least), least, ts), tt, taken & (tt != 0)
        )
        x = vec.add(vec.add(x, alpha * scale, y), omega * scale, z)
        r = vec.add(s, -omega, t)

        # The rounding of u'r is about eps ‖r‖.
        is_sound = (
            (abs(rho) > FALL * eps * jnp.sqrt(lax.stop_gradient(rr)))
            & (alpha != 0)
            & (omega != 0)
        )
        shadow = lax.stop_gradient(shadow).redrawn(taken & ~is_sound)
        rho, rr = self.dots([(shadow.u, r), (r, r)], axis)
        beta = quotient(rho, uv * omega, is_sound)
        state = _BicgstabState(x, r, rr.real, rho, beta, p, omega, v, shadow)
        return state, Move(status, taken)

    def read(self, state: _BicgstabState) -> Iterate:
        return Iterate(state.x, state.rr, state.r, state.shadow.seed)


def bicgstab_request(name: str, A: Any, b: Any, x0: Any, options: Options) -> Request:
    return Request.of(
        name, A, b, x0, options, effort=_EFFORT, stored=5, symmetric=False
    )


@with_shortcut
@shares_options
def bicgstab(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Solution:
    """Solve A x = b for a square A that need not be symmetric, in constant memory.

    A step costs two products with A and two with M, and little else. So it is often
    quicker than `gmres` on a large system, but less sure: its residual can grow, and it
    may fail if the eigenvalues of A M lie near the imaginary axis or on both sides of
    it. The keywords, the stopping rule and the derivatives are those of `cg`, except
    that `max_steps` defaults to 25 times the number of unknowns. M is any approximation
    of the inverse of A. A gradient is solved for with the transposes of A and M.

    Returns:
        A `Solution` whose status is `CONVERGED`, `MAX_STEPS`, `STAGNATED` or
        `NONFINITE`.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> rotation = jnp.array([[0.0, 1.0], [-1.0, 0.0]])
        >>> print(jcg.bicgstab(rotation, jnp.array([1.0, 2.0])).x.round(4))
        [-2.  1.]

    Reference:
        Van der Vorst, Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG for
        the solution of nonsymmetric linear systems, SIAM J. Sci. Stat. Comput. 13
        (1992), 631-644.
    """
    request = bicgstab_request("jcg.bicgstab", A, b, x0, options)
    return request.solution(Solution, *request.solve(Bicgstab()))
