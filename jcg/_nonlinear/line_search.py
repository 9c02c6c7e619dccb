"""How far to go along a direction.

All four searches narrow a bracket around a minimum of φ(t) = f(x + t d), by the cubic
through the values and slopes at its ends. They differ only in the steps they accept.

optax's searches are not used because these must also stop at a budget of evaluations,
keep the auxiliary output, and interpolate on slopes alone once values are rounding.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.arguments import check_choice
from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec

Kind = Literal["armijo", "wolfe", "strong_wolfe", "approximate_wolfe"]

# With a slope this small the first trial is as good as an exact step.
_NEARLY_EXACT = 1e-2
_QUADRATIC = 1e-6
# A level point lies past the fall if the tangent promised this many times the gain.
_PLATEAU = 16


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """A line search with constants of your own.

    Attributes:
        kind: What a step t must satisfy.

            - "armijo": φ(t) ≤ φ(0) + c₁ t φ'(0). It only backtracks.
            - "wolfe": that, and φ'(t) ≥ c₂ φ'(0).
            - "strong_wolfe": that, and |φ'(t)| ≤ c₂ |φ'(0)|.
            - "approximate_wolfe": the strong form, with the first condition also met
              by φ'(t) ≤ (2c₁ - 1) φ'(0) and a value no higher than rounding explains.
              It goes on working when differences in f are lost (Hager and Zhang, SIAM
              J. Optim. 16, 2005).
        decrease: c₁.
        curvature: c₂. By default 0.9 where the memory makes up for an inexact step,
            and 0.1 otherwise. Fletcher-Reeves needs less than ½.
        max_evaluations: The most trials in one search.
    """

    kind: Kind = "approximate_wolfe"
    decrease: float = 1e-4
    curvature: float | None = None
    max_evaluations: int = 40

    def __post_init__(self) -> None:
        check_choice(self.kind, Kind, "line_search")
        curvature = 0.1 if self.curvature is None else self.curvature
        if not (0 < self.decrease < 0.5 and 0 < curvature < 1):
            raise ValueError(
                "LineSearch needs 0 < decrease < 0.5 and 0 < curvature < 1; got "
                f"decrease={self.decrease} and curvature={self.curvature}."
            )
        if self.max_evaluations < 1:
            raise ValueError(
                f"max_evaluations must be positive; got {self.max_evaluations}."
            )


class Trial(NamedTuple):
    """φ and φ' at t."""

    t: Array
    value: Array
    slope: Array


class Probe(NamedTuple):
    """A trial with its point, and the evaluations that it took.

    Attributes:
        is_taken: Whether to accept it whatever its slope, if that can be so.
    """

    trial: Trial
    point: Any
    cost: Any = 1
    is_taken: Array | None = None


class Found(NamedTuple):
    """The lowest trial, with what `phi` returned. An accepted one wins a near tie.

    Attributes:
        jump: If the search failed at a rise in value that the slopes deny, its height.
    """

    trial: Trial
    point: Any
    accepted: Array
    evaluations: Array
    jump: Array


class _Bracket(NamedTuple):
    """φ falls from `low` and has a minimum before `high`, which may be at infinity."""

    low: Trial
    high: Trial
    t: Array
    found: Found


def search(
    settings: LineSearch,
    phi: Callable[[Array, Array], Probe],
    origin: tuple[Trial, Any],
    t: Array,
    *,
    curvature: Array,
    exact_on_parabolas: bool,
    sufficient: Callable[[Any], Array],
    noise: Array,
    slack: Array | None,
    stride: Array,
    budget: Array,
) -> Found:
    """Search from the trial step `t`, with at most `budget` evaluations.

    `phi` is given t and the evaluations that are left.
    `noise` is the rise in value that rounding could explain. A point that is
    `sufficient` for the caller is accepted whatever its slope, and so is one that
    rises by less than a positive `slack`. `stride` is the t that moves x by 1.
    """
    zero, kind, c1 = origin[0], settings.kind, settings.decrease
    budget = jnp.minimum(budget, settings.max_evaluations)

    def low_enough(trial: Trial) -> Array:
        if kind == "approximate_wolfe":
            return trial.value <= zero.value + noise
        return trial.value - zero.value < c1 * trial.t * zero.slope

    def is_on_plateau(trial: Trial) -> Array:
        """Whether a step has gone so far past the fall that all slopes underflow."""
        is_level = jnp.abs(trial.slope / zero.slope) < jnp.finfo(t.dtype).eps ** 2
        fall = zero.value - trial.value + noise
        return is_level & (_PLATEAU * fall < trial.t * -zero.slope)

    def acceptable(trial: Trial, is_first: Array) -> Array:
        ratio = trial.slope / zero.slope
        if kind == "armijo":
            return jnp.bool_(True)
        if kind == "wolfe":
            return ratio <= curvature
        # Conjugacy rests on exact steps, and on a parabola one more trial gives one.
        worth_refining = is_first & (
            (curvature < 0.5) | (exact_on_parabolas & _is_parabola(zero, trial))
        )
        bound = jnp.where(
            worth_refining, jnp.minimum(curvature, _NEARLY_EXACT), curvature
        )
        return (jnp.abs(ratio) <= bound) & (ratio >= 2 * c1 - 1)

    def leap(trial: Trial) -> Array:
        return jnp.sqrt(trial.t) * jnp.sqrt(stride)

    def advance(old: _Bracket) -> _Bracket:
        trial, point, cost, is_taken = phi(old.t, budget - old.found.evaluations)
        usable = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        usable &= ~is_on_plateau(trial)
        descended = usable & low_enough(trial)
        accepted = descended & (
            acceptable(trial, old.found.evaluations == 0) | sufficient(point)
        )
        if is_taken is not None:
            accepted |= descended & is_taken
        rise = trial.value - old.found.trial.value
        keep = usable & jnp.where(accepted, rise <= noise, rise < 0)
        if slack is not None:
            trusted = usable & (slack > 0) & (trial.value - zero.value <= slack)
            accepted, keep = accepted | trusted, keep | trusted
        best = vec.where(keep, (trial, point), (old.found.trial, old.found.point))
        found = Found(*best, accepted, old.found.evaluations + cost, old.found.jump)

        short = descended & (trial.slope < 0)
        low, high = vec.where(short, (trial, old.high), (old.low, trial))
        t = jnp.where(
            jnp.isinf(high.t),
            # From a tiny x, the first trials can be too short to change anything.
            jnp.maximum(
                _extrapolate(old.low, trial), (trial.slope == zero.slope) * leap(trial)
            ),
            _interpolate(low, high, old.high.t - old.low.t),
        )
        return _Bracket(low, high, t, found)

    def unfinished(b: _Bracket) -> Array:
        room = (b.low.t < b.t) & (b.t < b.high.t) & (zero.slope < 0)
        return room & ~b.found.accepted & (b.found.evaluations < budget)

    far = Trial(*3 * [jnp.full_like(t, jnp.inf)])
    nothing = Found(*origin, jnp.bool_(False), jnp.int32(0), jnp.zeros_like(t))
    low, high, _, found = nested_loop(
        unfinished, advance, _Bracket(zero, far, t, nothing)
    )
    denied = ~found.accepted & (high.slope < 0) & jnp.isfinite(high.value)
    return found._replace(jump=jnp.where(denied, high.value - low.value, 0))


def secant(a: Trial, b: Trial) -> Array:
    """Where the slope would vanish, were it linear. Infinite if it is not rising."""
    rise = b.slope - a.slope
    return jnp.where(rise > 0, a.t - (b.t - a.t) * (a.slope / rise), np.float32(np.inf))


def _departure(a: Trial, b: Trial) -> Array:
    """How far the change in value is from that of a parabola with the same slopes."""
    gap = b.value - a.value - (b.t - a.t) * (a.slope + b.slope) / 2
    rounding = 100 * jnp.finfo(gap.dtype).eps * (jnp.abs(a.value) + jnp.abs(b.value))
    return jnp.where(jnp.abs(gap) <= rounding, 0, gap) / ((b.t - a.t) * -a.slope)


def _is_parabola(a: Trial, b: Trial) -> Array:
    return jnp.abs(_departure(a, b)) <= _QUADRATIC


def _cubic_minimum(a: Trial, b: Trial) -> Array:
    """The minimiser of the cubic through two trials, as a fraction of the way to b."""
    # In these units the slope at u is -1 + (rise + 6 gap) u - 6 gap u².
    rise, gap = 1 - b.slope / a.slope, _departure(a, b)
    half = rise / 2 + 3 * gap
    size = jnp.maximum(jnp.abs(half), 1)
    return 1 / (half + size * jnp.sqrt(jnp.square(half / size) - 6 * gap / size / size))


def _extrapolate(a: Trial, b: Trial) -> Array:
    fraction = _cubic_minimum(a, b)
    t = jnp.where(fraction > 1, a.t + fraction * (b.t - a.t), secant(a, b))
    return jnp.where(jnp.isinf(t), 10 * b.t, jnp.clip(t, 1.01 * b.t, 1000 * b.t))


def _interpolate(low: Trial, high: Trial, previous_width: Array) -> Array:
    width, fraction = high.t - low.t, _cubic_minimum(low, high)
    # A cubic is a poor model of a steep wall, where a parabola through the values
    # gives the shorter step. Take the mean, as Moré and Thuente do.
    parabola = 0.5 / (1 + (high.value - low.value) / (width * -low.slope))
    wall = (
        (high.value > low.value) & (_departure(low, high) != 0) & (parabola < fraction)
    )
    fraction = jnp.where(wall, (fraction + parabola) / 2, fraction)
    trusted = (fraction > 0) & (fraction < 1) & (width <= 0.66 * previous_width)
    move = jnp.clip(fraction * width, width / 1e4, 0.99 * width)
    move = jnp.where(trusted, move, width / 2)
    finite = jnp.isfinite(high.value) & jnp.isfinite(high.slope)
    return low.t + jnp.where(finite, move, jnp.where(low.t > 0, width / 2, width / 10))
