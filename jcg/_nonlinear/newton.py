"""The Newton step, as an estimate of how far each unknown is from the minimiser.

It is found by CG on H δ = -g. A small term of the objective, or a direction of low
curvature, can hide a long step behind a tiny part of g. So the residual is compared
entry by entry with the noise that rounding x would cause, and is taken below that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core import recurrence
from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Control, Operators
from jcg._core.results.status import Status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Operator, Vector
from jcg._nonlinear.componentwise import HORIZON, largest_ratio
from jcg._nonlinear.model import Model, random_like

# Residuals in multiples of the noise: one that is solved, and one that may be noise.
_SOLVED, _QUIET = 4, 256
# The first steps are cheap, and find what a few stiff terms have hidden.
_FEWEST = 5
# A long step is needed only roughly: to this fall in the square of the residual.
_ROUGH = 1e-4
# A slope is real if it is the same, to within a half, at so many points that are this
# many eps away. Independent normal noise passes that test about twice in a hundred.
SAMPLES, _NUDGE = 4, 64
# A curvature below this many eps of its terms is rounding.
_SINGULAR = 2
# A null direction changes f by this many times its rounding, and by this fraction.
_ROUNDINGS, _FRACTION = 8, 1e-4
# Or by no more than an error of this many eps in x would.
_LAST_DIGITS = 4


class Newton(NamedTuple):
    """An estimate of the step to the minimiser.

    Attributes:
        is_complete: Whether it is the whole step, less any part along a null direction.
        gain: The squared Newton decrement, -g'δ, which is twice the fall in the model.
    """

    step: Vector
    gain: Array
    is_complete: Array
    products: Array
    evaluations: Array


class _NewtonSolve(NamedTuple):
    """CG under way.

    Attributes:
        excess, length: The residual over the noise, and the coarse length of the step.
        best, least: Of the iterates that are near, that with the least excess.
        is_singular: Whether the curvature of the last direction is lost in rounding.
        is_blind: Whether f slopes along any such direction, so that H is no guide.
    """

    cg: recurrence.State
    control: Control
    Ad: Vector
    excess: Array
    length: Array
    best: Vector
    least: Array
    is_singular: Array
    is_blind: Array


def newton_step(
    model: Model,
    M: Operator | None,
    budget: Array,
    patience: Array,
    is_hasty: Array,
    may_evaluate: Array,
) -> Newton:
    """Solve for the step, in at most `budget` steps of CG.

    For the first `patience` of them it looks far below the noise. A step that is not
    near is found roughly, or if the caller `is_hasty` not at all.
    """
    here, norm = model.here, model.norm
    eps, axis = norm.eps, norm.axis
    r, unit = vec.normalise(vec.scale(-1, here.gradient), axis)
    stride, whole = unit / model.stiffness, here.extras[1] or here.gradient
    noise = [
        eps * (w + abs(g)) / unit for w, g in zip(model.row_sums, whole, strict=True)
    ]
    operators = Operators(model.product, M, axis, model.project)
    null_slope = _null_slope(model)

    def is_solved(search: _NewtonSolve) -> Array:
        is_patient = search.control.steps < patience
        return search.excess <= vec.either(is_patient, eps**0.5, _SOLVED)

    def may_be_null(search: _NewtonSolve) -> Array:
        return (search.least <= _QUIET) & has_no_slope(search.cg)

    def has_no_slope(cg: recurrence.State) -> Array:
        return unit * (cg.rho / norm.coarse(cg.d)) <= null_slope

    def is_adrift(search: _NewtonSolve) -> Array:
        """Whether the step has grown long, with neither curvature nor slope."""
        # Not in `advance`, where one more reader of r changes how XLA rounds it.
        x, Ax = search.cg.x, vec.subtract(r, search.cg.r)
        slope, curvature = map(jnp.abs, vec.dots([(x, r), (x, Ax)], axis))
        is_singular = curvature <= _SINGULAR * eps * model.scale_of(x)
        has_left = (search.least <= _QUIET) & (search.length > norm.acceptable)
        return has_left & is_singular & (unit * (slope / norm.coarse(x)) <= null_slope)

    def goes_on(search: _NewtonSolve) -> Array:
        cg, control = search.cg, search.control
        rough = (cg.rr <= _ROUGH * first.cg.rr) & (search.least > _QUIET)
        enough = search.length > vec.either(is_hasty | rough, norm.acceptable, HORIZON)
        enough = jnp.where(may_be_null(search), search.is_singular, enough)
        enough |= is_adrift(search)
        is_early = (control.steps < _FEWEST) & (search.excess > eps**2)
        running = control.is_running & (control.steps < budget)
        return running & ~enough & (is_early | ~is_solved(search))

    def advance(old: _NewtonSolve) -> _NewtonSolve:
        cg, move = recurrence.step(operators, old.cg, old.control)
        excess = largest_ratio(cg.r, noise, axis)
        length = norm.coarse(vec.scale(stride, cg.x))
        better = (excess < old.least) & (length <= norm.acceptable)
        best, least = vec.where(better, (cg.x, excess), (old.best, old.least))
        is_singular = move.line.curvature <= _SINGULAR * eps * model.scale_of(cg.d)
        is_blind = old.is_blind | (is_singular & move.taken & ~has_no_slope(cg))
        return _NewtonSolve(
            cg,
            old.control.after(move),
            move.line.Ad,
            excess,
            length,
            best,
            least,
            is_singular,
            is_blind,
        )

    cg = recurrence.start(r, vec.dot(r, r, axis))
    excess, no = largest_ratio(r, noise, axis), jnp.bool_(False)
    first = _NewtonSolve(
        cg, Control.new(), cg.d, excess, jnp.zeros_like(unit), cg.x, excess, no, no
    )
    search = nested_loop(goes_on, advance, first)

    # If minimisers are not unique, CG ends by following noise along the set of them.
    # That shows as a last direction with no curvature to stop it and no slope either.
    # If H is ill-conditioned too, rounding leaves some curvature in every direction.
    # Those parts cancel in the sum, so it is then the whole step that shows it.
    cg, curved = search.cg, search.control.status == Status.NEGATIVE_CURVATURE
    adrift = is_adrift(search)
    is_doubtful = adrift | (search.is_singular & may_be_null(search))
    suspect = vec.where(adrift, (cg.x, vec.subtract(r, cg.r)), (cg.d, search.Ad))
    is_tested, per_length = is_doubtful & may_evaluate, 1 / norm.coarse(cg.d)
    is_real, evaluations = nested_loop(
        lambda c: c[0] & (c[1] < SAMPLES),
        lambda c: (_slope_persists(model, *suspect, seed=c[1]), c[1] + 1),
        (is_tested, jnp.int32(0)),
    )
    is_null = is_tested & ~is_real
    step = vec.scale(stride, vec.where(is_null, search.best, cg.x))
    onward = curved & ~is_null & jnp.isfinite(per_length)
    step = vec.where(onward, vec.add(step, HORIZON * per_length, cg.d), step)
    gain = jnp.abs(vec.dot(here.gradient, step, axis))
    is_complete = (is_solved(search) | is_null) & ~search.is_blind
    products = search.control.steps + ~search.control.is_running
    return Newton(step, gain, is_complete, products, evaluations)


def _slope_persists(model: Model, d: Vector, Ad: Vector, seed: Array) -> Array:
    """Whether a slope that rounding could explain is the same at a point nearby.

    That is, whether |d'(g(x + s) - g(x) - H s)| < |d'g(x)| / 2 for a random, tiny s.
    The bound on rounding is often far too high. An offset in f makes it the only one.
    """
    here, norm = model.here, model.norm
    eps, axis, nudge = norm.eps, norm.axis, random_like(here.x, model.sizes, seed)
    there = model.evaluate(vec.add(here.x, min(_NUDGE * eps, eps**0.5), nudge))
    moved = vec.subtract(there.x, here.x)
    change = vec.subtract(there.gradient, here.gradient)
    pairs = [(here.gradient, d), (change, d), (moved, Ad)]
    slope, seen, expected = vec.dots(pairs, axis)
    # Where a sum of squares is itself rounding, no slope matters.
    stake = jnp.maximum(jnp.abs(slope) / norm.coarse(d), jnp.abs(here.value))
    matters = stake > (_LAST_DIGITS * eps) ** 2 * model.energy
    return matters & (2 * jnp.abs(seen - model.stiffness * expected) < jnp.abs(slope))


def _null_slope(model: Model) -> Array:
    """The change in f, over a step of length 1, that is as good as none.

    With E = |x|'|H||x| it is min(8 eps √(E min(|f|, E)), 1e-4 |f| + (4 eps)² E).
    """
    eps, energy, value = model.norm.eps, model.energy, jnp.abs(model.here.value)
    # A sum of squares that is small beside its terms is rounded by far less than they.
    rounding = eps * jnp.sqrt(energy) * jnp.sqrt(value.clip(eps**2 * energy, energy))
    slight = _FRACTION * value + (_LAST_DIGITS * eps) ** 2 * energy
    return jnp.minimum(_ROUNDINGS * rounding, slight)
