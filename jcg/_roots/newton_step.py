"""One step of Newton's method: a linear solve for d, and a search along it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.arguments import as_scalar
from jcg._core.batching.loops import batched_together, repeat
from jcg._core.results.status import Status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL
from jcg._linear.checking.refine import refine
from jcg._linear.checking.verdict import NEAR
from jcg._linear.method import Method
from jcg._linear.settings import Settings
from jcg._linear.system import Problem, System
from jcg._nonlinear.linearise import jacobian_product
from jcg._roots.scaling import Scaling, row_terms

TENTH = np.float32(1 / FALL)
# Armijo's share of the predicted fall (Dennis and Schnabel, 1983, section 6.3).
_SUFFICIENT = 1e-4


class Point(NamedTuple):
    """An x, with F(x) and the norm of that."""

    x: Vector
    F: Vector
    norm: Array


class Linearised(NamedTuple):
    """The Jacobian at x, with |J||x|, and the `system` to solve in its place."""

    J: Staged
    terms: Vector
    system: System
    scaling: Scaling | None

    def weighed(self, F: Vector) -> Vector:
        return F if self.scaling is None else vec.multiply(self.scaling.rows, F)

    def unscaled(self, y: Vector) -> Vector:
        return y if self.scaling is None else vec.multiply(self.scaling.columns, y)

    def fall(self, old: Point, new: Point) -> Array:
        """The ratio of the residuals, scaled or not, whichever is lower."""
        if self.scaling is None:
            return new.norm / old.norm
        axis = self.system.settings.axis
        before, after = (vec.norm(self.weighed(point.F), axis) for point in (old, new))
        return jnp.fmin(new.norm / old.norm, after / before)

    @property
    def has_unlike_units(self) -> Array | bool:
        if self.scaling is None:
            return False
        factors = [*self.scaling.rows, *self.scaling.columns]
        return vec.max_abs(factors, self.system.settings.axis) > 1


class Root(eqx.Module):
    """F(x) = 0, with the way to solve with its Jacobian.

    Attributes:
        M_at: Makes the preconditioner at a point.
        linear_limit: The most steps of each linear solve.
        is_scaled: Whether those solves are given a `Scaling`.
    """

    F: Staged
    M_at: Staged | None
    method: Method
    linear_limit: Array
    is_scaled: bool = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)

    def at(self, x: Vector) -> Point:
        x = representable(x, self.settings.dtypes)
        return Point(x, F := self.F(x), vec.norm(F, self.settings.axis))

    def linearised(self, x: Vector, F: Vector) -> Linearised:
        J, axis = jacobian_product(self.F, x), self.settings.axis
        terms, scaling = row_terms(J, x, axis), None
        if self.is_scaled:
            scaling = Scaling.of(J, vec.add(terms, 1, list(map(abs, F))), x, axis)
        A, M = scaling.applied(J, x) if scaling else J, self.M_at and self.M_at(x)
        system = System(A, M, self.method, self.settings.plain())
        return Linearised(J, terms, system, scaling)


class Direction(NamedTuple):
    """A d with J d ≈ -F, and the norms of d, of its error and of its residual."""

    d: Vector
    size: Array
    error: Array
    residual: Array
    status: Array
    steps: Array

    @property
    def measured(self) -> Array:
        """The distance from x to the root, as Newton's method sees it."""
        return jnp.fmin(self.size + self.error, vec.INFINITY)


def direction(
    linear: Linearised, here: Point, eta: Array, limit: Array, negligible: Array
) -> Direction:
    """Solve to a relative residual of `eta`.

    If x is free to shift, J is singular, and away from a root F is not quite in its
    range. A solve that tries to remove that part fails, far along the null vector. So
    a failed solve with more than a `negligible` d is tried again more loosely, and the
    first that succeeds replaces it if its d is far shorter.
    """
    b, axis = linear.weighed(vec.scale(-1, here.F)), linear.system.settings.axis
    # -F has the same roots as F, so J may have either sign.
    any_sign = as_scalar(True, bool)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, eta, goes_on = carry
        stopping = Stopping(eta, 0 * eta, goes_on * limit, any_sign)
        y, solved = refine(Problem(linear.system, b, None), stopping)
        size = vec.norm(d := linear.unscaled(y), axis)
        residual = solved.residual_norm / solved.extras.size * here.norm
        assert solved.error is not None
        error = jnp.where(residual == 0, 0, size * solved.error)
        new = Direction(d, size, error, residual, solved.status, best.steps)
        has_failed = solved.status != Status.CONVERGED
        stands = (best.steps == 0) | ~has_failed & (FALL**2 * size < best.size)
        best = vec.where(goes_on & stands, new, best)
        goes_on &= has_failed & (best.size > negligible) & (eta < 1 - TENTH)
        eta = jnp.fmax(jnp.sqrt(eta), jnp.fmin(NEAR * residual / here.norm, TENTH))
        return best._replace(steps=best.steps + solved.steps), eta, goes_on

    zero, no = 0 * eta, jnp.int32(0)
    none = Direction(vec.zeros_like(here.F), zero, zero, here.norm, no, no)
    start = batched_together((none, eta, limit > 0))
    return repeat(lambda carry: carry[-1], attempt, start)[0]


def line_search(
    problem: Root,
    linear: Linearised,
    here: Point,
    found: Direction,
    length: Array,
    rounding: Array,
    tries_zero: Array,
) -> tuple[Point, Array, Array]:
    """The point x + t d, with t and the evaluations. If none will do, t is zero.

    A whole step need only lower ‖F‖ to within its `rounding`, which can hide the error
    that the step removes. The first try may be of x = 0, which must be exact.
    """
    eps = np.float32(problem.settings.eps)
    shortest = eps * jnp.clip(length / found.size, eps**2, 1)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, t, count, goes_on = carry
        is_zero = tries_zero & (count == 0)
        trial = problem.at(vec.scale(~is_zero, vec.add(here.x, t, found.d)))
        fall = linear.fall(here, trial)
        most = 1 - _SUFFICIENT * t + (t == 1) * rounding / here.norm
        is_found = goes_on & jnp.where(is_zero, trial.norm == 0, fall < most)
        # The minimum of the parabola through ‖F‖², between a tenth and a half of t.
        shorter = jnp.fmin(t * jnp.fmax(t / (fall**2 - 1 + 2 * t), TENTH), t / 2)
        shorter *= shorter >= shortest
        t = jnp.where(goes_on & ~is_found & ~is_zero, shorter, t)
        best = vec.where(is_found, trial, best)
        return best, t, count + goes_on, goes_on & ~is_found & (t > 0)

    is_wanted = (found.size > 0) & jnp.isfinite(found.size)
    start = here, is_wanted.astype(length.dtype), jnp.int32(0), is_wanted
    return repeat(lambda carry: carry[-1], attempt, start)[:3]
