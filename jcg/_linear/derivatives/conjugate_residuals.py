"""A second try at a cotangent, by conjugate residuals.

CG fails on two kinds of adjoint system that have a right answer. One is not symmetric,
as with rows that fix boundary values. Conjugate residuals (Stiefel, Comment. Math.
Helv. 29, 1955) lower r'Mr at every step, and often solve it.

The other is singular, with a cotangent that leaves the range of A, if only by rounding.
Its part n with A M n = 0 can be dropped: CG keeps x within M times the range of A, so
no tangent of x can see n. It is found by solving A e = A M n for the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.batching.loops import repeat
from jcg._core.recurrence import quotient
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._linear.checking.goal import FALL, acceptable
from jcg._linear.settings import Settings

# The passes of refinement that solve. Up to twice as many look for n.
_PASSES = 3


class _Split(NamedTuple):
    """An x for A x = g - n, after some `passes`. `gain` estimates ‖A⁻¹‖²."""

    x: Vector
    n: Vector
    gain: Array
    is_right: Array
    passes: Array


class _ResidualState(NamedTuple):
    """The recurrence, with z = M r, d = M p and x = M y. `weight` is (A d)'M (A d)."""

    x: Vector
    y: Vector
    r: Vector
    z: Vector
    p: Vector
    d: Vector
    Ad: Vector
    MAd: Vector
    weight: Array
    gain: Array
    steps_left: Array


def least_residual(
    A: Operator,
    M: Operator | None,
    g: Vector,
    b: Vector | None,
    rtol: Array,
    max_steps: Array,
    settings: Settings,
) -> tuple[Vector, Array]:
    """An x for the cotangent g, and whether its last correction shows it to be right.

    A null part of g is dropped only if there is a b, which must have no such part.
    Nothing is done if `max_steps` is zero.
    """
    axis, eps, zero = settings.axis, settings.eps, vec.zeros_like(g)
    g, unit = vec.normalise(g, axis)
    size, searches = _norm(g, axis), 0 if b is None else 2 * _PASSES

    def goes_on(split: _Split) -> Array:
        return (max_steps > 0) & (split.passes < searches + _PASSES)

    def one_pass(old: _Split) -> _Split:
        x, n, gain, _, index = old
        is_solving, rest = index >= searches, vec.subtract(g, n)
        v = x if b is None else vec.where(is_solving, x, M(n) if M else n)
        r, of_r = vec.normalise(vec.add(vec.scale(is_solving, rest), -1, A(v)), axis)
        norm = of_r * _norm(r, axis)
        # The first pass solves. The later ones mend it, and show what error is left.
        factor = jnp.where(index == searches, rtol * size, norm / FALL) / norm
        # An error in n that is smooth leaves less than rounding, so its passes go deep.
        factor = jnp.where(is_solving, factor, np.float32(eps**0.5))
        dx, dy, fall, gain = _reduce(
            A, M, r, factor, gain, goes_on(old) * max_steps, axis
        )
        x = vec.add(x, is_solving * of_r, dx)
        is_right = (fall <= 1 / FALL) | (fall * norm <= eps**0.5 * size)
        error = of_r * _norm(dx, axis) + jnp.sqrt(gain) * fall * norm
        is_right &= error < acceptable(eps) * _norm(x, axis)
        if b is not None:
            left, nothing = _norm(rest, axis), FALL * eps * size
            is_right |= left <= nothing
            # M n must be a null vector, which b lacks, and must have settled.
            is_null = norm <= FALL * eps * _norm(A(vec.scrambled(v)), axis)
            overlap = abs(vec.dot(b, v, axis)) / (_norm(b, axis) * _norm(v, axis))
            is_null &= ~(overlap > acceptable(eps))
            is_null &= of_r * _norm(dy, axis) <= acceptable(eps) * left + nothing
            n = vec.add(n, ~is_solving * of_r, dy)
            n = vec.where((index == searches - 1) & ~is_null, zero, n)
            is_found = ~is_solving & (is_null | (_norm(n, axis) <= nothing))
            index = jnp.where(is_found, searches - 1, index)
        return vec.where(goes_on(old), _Split(x, n, gain, is_right, index + 1), old)

    start = _Split(
        zero, zero if b is None else g, 0 * size, max_steps < 0, jnp.int32(0)
    )
    end = repeat(goes_on, one_pass, start)
    return vec.scale(unit, end.x), end.is_right


def _reduce(
    A: Operator,
    M: Operator | None,
    r: Vector,
    factor: Array,
    gain: Array,
    max_steps: Array,
    axis: Axis,
) -> tuple[Vector, Vector, Array, Array]:
    """Try to reduce r by `factor`. Return x, M⁻¹ x, the factor reached and the gain."""
    z, eps = M(r) if M else r, jnp.finfo(factor.dtype).eps
    first = vec.dot(r, z, axis)

    def step(old: _ResidualState) -> _ResidualState:
        is_running = old.steps_left > 0
        Az = A(old.z)
        beta = quotient(-vec.dot(Az, old.MAd, axis), old.weight, is_running)
        p, Ad = vec.add(old.r, beta, old.p), vec.add(Az, beta, old.Ad)
        d, MAd = (vec.add(old.z, beta, old.d), M(Ad)) if M else (p, Ad)
        pairs = (Ad, MAd), (old.z, Ad), (old.r, old.z)
        weight, slope, rho = (vec.dot(*pair, axis) for pair in pairs)
        # A step that takes nothing from r'Mr would be the same again for ever.
        moves = is_running & (slope / weight * slope > eps * rho)
        moves &= rho > factor**2 * first
        alpha = quotient(slope, weight, moves)
        y, r = vec.add(old.y, alpha, p), vec.add(old.r, -alpha, Ad)
        x, z = (vec.add(old.x, alpha, d), vec.add(old.z, -alpha, MAd)) if M else (y, r)
        gain = jnp.fmax(
            old.gain, alpha**2 * vec.dot(d, d, axis) / vec.dot(old.r, old.r, axis)
        )
        return _ResidualState(
            x, y, r, z, p, d, Ad, MAd, weight, gain, moves * (old.steps_left - 1)
        )

    zero, one = vec.zeros_like(r), jnp.ones_like(first)
    start = _ResidualState(
        zero, zero, r, z, zero, zero, zero, zero, one, gain, max_steps
    )
    end = repeat(lambda state: state.steps_left > 0, step, start)
    fall = jnp.sqrt(abs(vec.dot(end.r, end.z, axis) / first))
    return end.x, end.y, jnp.where(first == 0, 0, fall), end.gain


def _norm(v: Vector, axis: Axis) -> Array:
    """Like the steps, this squares A. If that overflows, nothing is found right."""
    return jnp.sqrt(vec.dot(v, v, axis))
