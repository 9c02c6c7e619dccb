"""MINRES, for a symmetric A of any sign (Paige and Saunders, 1975).

The Lanczos process makes a tridiagonal matrix of A, a column at each step. Rotations
keep its QR factorisation up to date, and with it the x that minimises r'M r over the
Krylov space. Each new direction w needs only the last two.

If A is singular and b is outside its range, the residual comes to rest at a null vector
of A, and rounding then drives x far along it. So the iterate at which A r was least is
kept, and the method goes back to it once x has grown in vain.
"""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.recurrence import Course, Move, Operators, quotient
from jcg._core.results.solution import Solution
from jcg._core.results.status import COMPLETED, RUNNING, Cause, Status, first_status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.method import Iterate, Method, Opening
from jcg._linear.options import Options, shares_options
from jcg._linear.request import Request
from jcg._linear.shortcut import with_shortcut

# The default limit on the steps for each unknown. They grow with κ, and not with √κ.
_EFFORT = 50
# x has grown in vain when it is this many times what it was, and its rounding is this
# fraction of a residual that is at rest.
_GROWN, _IN_VAIN = 8, 1 / 4
# The two entries beside the diagonal are equal to this fraction of ‖A‖, if A is
# symmetric.
_SKEW = 1e-2
# The rounding in a Lanczos vector, in multiples of eps ‖A‖.
_ROUNDINGS = 16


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


class _Growth(NamedTuple):
    """‖A‖ so far, and the Gram matrix of x and the last two w in the norm of M⁻¹."""

    norm: Array
    gram: Array


class _Rest(NamedTuple):
    """The iterate with the least ‖A r‖ / ‖r‖ so far, that ratio, and its residuals.

    Attributes:
        size: The square of ‖A‖ ‖x‖.
    """

    x: Vector
    ratio: Array
    phi: Array
    rr: Array
    size: Array


class _State(NamedTuple):
    """The recurrence. `phi` is (r'z)^½, and r and z = M r are None without an M."""

    x: Vector
    r: Any
    z: Any
    rr: Array
    phi: Array
    w: Vector
    w_before: Vector
    lanczos: _Lanczos
    rotation: _Rotation
    growth: _Growth
    rest: _Rest
    cause: Array


class Minres(Method):
    """It runs on A over `unit`, which is about ‖A M‖, so that no square overflows."""

    unit: Any = None

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Array]:
        (A, M, axis, _), probe = operators, vec.irregular(like)
        size = vec.max_abs(A(M(probe) if M else probe), axis)
        return Minres(vec.power_of_two(size)), jnp.int32(Cause.UNKNOWN)

    def start(self, operators: Operators, opening: Opening) -> _State:
        (_, M, axis, _), r, rr = operators, opening.r, opening.rr
        z, zero, none = M(r) if M else r, vec.zeros_like(r), jnp.zeros_like(rr)
        rho = vec.dot(r, z, axis) if M else rr
        phi = _signed_root(rho)
        inverse = quotient(1 + none, phi, phi > 0)
        lanczos = _Lanczos(
            vec.scale(inverse, r), M and vec.scale(inverse, z), zero, M and zero, none
        )
        rotation, growth = (
            _Rotation(none - 1, none, none, none),
            _Growth(none, jnp.zeros((3, 3), rr.dtype)),
        )
        rest = _Rest(zero, none + jnp.inf, phi, rr, none)
        return _State(
            zero,
            M and r,
            M and z,
            rr,
            phi,
            zero,
            zero,
            lanczos,
            rotation,
            growth,
            rest,
            opening.kept,
        )

    def step(
        self, operators: Operators, state: _State, course: Course
    ) -> tuple[_State, Move]:
        (_, M, axis, _), (cos, sin, delta, epsilon) = operators, state.rotation
        lanczos, alpha, skew = _extend(operators, state.lanczos, self.unit)
        beta, eps = lanczos.beta, jnp.finfo(alpha.dtype).eps
        # The last rotation acts on the new column, and a new one clears its β.
        delta, diagonal = cos * delta + sin * alpha, sin * delta - cos * alpha
        gamma = _hypot(diagonal, beta)
        seen = lax.stop_gradient(
            (alpha, beta, state.lanczos.beta, diagonal, cos, gamma)
        )
        norm = jnp.fmax(state.growth.norm, _hypot(_hypot(*seen[:2]), seen[2]))
        now = _Rest(
            state.x,
            _hypot(seen[3], seen[4] * seen[1]),
            state.phi,
            state.rr,
            state.growth.gram[0, 0],
        )
        rest = vec.where(
            course.is_running & (now.ratio < state.rest.ratio), now, state.rest
        )

        phi = lax.stop_gradient(state.phi)
        length = phi * seen[3] / seen[5]
        gram = _grown(
            state.growth.gram, *lax.stop_gradient((delta, epsilon, gamma)), length, norm
        )
        is_at_rest = (rest.ratio <= eps ** (1 / 3) * norm) & (2 * phi >= rest.phi)
        # The smaller the last β, the more of this vector was rounding.
        is_spent = (seen[2] != 0) & (seen[2] <= _ROUNDINGS * eps * norm)
        is_skewed = (abs(skew) - _SKEW * norm) * seen[2] > _ROUNDINGS * eps * norm**2
        has_grown = ~(eps * jnp.sqrt(gram[0, 0]) < _IN_VAIN * phi)
        has_grown &= ~(gram[0, 0] < _GROWN**2 * rest.size)
        is_vain = (is_at_rest & (has_grown | is_spent)) | (now.ratio <= eps * norm)
        status = first_status(
            (~course.is_running, course.status),
            (~jnp.isfinite(alpha + beta + phi), Status.NONFINITE),
            (
                (phi <= 0) | (beta < -(eps**0.5) * norm),
                Status.INDEFINITE_PRECONDITIONER,
            ),
            (is_vain, Status.STAGNATED),
            (is_skewed | is_spent, COMPLETED),
        )
        taken = status == RUNNING
        cause = jnp.where(
            course.is_running & is_skewed,
            Cause.DIVERGED.value,
            state.cause,
        )
        is_vain &= course.is_running
        cause = jnp.where(is_vain, Cause.INCONSISTENT.value, cause)

        rotation = _Rotation(
            quotient(diagonal, gamma, taken),
            quotient(beta, gamma, taken),
            -cos * beta,
            sin * beta,
        )
        w = vec.add(state.lanczos.v or state.lanczos.u, -epsilon, state.w_before)
        w = vec.scale(
            quotient(1 + 0 * gamma, gamma, taken), vec.add(w, -delta, state.w)
        )
        x = vec.add(
            vec.where(is_vain, rest.x, state.x), rotation.cos * state.phi / self.unit, w
        )
        shrink = jnp.where(taken, rotation.sin, 1)
        phi, r, z = state.phi * abs(shrink), None, None
        rr = jnp.where(taken, phi**2, state.rr)
        if M is not None:
            pairs = (state.r, lanczos.u), (state.z, lanczos.v)
            r, z = (
                vec.add(vec.scale(shrink**2, a), -phi * rotation.cos, b)
                for a, b in pairs
            )
            rr = vec.dot(r, r, axis)
        rr = jnp.where(is_vain, rest.rr, jnp.where(taken, rr, state.rr))
        new = _State(
            x,
            r,
            z,
            rr,
            phi,
            w,
            state.w,
            lanczos,
            rotation,
            _Growth(norm, gram),
            rest,
            cause,
        )
        return new, Move(status, taken)

    def read(self, state: _State) -> Iterate:
        return Iterate(state.x, state.rr, kept=state.cause, z=state.z)

    def cause(self, kept: Array) -> Array:
        return kept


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
    beta = _signed_root(vec.dot(u, v, axis))
    inverse = quotient(1 + 0 * beta, beta, beta > 0)
    new = _Lanczos(
        vec.scale(inverse, u), M and vec.scale(inverse, v), old.u, old.v, beta
    )
    return new, alpha, lax.stop_gradient(skew)


def _grown(
    gram: Array, delta: Array, epsilon: Array, gamma: Array, length: Array, norm: Array
) -> Array:
    """The Gram matrix of ‖A‖ times (x, w, the w before), after a step of this length.

    The new w is (v - δ w - ε w_before) / γ, where v is a unit vector that is orthogonal
    to all three. So no inner product is needed.
    """
    zero, one = jnp.zeros_like(gamma), jnp.ones_like(gamma)
    w = jnp.stack([zero, -delta, -epsilon, norm]) / gamma
    x = jnp.stack([one, zero, zero, zero]) + length * w
    change = jnp.stack([x, w, jnp.stack([zero, one, zero, zero])])
    old, fresh = change[:, :3], change[:, 3]
    half = jnp.sum(old[:, :, None] * gram, 1)
    return jnp.sum(half[:, None] * old, 2) + fresh[:, None] * fresh


def _signed_root(square: Array) -> Array:
    """The root of the size with the sign, whose derivative at zero is finite."""
    return jnp.sign(square) * jnp.sqrt(jnp.where(square == 0, 1, abs(square)))


def _hypot(a: Array, b: Array) -> Array:
    return _signed_root(a * a + b * b)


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

    Example:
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
