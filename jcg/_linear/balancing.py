"""The norm in which GMRES minimises the residual, if it has a preconditioner.

Let A = D F for a benign F, and let M = D⁻¹ undo the scaling. Then A M = D F D⁻¹ has the
eigenvalues of F but is far from normal, and a restart stalls on it. The cure is to
minimise ‖W r‖, and so to work with W A M W⁻¹. The best W is M here. It is √M if the
columns are scaled too, and I if they alone are.

A similarity keeps the eigenvalues, so the one that leaves the least Frobenius norm
leaves the least departure from normality (Henrici, Numer. Math. 4, 1962).
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Operators
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector

# Weights must lower the norm by this factor, so that rounding does not decide a tie.
_MARGIN = 1.001


def weighted(operators: Operators, weights: Vector | None) -> Operators:
    """W A, and M W⁻¹."""
    A, M = operators.A, operators.M
    if weights is None or M is None:
        return operators
    return operators._replace(
        A=lambda z: vec.multiply(weights, A(z)), M=lambda v: M(unweighted(v, weights))
    )


def unweighted(v: Vector, weights: Vector) -> Vector:
    return [part / w for part, w in zip(v, weights, strict=True)]


def balancing_weights(operators: Operators, like: Vector) -> Vector:
    """The best of I, √M and M, whose diagonal is read from its product with a probe."""
    (A, M, axis, _), probe = operators, vec.irregular(like)
    ones = [1 + part.real for part in vec.zeros_like(like)]
    assert M is not None

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, least, weights, turn = carry
        z = lax.stop_gradient(M(unweighted(probe, weights)))
        norm = vec.norm(vec.multiply(weights, lax.stop_gradient(A(z))), axis)
        is_best = (turn == 0) | (_MARGIN * norm < least)
        best, least = vec.where(is_best, (weights, norm), (best, least))
        sizes = [abs(p / u) for p, u in zip(z, probe, strict=True)]
        largest, floor = vec.max_abs(sizes, axis), jnp.finfo(norm.dtype).tiny ** (1 / 3)
        root = [jnp.sqrt(size / largest).clip(floor) for size in sizes]
        weights = vec.where(turn == 0, root, vec.multiply(weights, weights))
        return best, least, weights, turn + 1

    start = ones, jnp.zeros((), vec.real_dtype(like)), ones, jnp.int32(0)
    return nested_loop(lambda carry: carry[-1] < 3, attempt, start)[0]
