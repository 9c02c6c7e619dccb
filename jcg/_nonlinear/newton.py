"""The Newton step, as an estimate of how far each unknown is from the minimiser.

It is found by CG on H δ = -g. A small term of the objective, or a direction of low
curvature, can hide a long step behind a tiny part of g. So the residual is compared
entry by entry with the noise that rounding x would cause, and is taken below that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import tree
from jcg._core.loops import while_loop
from jcg._core.operators import Operator
from jcg._core.status import RUNNING, Status
from jcg._core.tree import Vector
from jcg._linear import step as recurrence
from jcg._nonlinear.model import Model
from jcg._nonlinear.ruler import HORIZON, largest_ratio

# Residuals in multiples of the noise: one that is solved, and one that may be noise.
_SOLVED, _QUIET = 4, 256
# The first steps are cheap, and find what a few stiff terms have hidden.
_FEWEST = 5
# A long step is needed only roughly: to this fall in the square of the residual.
_ROUGH = 1e-4
# A level direction changes f by this many times its rounding, and by this fraction.
_ROUNDINGS, _FRACTION = 8, 1e-4


class Newton(NamedTuple):
    """An estimate of the step to the minimiser.

    Attributes:
        is_complete: Whether it is the whole step, less any part along which f is level.
        gain: -g'δ, which is twice what the model says that f loses along it.
    """

    step: Vector
    gain: Array
    is_complete: Array
    products: Array


class _Search(NamedTuple):
    """CG under way.

    Attributes:
        excess, length: The residual over the noise, and the coarse length of the step.
        best, least: Of the iterates that are near, that with the least excess.
        is_blind: Whether f slopes along a direction whose curvature is lost in rounding.
    """

    cg: recurrence.State
    excess: Array
    length: Array
    best: Vector
    least: Array
    is_blind: Array


def newton_step(
    model: Model, M: Operator | None, budget: Array, patience: Array, is_hasty: Array
) -> Newton:
    """Solve for the step, in at most `budget` steps of CG.

    For the first `patience` of them it looks far below the noise. A step that is not
    near is found roughly, or if the caller `is_hasty` not at all.
    """
    here, ruler = model.here, model.ruler
    eps, axis = ruler.eps, ruler.axis
    r, unit = tree.normalise(tree.scale(-1, here.gradient), axis)
    stride, whole = unit / model.stiffness, here.extras[1] or here.gradient
    noise = [eps * (w + abs(g)) / unit for w, g in zip(model.swing, whole, strict=True)]

    def is_solved(search: _Search) -> Array:
        return search.excess <= jnp.where(search.cg.steps < patience, eps**0.5, _SOLVED)

    def goes_on(search: _Search) -> Array:
        rough = (search.cg.rr <= _ROUGH * first.cg.rr) & (search.least > _QUIET)
        enough = search.length > jnp.where(is_hasty | rough, ruler.near, HORIZON)
        running = (search.cg.status == RUNNING) & (search.cg.steps < budget)
        is_early = (search.cg.steps < _FEWEST) & (search.excess > eps**2)
        return running & ~enough & (is_early | ~is_solved(search))

    def noted(
        cg: recurrence.State, best: Vector, least: Array, is_blind: Array
    ) -> _Search:
        excess = largest_ratio(cg.r, noise, axis)
        length = ruler.coarse(tree.scale(stride, cg.x))
        better = (excess < least) & (length <= ruler.near)
        best, least = tree.where(better, (cg.x, excess), (best, least))
        return _Search(cg, excess, length, best, least, is_blind)

    def advance(search: _Search) -> _Search:
        cg, move = recurrence.step(model.product, M, search.cg, axis, model.project)
        is_flat = move.taken & (move.direction.curvature <= eps * model.scale_of(cg.d))
        is_blind = search.is_blind | (is_flat & ~has_no_slope(cg))
        return noted(cg, search.best, search.least, is_blind)

    def has_no_slope(cg: recurrence.State) -> Array:
        return unit * (cg.rho / ruler.coarse(cg.d)) <= _level_slope(model)

    cg = recurrence.start(r, tree.dot(r, r, axis), jnp.int32(0), jnp.int32(RUNNING))
    first = noted(cg, cg.x, jnp.full_like(unit, jnp.inf), jnp.bool_(False))
    search = while_loop(goes_on, advance, first)

    # If minimisers are not unique, CG ends by following noise along the set of them.
    # That shows as a last direction with no curvature to stop it and no slope either.
    cg, curved = search.cg, search.cg.status == Status.NEGATIVE_CURVATURE
    per_length = 1 / ruler.coarse(cg.d)
    is_level = (curved | (search.length > HORIZON)) & (search.least <= _QUIET)
    is_level &= has_no_slope(cg)

    step = tree.scale(stride, tree.where(is_level, search.best, cg.x))
    onward = curved & ~is_level & jnp.isfinite(per_length)
    step = tree.where(onward, tree.add(step, HORIZON * per_length, cg.d), step)
    gain, products = (
        tree.dot(here.gradient, step, axis),
        cg.steps + (cg.status != RUNNING),
    )
    is_complete = (is_solved(search) | is_level) & ~search.is_blind
    return Newton(step, jnp.abs(gain), is_complete, products)


def _level_slope(model: Model) -> Array:
    """The change in f, over a step of length 1, that is as good as none."""
    eps, energy, value = model.ruler.eps, model.energy, jnp.abs(model.here.value)
    # A sum of squares that is small beside its terms is rounded by far less than they.
    rounding = eps * jnp.sqrt(energy) * jnp.sqrt(value.clip(eps**2 * energy, energy))
    slight = _FRACTION * value + (_ROUNDINGS * eps) ** 2 * energy
    return jnp.minimum(_ROUNDINGS * rounding, slight)
