"""Solves with H = A'A + λI for derivatives: u = H⁺(A'f + c), and with it A u.

The part n of c that lies in the null space of A needs care. Without damping it must be
left out. With damping it adds n / λ to u, and the rounding of A times that may swamp
the rest of A u. So a solve has up to three *turns*:

1. Solve as it stands. That is enough unless there is such an n.
2. Find the rest of c, which is q = A⁺A c, by a fit.
3. Solve with q in the place of c.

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
    """

    system: NormalSystem
    stopping: Stopping
    is_checked: Array
    patience: Array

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
    """u for q = c - `null`, with A u, and `dual`, which is M⁻¹u for a metric M.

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
    best: Preimage
    q: Vector
    turn: Array
    goes_on: Array


def preimage(inverse: Inverse, f: Vector, c: Vector) -> Preimage:
    system, stopping, is_checked, patience = inverse
    normal, axis, eps = system.A, system.settings.axis, system.settings.eps
    has_c, is_damped = ~vec.is_zero(c, axis), normal.is_damped
    may_split = has_c & ~normal.has_full_rank & (is_checked | ~is_damped)
    # With an n and no damping the first turn fails, and a wide A is sure to have one.
    patience *= is_checked & (not normal.is_wide)
    patience = jnp.where(may_split & ~is_damped, patience, stopping.max_steps)
    seen = normal.where_dependent(vec.where(is_damped, c, system.inverse_metric(c)))

    def take_turn(old: _Turns) -> _Turns:
        best, q, turn, goes_on = old
        projects = turn == _PROJECTION
        rhs = vec.where(projects, [*normal.A(seen), *vec.zeros_like(c)], [*f, *q])
        steps = jnp.minimum(stopping.max_steps, patience)
        steps = goes_on * jnp.where(turn == _DIRECT, steps, stopping.max_steps)
        fit = Problem(dataclasses.replace(system, is_consistent=projects), rhs, None)
        u, outcome = refine(fit, stopping._replace(max_steps=steps))
        dual, Au = outcome.extras.notes or u, normal.A(u)
        is_right = will_do(system, u, outcome, stopping) | ~is_checked
        outcome = outcome._replace(steps=outcome.steps + best.outcome.steps)

        size = vec.norm(Au, axis)
        doubt = jnp.where(is_right, jnp.zeros_like(size), vec.INFINITY)
        is_better = (turn == _DIRECT) | best.is_wrong | ~is_checked
        if normal.damping is not None:
            doubt = jnp.fmax(doubt, may_split * _doubt(inverse, u, size, turn == _REST))
            # What looks like a null vector may have a real image, above that rounding.
            change = vec.norm(vec.subtract(Au, best.Au), axis)
            is_same = ~(change > FALL * best.doubt * vec.norm(best.Au, axis))
            is_better |= (doubt < best.doubt) & is_same
        new = Preimage(u, Au, dual, vec.subtract(c, q), doubt, Outcome(*outcome[:4]))
        best = vec.where(goes_on & ~projects & is_better, new, best)

        rest = vec.where(is_damped, u, dual)
        if normal.dependent is not None:
            rest = list(map(jnp.where, normal.dependent, rest, c))
        is_open = (best.doubt > acceptable(eps) / FALL) | (patience == 0)
        goes_on &= may_split & jnp.where(projects, is_right, is_open) & (turn < _REST)
        return _Turns(best, vec.where(projects, rest, q), turn + 1, goes_on)

    is_wanted = has_c | ~vec.is_zero(f, axis)
    start = _Turns(Preimage.none(f, c), c, jnp.int32(_DIRECT), is_wanted)
    return repeat(lambda turns: turns.goes_on, take_turn, start).best


def _doubt(inverse: Inverse, u: Vector, size: Array, is_split: Any) -> Array:
    """The rounding of A u, or if c was split, the larger error that this may cause.

    The fit that splits it leaves λ / σ² of its part along a singular value σ in n.
    """
    normal, settings = inverse.system.A, inverse.system.settings
    rounding = settings.eps * vec.norm(normal.A(vec.scrambled(u)), settings.axis) / size
    ratio = vec.norm(normal.where_dependent(u), settings.axis) / size
    return jnp.fmax(rounding, is_split * (jnp.sqrt(normal.damping) * ratio) ** 2)
