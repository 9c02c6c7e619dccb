"""Solves with H = A'A + λI for derivatives: u = H⁺(A'f + c), and with it A u.

The part n of c that lies in the null space of A needs care. Without damping it must be
left out. With damping it adds n / λ to u, and the rounding of A times that may swamp
the rest of A u. So a solve has up to four *turns*:

1. Solve as it stands. That is enough unless there is such an n.
2. Find the y with c = A'y + n. The fit to A c gives it, as the sum of its residuals.
3. Fit u to f + y, which has no null part to go wrong.
4. With damping, n still holds about λ u, which is no null vector. Put that back.

They are turns of one loop, so that the solver is compiled once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.results.failure import Outcome
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL, acceptable
from jcg._linear.checking.refine import refine
from jcg._linear.checking.verdict import TOLERABLE
from jcg._linear.derivatives.implicit import for_stopping, will_do
from jcg._linear.fits.system import Fit, NormalSystem
from jcg._linear.system import Problem

_DIRECT, _PROJECTION, _REST = range(3)


class Inverse(NamedTuple):
    """How to solve with H.

    Attributes:
        is_checked: Whether a solve that fails is to be mended or refused.
        patience: The steps after which the first turn gives up, if there is no damping.
        stray: If c should have no null part, how much of one it may have, relatively.
    """

    system: NormalSystem
    stopping: Stopping
    is_checked: Array
    patience: Array
    stray: Array | None = None

    @classmethod
    def of(
        cls, policy: Policy, fit: Fit, rules: Rules, converged: Any, steps: Any
    ) -> "Inverse":
        """For the derivatives of a fit that has `converged` or not in some `steps`."""
        stopping = rules.derivative(converged)
        system = for_stopping(fit.system.for_derivatives(None), stopping)
        settings = dataclasses.replace(system.settings, linear=True)
        M = lax.stop_gradient(system.M)
        system = dataclasses.replace(system, M=M, settings=settings)
        is_checked = jnp.asarray(policy.checks_derivative(converged, stopping))
        patience = 2 * jnp.int32(steps).clip(max=2**29) + FALL
        return cls(system, stopping, is_checked, patience)


class Preimage(NamedTuple):
    """u for c - `null`, with A u, and `dual`, which is M⁻¹u for a metric M.

    Attributes:
        doubt: The relative error in A u that is due to n. Infinite if a solve failed.
    """

    u: Vector
    Au: Vector
    dual: Vector
    null: Vector
    doubt: Array
    outcome: Outcome

    @classmethod
    def none(cls, f: Vector, c: Vector) -> "Preimage":
        """That of zeros like f and c."""
        zero, code = vec.zeros_like(c), jnp.int32(0)
        number = jnp.zeros((), vec.real_dtype(c))
        outcome = Outcome(code, code, number, code)
        return cls(zero, vec.zeros_like(f), zero, zero, number, outcome)

    @property
    def is_wrong(self) -> Array:
        return ~(self.doubt <= TOLERABLE)


class _Turns(NamedTuple):
    """The `best` so far, and the next right-hand side with the `null` part it lacks."""

    best: Preimage
    rhs: Vector
    null: Vector
    turn: Array
    goes_on: Array


def preimage(inverse: Inverse, f: Vector, c: Vector) -> Preimage:
    system, stopping, is_checked, patience, _ = inverse
    normal, axis, eps = system.A, system.settings.axis, system.settings.eps
    has_c, is_damped, zero = ~vec.is_zero(c, axis), normal.is_damped, vec.zeros_like(c)
    may_split = has_c & ~normal.has_full_rank & (is_checked | ~is_damped)
    # With an n and no damping the first turn fails, and a wide A is sure to have one.
    patience *= is_checked & (not normal.is_wide)
    patience = jnp.where(may_split & ~is_damped, patience, stopping.max_steps)

    def metric(v: Vector) -> Vector:
        """The x for which G x = v, in the columns that a null vector can reach."""
        return normal.where_dependent(vec.where(is_damped, v, system.inverse_metric(v)))

    seen = metric(c)

    def take_turn(old: _Turns) -> _Turns:
        best, rhs, null, turn, goes_on = old
        projects = turn == _PROJECTION
        rhs = vec.where(projects, [*normal.A(seen), *zero], rhs)
        steps = jnp.minimum(stopping.max_steps, patience)
        steps = goes_on * jnp.where(turn == _DIRECT, steps, stopping.max_steps)
        fit = Problem(dataclasses.replace(system, projects=projects), rhs, None)
        u, outcome = refine(fit, stopping._replace(max_steps=steps))
        y, h = normal.parts(outcome.extras.notes)
        Au, Aty = normal.A(u), normal.adjoint(y)
        dual = vec.add(Aty, 1, h) if system.has_metric else u
        # No residual has checked y, so a projection must find that it gives u.
        gap = vec.norm(vec.subtract(metric(Aty), normal.where_dependent(u)), axis)
        is_right = ~projects | (gap <= acceptable(eps) * vec.norm(seen, axis))
        is_right = is_right & will_do(system, u, outcome, stopping) | ~is_checked
        outcome = outcome._replace(steps=outcome.steps + best.outcome.steps)

        doubt = jnp.where(is_right, jnp.zeros_like(best.doubt), vec.INFINITY)
        is_better = (turn == _DIRECT) | best.is_wrong | ~is_checked
        if normal.damping is not None:
            doubt = jnp.fmax(doubt, may_split * _doubt(inverse, c, u, Au, turn))
            # What looks like a null vector may have a real image, above that rounding.
            change = vec.norm(vec.subtract(Au, best.Au), axis)
            is_same = ~(change > FALL * best.doubt * vec.norm(best.Au, axis))
            is_better |= (doubt < best.doubt) & is_same
        new = Preimage(u, Au, dual, null, doubt, Outcome(*outcome[:4]))
        best = vec.where(goes_on & ~projects & is_better, new, best)

        rest = vec.subtract(c, Aty)
        n, last = normal.where_dependent(rest), _REST + jnp.int32(is_damped)
        split = [*vec.add(f, 1, y), *vec.subtract(rest, n)], n
        if normal.damping is not None:
            moved = vec.scale(normal.damping, normal.where_dependent(u))
            b, load = normal.parts(rhs)
            again = [*b, *vec.add(load, 1, moved)], vec.subtract(null, moved)
            split = vec.where(projects, split, again)
        is_open = (best.doubt > acceptable(eps) / FALL) | (patience == 0)
        goes_on &= may_split & jnp.where(projects, is_right, is_open) & (turn < last)
        return _Turns(best, *split, turn + 1, goes_on)

    is_wanted = has_c | ~vec.is_zero(f, axis)
    start = _Turns(Preimage.none(f, c), [*f, *c], zero, jnp.int32(_DIRECT), is_wanted)
    return repeat(lambda turns: turns.goes_on, take_turn, start).best


def _doubt(inverse: Inverse, c: Vector, u: Vector, Au: Vector, turn: Array) -> Array:
    """The relative error that a small damping leaves in u or in A u.

    A split mistakes about λ / σ² of the part of c along a singular value σ for n.
    Without one, A u is rounded with n / λ in it, and u has any stray n divided by λ.
    """
    normal, settings = inverse.system.A, inverse.system.settings
    vectors = Au, normal.A(vec.scrambled(u)), normal.where_dependent(u), u, c
    size, terms, dependent, length, load = (vec.norm(v, settings.axis) for v in vectors)
    bias, stray = (jnp.sqrt(normal.damping) * dependent / size) ** 2, 0 * size
    bias = jnp.where(turn > _REST, bias**2, bias)
    if inverse.stray is not None:  # It is only a bound, so it condemns no solve.
        stray = jnp.fmin(inverse.stray * load / (normal.damping * length), TOLERABLE)
    return jnp.fmax(
        settings.eps * terms / size, jnp.where(turn == _DIRECT, stray, bias)
    )
