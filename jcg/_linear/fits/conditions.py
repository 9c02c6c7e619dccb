"""The conditions that make x the shortest fit, as one symmetric linear system.

    G x - A'y - λ w = e      -A x - r = g      A w - y = f      A'r - λ x = c

G is the metric in which x is the shortest. A pseudo-inverse is no inverse to JAX, but
it is a part of the inverse of this. So JAX can transpose and differentiate the solve.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.batching.loops import repeat
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import as_linear_map
from jcg._core.differentiation.policy import Policy
from jcg._core.results.failure import Outcome
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.fits.inverse import Inverse, Preimage, preimage


def solve_conditions(
    policy: Policy, inverse: Inverse, e: Vector, g: Vector, c: Vector
) -> tuple[Vector, ...]:
    """x, y, r and w, for f = 0."""
    normal, n, m = inverse.system.A, len(e), len(g)

    def split(u: Vector) -> tuple[Vector, ...]:
        return u[:n], u[n : n + m], u[n + m : n + 2 * m], u[n + 2 * m :]

    def product(u: Vector) -> Vector:
        """JAX only differentiates this. G is held fixed, so G x is left out."""
        x, y, r, w = split(u)
        first = normal.residual(vec.scale(-1, y), w)
        second = vec.scale(-1, vec.add(normal.A(x), 1, r))
        third = vec.subtract(normal.A(w), y)
        return [*first, *second, *third, *normal.residual(r, x)]

    def solve(rhs: Vector) -> tuple[Vector, None]:
        x, y, r, w = checked_solve(policy, inverse, *split(rhs))
        return [*x, *y, *r, *w], None

    rhs = [*e, *g, *vec.zeros_like(g), *c]
    return split(as_linear_map(product, rhs, solve, solve)[0])


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def checked_solve(policy: Policy, inverse: Inverse, *rhs: Vector) -> tuple[Vector, ...]:
    """x, y, r and w for e, g, f and c, with no derivative. A failure gives NaN."""
    u, outcome, is_wrong = _eliminate(inverse, *rhs)
    policy.announce(outcome)
    return policy.enforce_derivative(u, outcome, is_wrong & inverse.is_checked)[0]


@jax.jit
@tiled
def _eliminate(
    inverse: Inverse, e: Vector, g: Vector, f: Vector, c: Vector
) -> tuple[tuple[Vector, ...], Outcome, Array]:
    """Solve H x = -A'g - c and then H w = A'f + G x - e, as two halves of one loop."""
    system, normal = inverse.system, inverse.system.A
    # Where x is unique any G will do, and zero spares a solve.
    has_choice = ~normal.is_damped & ~normal.has_full_rank

    def one_half(carry: tuple[Preimage, Preimage, Array]) -> tuple[Any, ...]:
        _, last, half = carry
        second = [*f, *vec.subtract(vec.scale(has_choice, last.dual), e)]
        rhs = vec.where(half == 0, vec.scale(-1, [*g, *c]), second)
        return last, preimage(inverse, *normal.parts(rhs)), half + 1

    none = Preimage.none(f, c)
    start = none, none, jnp.int32(0)
    first, second, _ = repeat(lambda carry: carry[2] < 2, one_half, start)

    x, w = first.u, second.u
    if normal.damping is not None and inverse.stray is None:
        gain = jnp.where(normal.is_damped, 1 / normal.damping, 0)
        x, w = vec.add(x, gain, first.null), vec.add(w, gain, second.null)
    x = vec.subtract(x, vec.scale(has_choice, system.inverse_metric(second.null)))
    y, r = vec.subtract(second.Au, f), vec.scale(-1, vec.add(g, 1, first.Au))
    is_first = first.is_wrong | (second.outcome.steps == 0) & ~second.is_wrong
    outcome = vec.where(is_first, first.outcome, second.outcome)
    outcome = outcome._replace(steps=first.outcome.steps + second.outcome.steps)
    return (x, y, r, w), outcome, first.is_wrong | second.is_wrong
