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
from jax import Array

from jcg._core.batching.loops import while_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# The runs that look for n, and those that solve. The last of each kind only measures.
_RUNS = 4
# M n is a null vector if A leaves no more of it than this many times its rounding.
_NULL = 16


class Fit(NamedTuple):
    """An x for A x = b - n.

    Attributes:
        norm, noise: Its true residual, and the level of rounding in that.
        is_partial: Whether n is a null part of b. Otherwise it is zero.
    """

    x: Vector
    n: Vector
    norm: Array
    noise: Array
    is_partial: Array


class _State(NamedTuple):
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
    steps_left: Array


def least_residual(
    A: Operator,
    M: Operator,
    b: Vector,
    x: Vector,
    target: Array,
    max_steps: Array,
    axis: Axis,
) -> Fit:
    """Improve x, in eight runs of at most `max_steps` steps. b should be near 1."""
    eps, zero = jnp.finfo(target.dtype).eps, vec.zeros_like(b)

    def run(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        (x, n, _, _, is_partial), index = carry
        solving, measuring = index >= _RUNS, index % _RUNS == _RUNS - 1
        v = vec.where(solving, x, M(n))
        Av, noise = A(v), eps * vec.norm(A(vec.scrambled(v)), axis)
        r = vec.where(solving, vec.subtract(vec.subtract(b, n), Av), Av)
        norm = vec.norm(r, axis)
        goal = jnp.maximum(jnp.where(solving, target, eps**0.5 * norm), noise)
        dx, dy = _reduce(A, M, r, goal / norm, max_steps * ~measuring, axis)
        is_partial = jnp.where(solving, is_partial, norm < _NULL * noise)
        rest = vec.where(measuring & ~is_partial, zero, vec.subtract(n, dy))
        x, n = vec.where(solving, (vec.add(x, 1, dx), n), (x, rest))
        return Fit(x, n, norm, noise, is_partial), index + 1

    start = Fit(x, b, target, target, jnp.bool_(False)), jnp.int32(0)
    return while_loop(lambda carry: carry[1] < 2 * _RUNS, run, start)[0]


def _reduce(
    A: Operator, M: Operator, b: Vector, factor: Array, max_steps: Array, axis: Axis
) -> tuple[Vector, Vector]:
    """An x that reduces b - A x and M times it by `factor` if it can, and M⁻¹ x."""
    b, unit = vec.normalise(b, axis)
    z, eps = M(b), jnp.finfo(unit.dtype).eps
    goals = [factor**2 * vec.dot(v, v, axis) for v in (b, z)]

    def step(old: _State) -> _State:
        Az = A(old.z)
        beta = -vec.dot(Az, old.MAd, axis) / old.weight
        p, d = vec.add(old.r, beta, old.p), vec.add(old.z, beta, old.d)
        Ad = vec.add(Az, beta, old.Ad)
        MAd = M(Ad)
        weight, slope = vec.dot(Ad, MAd, axis), vec.dot(old.z, Ad, axis)
        alpha = slope / weight
        x, y = vec.add(old.x, alpha, d), vec.add(old.y, alpha, p)
        r, z = vec.add(old.r, -alpha, Ad), vec.add(old.z, -alpha, MAd)
        above = (vec.dot(r, r, axis) > goals[0]) | (vec.dot(z, z, axis) > goals[1])
        left = (old.steps_left - 1) * above
        # A step that takes nothing from r'Mr would be the same again for ever.
        moves = alpha * slope / vec.dot(old.r, old.z, axis) > eps
        new = _State(x, y, r, z, p, d, Ad, MAd, weight, left)
        return vec.where(moves, new, old._replace(steps_left=0 * left))

    zero, steps = vec.zeros_like(b), max_steps * (factor < 1)
    state = _State(zero, zero, b, z, zero, zero, zero, zero, jnp.ones_like(unit), steps)
    state = while_loop(lambda state: state.steps_left > 0, step, state)
    return vec.scale(unit, state.x), vec.scale(unit, state.y)
