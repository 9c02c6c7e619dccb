"""MINRES, for a symmetric A of any sign (Paige and Saunders, 1975).

The Lanczos process makes a tridiagonal matrix of A, a column at each step. Rotations
keep its QR factorisation up to date, and with it the x that minimises r'M r over the
Krylov space. Each new direction w needs only the last two.

If A is singular and b is outside its range, the residual comes to rest at a null vector
of A, and rounding then drives x far along it. So the iterate at which A r was least is
kept. It is the answer for as long as later steps gain only rounding, and the method
stops there once x has grown in vain.
"""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.recurrence import Control, Move, Operators, quotient, signed_root
from jcg._core.results.solution import Solution
from jcg._core.results.status import (
    COMPLETED,
    DIVERGED,
    RUNNING,
    Cause,
    Status,
    first_cause,
    first_status,
)
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Restart, Traits
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.shortcut import with_shortcut

# The default limit on the steps for each unknown. They grow with κ, and not with √κ.
_EFFORT = 50
# With the residual at rest, x has grown in vain once ‖x‖ ≥ _GROWN ‖x at rest‖ and
# eps ‖A‖ ‖x‖ ≥ _IN_VAIN ‖r‖.
_GROWN, _IN_VAIN = 8, 1 / 4
# If A is symmetric, |v₋'A v - β| is below this fraction of ‖A‖.
_SKEW = 1e-2
# The rounding in a Lanczos vector, in multiples of eps ‖A‖.
_ROUNDINGS = 16
# A short row looks like a null vector. So a pass that comes to rest is followed by one
# that goes on for this many steps, and that stands only if the true residual falls.
_TRUSTED = 128


class _Lanczos(NamedTuple):
    """The last two vectors u, each with v = M u and u'v = 1, and the β between them.

    Without an M, v is u, and is left as None.
    """

    u: Vector
    v: Any
    u_before: Vector
    v_before: Any
    beta: Array


class _Rotation(NamedTuple):
    """The last rotation, and what it left in the next column, above the diagonal."""

    cos: Array
    sin: Array
    delta: Array
    epsilon: Array


class _Column(NamedTuple):
    """The new column of the triangular factor, from the top: ε, δ and γ.

    γ is the length of (`diagonal`, `beta`), which the next rotation is to join.
    """

    epsilon: Array
    delta: Array
    gamma: Array
    diagonal: Array
    beta: Array

    @classmethod
    def of(cls, last: _Rotation, alpha: Array, beta: Array) -> "_Column":
        delta = last.cos * last.delta + last.sin * alpha
        diagonal = last.sin * last.delta - last.cos * alpha
        return cls(last.epsilon, delta, _hypot(diagonal, beta), diagonal, beta)


class _Rest(NamedTuple):
    """An iterate, with its ‖A r‖ / ‖r‖, (r'Mr)^½, r'r and (‖A‖ ‖x‖)²."""

    x: Vector
    ratio: Array
    phi: Array
    rr: Array
    size: Array


class _Guard(NamedTuple):
    """What shows that A is singular, or is not symmetric.

    Attributes:
        norm: ‖A‖, so far as it has been seen.
        gram: The Gram matrix of x and the last two w, in the norm of M⁻¹.
        rest: The iterate with the least ratio so far.
        is_adrift: Whether the steps since have gained only the rounding of A x.
        trust: The steps for which x may grow, whatever that seems to gain.
    """

    norm: Array
    gram: Array
    rest: _Rest
    is_adrift: Array
    trust: Array
    cause: Array


class _MinresState(NamedTuple):
    """The recurrence. `phi` is (r'z)^½."""

    x: Vector
    r: Vector
    rr: Array
    phi: Array
    directions: tuple[Vector, Vector]
    lanczos: _Lanczos
    rotation: _Rotation
    guard: _Guard


class Minres(Method):
    """It runs on A over `unit`, which is about ‖A M‖, so that no square overflows."""

    unit: Any = None

    @property
    def traits(self) -> Traits:
        return Traits(only_improves=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Array]:
        (A, M, axis, _), probe = operators, vec.irregular(like)
        size = vec.max_abs(A(M(probe) if M else probe), axis)
        return Minres(vec.power_of_two(size)), jnp.int32(Cause.UNKNOWN)

    def start(self, operators: Operators, restart: Restart) -> _MinresState:
        (_, M, axis, _), r, rr = operators, restart.r, restart.rr
        z, zero, none = M(r) if M else r, vec.zeros_like(r), jnp.zeros_like(rr)
        phi = signed_root(vec.dot(r, z, axis) if M else rr)
        u, v = vec.scale(_inverse(phi), r), M and vec.scale(_inverse(phi), z)
        lanczos = _Lanczos(u, v, zero, M and zero, none)
        rest = _Rest(zero, none + jnp.inf, phi, rr, none)
        gram = jnp.zeros((3, 3), rr.dtype)
        trust = _TRUSTED * (restart.kept == Cause.INCONSISTENT).astype("int32")
        guard = _Guard(none, gram, rest, none > 0, trust, restart.kept)
        factors = (zero, zero), lanczos, _Rotation(none - 1, none, none, none)
        return _MinresState(zero, r, rr, phi, *factors, guard)

    def step(
        self, operators: Operators, state: _MinresState, control: Control
    ) -> tuple[_MinresState, Move]:
        lanczos, alpha, skew = _extend(operators, state.lanczos, self.unit)
        column = _Column.of(state.rotation, alpha, lanczos.beta)
        guard, status = _guarded(state, control, alpha, skew, column)
        taken = status == RUNNING

        last, (w, w_before) = state.rotation, state.directions
        cos = quotient(column.diagonal, column.gamma, taken)
        sin = quotient(column.beta, column.gamma, taken)
        rotation = _Rotation(cos, sin, -last.cos * column.beta, last.sin * column.beta)
        new = vec.add(state.lanczos.v or state.lanczos.u, -column.epsilon, w_before)
        new = vec.scale(_inverse(column.gamma, taken), vec.add(new, -column.delta, w))
        x = vec.add(state.x, cos * state.phi / self.unit, new)

        fall = jnp.where(taken, sin, 1)
        phi = state.phi * abs(fall)
        r = vec.add(vec.scale(fall**2, state.r), -phi * cos, lanczos.u)
        rr = vec.dot(r, r, operators.axis) if operators.M else phi**2
        rr = jnp.where(taken, rr, state.rr)
        state = _MinresState(x, r, rr, phi, (new, w), lanczos, rotation, guard)
        return state, Move(status, taken)

    def read(self, state: _MinresState) -> Iterate:
        _, _, rest, is_adrift, _, cause = state.guard
        x = vec.where(is_adrift, rest.x, state.x)
        return Iterate(x, jnp.where(is_adrift, rest.rr, state.rr), state.r, cause)

    def cause(self, kept: Array) -> Array:
        return kept


def _guarded(
    state: _MinresState, control: Control, alpha: Array, skew: Array, column: _Column
) -> tuple[_Guard, Array]:
    """The guard after a step, and the status of the step."""
    old, eps = state.guard, jnp.finfo(alpha.dtype).eps
    alpha, column, phi, last_beta, last_cos = lax.stop_gradient(
        (alpha, column, state.phi, state.lanczos.beta, state.rotation.cos)
    )
    norm = jnp.fmax(old.norm, _hypot(_hypot(alpha, column.beta), last_beta))
    gram = _grown(old.gram, column, phi, norm)
    ratio = _hypot(column.diagonal, last_cos * column.beta)
    now = _Rest(state.x, ratio, state.phi, state.rr, old.gram[0, 0])
    rest = vec.where(control.is_running & (ratio < old.rest.ratio), now, old.rest)

    # A Lanczos vector has a relative error of about eps ‖A‖ / β.
    is_spent = (last_beta != 0) & (last_beta <= _ROUNDINGS * eps * norm)
    is_skewed = (abs(skew) - _SKEW * norm) * last_beta > _ROUNDINGS * eps * norm**2
    is_at_rest = (rest.ratio <= eps ** (1 / 3) * norm) & (2 * phi >= rest.phi)
    rounding = eps * jnp.sqrt(gram[0, 0])
    has_grown = ~(rounding < _IN_VAIN * phi)
    has_grown &= ~(gram[0, 0] < _GROWN**2 * rest.size)
    is_vain = (is_at_rest & (has_grown | is_spent)) | (ratio <= eps * norm)
    # At rest with ‖r‖ < eps ‖A‖ ‖x‖, more steps only move x along a null vector.
    is_rounding = is_at_rest & (phi < eps * jnp.sqrt(old.gram[0, 0]))
    is_wary = old.trust <= 0
    is_vain &= is_wary | (column.gamma == 0)
    is_M_indefinite = (phi <= 0) | (column.beta < -(eps**0.5) * norm)
    status = first_status(
        (~control.is_running, control.status),
        (~jnp.isfinite(alpha + column.beta + phi), Status.NONFINITE),
        (is_M_indefinite, Status.INDEFINITE_PRECONDITIONER),
        (is_skewed, DIVERGED),
        (is_vain | (is_wary & (is_spent | is_rounding)), COMPLETED),
    )
    cause = first_cause(
        (control.is_running & is_vain, Cause.INCONSISTENT),
        (True, old.cause),
    )
    next_phi = phi * abs(column.beta) / column.gamma
    is_adrift = (
        is_wary & is_at_rest & (rest.phi - next_phi < jnp.fmin(rounding, next_phi))
    )
    is_adrift = jnp.where(status == RUNNING, is_adrift, old.is_adrift)
    is_adrift |= control.is_running & is_vain & (status == COMPLETED)
    return _Guard(norm, gram, rest, is_adrift, old.trust - 1, cause), status


def _extend(
    operators: Operators, old: _Lanczos, unit: Array
) -> tuple[_Lanczos, Array, Array]:
    """The next vectors, the diagonal entry α, and how far A is from symmetric.

    The new β is negative if M is not positive definite.
    """
    A, M, axis, _ = operators
    v, v_before = old.v or old.u, old.v_before or old.u_before
    u = vec.add(vec.divide(A(v), unit), -old.beta, old.u_before)
    alpha, skew = vec.dots([(v, u), (v_before, u)], axis)
    u = vec.add(u, -alpha, old.u)
    v = M(u) if M else u
    beta = signed_root(vec.dot(u, v, axis))
    u, v = vec.scale(_inverse(beta), u), M and vec.scale(_inverse(beta), v)
    return _Lanczos(u, v, old.u, old.v, beta), alpha, lax.stop_gradient(skew)


def _grown(gram: Array, column: _Column, phi: Array, norm: Array) -> Array:
    """The Gram matrix of ‖A‖ times (x, w, the w before), after a step.

    The new w is (v - δ w - ε w_before) / γ, where v is a unit vector that is orthogonal
    to all three. So no inner product is needed.
    """
    zero, one = jnp.zeros_like(phi), jnp.ones_like(phi)
    w = jnp.stack([zero, -column.delta, -column.epsilon, norm]) / column.gamma
    x = jnp.stack([one, zero, zero, zero]) + phi * column.diagonal / column.gamma * w
    change = jnp.stack([x, w, jnp.stack([zero, one, zero, zero])])
    old, fresh = change[:, :3], change[:, 3]
    half = jnp.sum(old[:, :, None] * gram, 1)
    return jnp.sum(half[:, None] * old, 2) + fresh[:, None] * fresh


def _inverse(size: Array, is_wanted: Any = True) -> Array:
    return quotient(jnp.ones_like(size), size, is_wanted & (size > 0))


def _hypot(a: Array, b: Array) -> Array:
    return signed_root(a * a + b * b)


@with_shortcut
@shares_options
def minres(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Solution:
    """Solve A x = b for a symmetric (or Hermitian) A, whose eigenvalues have any sign.

    Each step minimises r'M r over the space that `cg` would search. The keywords, the
    stopping rule and the derivatives are those of `cg`, except that `max_steps`
    defaults to 50 times the number of unknowns. M must still be positive definite: it
    stands for the inverse of |A|. A step costs one product with A and one with M, and
    about twice the vector arithmetic of a step of `cg`.

    A singular system is solved if b is in the range of A. If it is not, the status is
    `STAGNATED` with a message that says so, and x has about the least residual there
    is.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> saddle = jnp.array([[2.0, 1.0], [1.0, 0.0]])
        >>> print(jcg.minres(saddle, jnp.array([4.0, 1.0])).x)
        [1. 2.]

    Reference:
        Paige and Saunders, Solution of sparse indefinite systems of linear equations,
        SIAM J. Numer. Anal. 12 (1975), 617-629.
    """
    request = Request.of(
        "jcg.minres", A, b, x0, options, effort=_EFFORT, any_sign=True, stored=10
    )
    return request.solution(Solution, *request.solve(Minres()))
