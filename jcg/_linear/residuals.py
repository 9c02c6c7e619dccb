"""A second try at a cotangent, by conjugate residuals.

CG fails on two kinds of adjoint system that have a right answer. One is not symmetric,
as with rows that fix boundary values. The other is singular, with a cotangent that
leaves the range of A, if only by rounding. Conjugate residuals (Stiefel, Comment. Math.
Helv. 29, 1955) lower r'Mr at every step, so they often solve the first kind, and on
the second they end at a residual with A M r = 0. No tangent of x can see such an r,
since CG keeps x within M times the range of A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.loops import while_loop
from jcg._core.operators import Operator
from jcg._core.tree import Axis, Vector

# Runs of the recurrence. Each after the first starts from the true residual.
_RUNS = 3
# M r is a null vector if A shrinks it to this many eps of what it does to others.
_NULL = 16


class Fit(NamedTuple):
    """An x with the norm of its true residual r, and whether M r is a null vector."""

    x: Vector
    norm: Array
    is_null: Array


class _State(NamedTuple):
    """The recurrence, with z = M r.

    Attributes:
        weight: (A d)'M (A d).
        flatness: ‖A z‖ over what rounding would make of it.
    """

    x: Vector
    r: Vector
    z: Vector
    d: Vector
    Ad: Vector
    MAd: Vector
    weight: Array
    flatness: Array
    steps: Array
    running: Array


class _Runs(NamedTuple):
    """The state between runs. `fit` is that of the x from which the last one began."""

    x: Vector
    fit: Fit
    drift: Vector
    steps: Array
    count: Array  # type: ignore[assignment]


def least_residual(
    A: Operator,
    M: Operator,
    b: Vector,
    x: Vector,
    target: Array,
    max_steps: Array,
    axis: Axis,
) -> Fit:
    """Improve x until ‖b - A x‖ ≤ `target` or can fall no more, within `max_steps`."""
    zero, one = tree.zeros_like(b), jnp.ones_like(target)

    def run(old: _Runs) -> _Runs:
        r = tree.subtract(b, A(old.x))
        z, norm = M(r), tree.norm(r, axis)
        noise = jnp.finfo(norm.dtype).eps * _gain(A(tree.scrambled(z)), z, axis)
        limit = jnp.where((old.count < _RUNS) & (norm > target), max_steps, 0)
        state = _State(
            old.x, r, z, zero, zero, zero, one, one, old.steps, jnp.bool_(True)
        )
        state = while_loop(
            lambda state: state.running,
            lambda state: _step(A, M, state, noise, target, limit, axis),
            state,
        )
        fit = Fit(old.x, norm, state.flatness <= _NULL)
        drift = tree.scale(tree.dot(r, old.x, axis) / tree.dot(r, z, axis), z)
        count = jnp.where(state.steps > old.steps, old.count + 1, _RUNS + 1)
        return _Runs(state.x, fit, drift, state.steps, count)

    # The last run takes no step, so its fit is that of the answer.
    none = jnp.int32(0)
    start = _Runs(x, Fit(x, target, jnp.bool_(False)), zero, none, none)
    _, fit, drift, _, _ = while_loop(lambda runs: runs.count <= _RUNS, run, start)
    # The steps also move x along the null vector, which the answer is better without.
    return fit._replace(x=tree.where(fit.is_null, tree.subtract(fit.x, drift), fit.x))


def _step(
    A: Operator,
    M: Operator,
    old: _State,
    noise: Array,
    target: Array,
    limit: Array,
    axis: Axis,
) -> _State:
    Az = A(old.z)
    beta = -tree.dot(Az, old.MAd, axis) / old.weight
    d, Ad = tree.add(old.z, beta, old.d), tree.add(Az, beta, old.Ad)
    MAd = M(Ad)
    weight = tree.dot(Ad, MAd, axis)
    alpha = tree.dot(old.z, Ad, axis) / weight
    x, r, z = (
        tree.add(u, a, v)
        for u, a, v in ((old.x, alpha, d), (old.r, -alpha, Ad), (old.z, -alpha, MAd))
    )
    flatness, above = _gain(Az, old.z, axis) / noise, tree.dot(r, r, axis) > target**2
    # A step that hardly changes r would be the same again for ever.
    moves = jnp.abs(alpha) * _gain(Ad, old.r, axis) > jnp.finfo(alpha.dtype).eps
    taken = moves & (flatness > _NULL / 4) & (old.steps < limit)
    new = _State(x, r, z, d, Ad, MAd, weight, flatness, old.steps + 1, above)
    return tree.where(taken, new, old._replace(flatness=flatness, running=taken))


def _gain(u: Vector, v: Vector, axis: Axis) -> Array:
    return jnp.sqrt(tree.dot(u, u, axis) / tree.dot(v, v, axis))
