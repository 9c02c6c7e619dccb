"""CGLS: CG on the normal equations H x = A'b + c, which are never formed.

The recurrence keeps r = b - A x, and takes s = A'r + h from it afresh at each step.
That keeps the accuracy that H would lose (Björck, Elfving and Strakoš, SIAM J. Matrix
Anal. Appl. 19, 1998). The error e in x is bounded by way of its energy:

    ‖e‖² ≤ ‖H⁺‖ e'He,      e'He ≤ s'Ms / θ,      e'He ≤ ‖r‖² + λ‖x‖²,

where θ is the least eigenvalue of M H other than zero. The Rayleigh quotients of the
directions stand in for ‖H⁺‖ and θ. They are trusted once x solves a problem that is
near the one given, by either of the backward errors of Paige and Saunders.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.recurrence import Control, Move, Operators, quotient
from jcg._core.results.status import COMPLETED, RUNNING, Status, first_status
from jcg._core.results.stopping import choose
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import is_late
from jcg._linear.fits.normal import NULL, Normal
from jcg._linear.fits.system import Posed
from jcg._linear.method import Iterate, Method, Restart, Traits

# The misfit falls slowly, so it is taken below a tolerance by more than it may drift.
_MARGIN = 0.8


class _Spectrum(NamedTuple):
    """The most d'd / d'Hd of the directions, and the least and most d'Hd / d'M⁻¹d."""

    gain: Array
    lowest: Array
    highest: Array


class _Scales(NamedTuple):
    """What is fixed for a pass, whose vectors are multiples of `unit`.

    Attributes:
        x, aim: Where it began, and the relative error to reach.
        size, weighted: ‖b‖², and the same with its rows equilibrated.
        load: ‖c‖², with the columns equilibrated if their norms are known.
        typical: The mean square of the norms of the rows.
    """

    unit: Array
    x: Vector
    aim: Array
    size: Array
    weighted: Array
    load: Array
    typical: Array
    is_first: Array


class _FitState(NamedTuple):
    """The recurrence, with z = M s and ρ = s'z.

    Attributes:
        split: r followed by h.
        p, dual: If they are wanted, the split vectors that gather to M⁻¹d, and to M⁻¹
            times all the corrections so far. With damping only r's part counts.
        stretch: d'M⁻¹d / ρ.
        standing: The `is_short`, `is_done` and `error` of the iterate.
    """

    x: Vector
    split: Vector
    d: Vector
    p: Any
    dual: Any
    ss: Array
    rho: Array
    stretch: Array
    spectrum: _Spectrum
    scales: _Scales
    standing: Any = None


class CGLS(Method):
    """For an A that is `Posed`."""

    @property
    def traits(self) -> Traits:
        return Traits(only_improves=True, estimates_error=True)

    def prepare(self, operators: Operators, like: Vector) -> tuple[Method, Any]:
        posed: Any = operators.A
        zero, dual = jnp.zeros((), vec.real_dtype(like)), None
        if posed.keeps_dual:
            dual = vec.zeros_like(posed.normal.completed(like))
        return self, (dual, _Spectrum(zero, zero + jnp.inf, zero))

    def start(self, operators: Operators, restart: Restart) -> _FitState:
        posed: Any = operators.A
        (_, M, axis, _), s, ss = operators, restart.r, restart.rr
        z, split = M(s) if M else s, vec.divide(restart.image, restart.unit)
        (dual, spectrum), rho = restart.kept, vec.dot(s, z, axis) if M else ss
        numbers = ss, rho, jnp.ones_like(ss), spectrum
        p = dual and _undamped(posed.normal, split, dual, restart.unit)
        scales = _scales(posed, lax.stop_gradient(restart), axis)
        state = _FitState(vec.zeros_like(s), split, z, p, dual, *numbers, scales)
        return state._replace(standing=_standing(posed, state, s, 0, axis))

    def step(
        self, operators: Operators, state: _FitState, control: Control
    ) -> tuple[_FitState, Move]:
        posed: Any = operators.A
        (_, M, axis, _), normal, d = operators, posed.normal, state.d
        Ad, dd, eps = normal.A(d), vec.dot(d, d, axis), jnp.finfo(state.ss.dtype).eps
        curvature = vec.dot(Ad, Ad, axis)
        if normal.damping is not None:
            curvature += normal.damping * dd
        # This is s'd = ρ by another route. They differ once s is mostly rounding.
        slope = vec.dot(state.split, [*Ad, *d][: len(state.split)], axis)
        gain, lowest, highest = state.spectrum
        theta = curvature / state.rho / state.stretch
        status = first_status(
            (~control.is_running, control.status),
            (~jnp.isfinite(state.rho + curvature), Status.NONFINITE),
            (state.rho <= 0, Status.INDEFINITE_PRECONDITIONER),
            # The first direction is in the range of A', so this is an underflow.
            ((highest == 0) & (curvature == 0), Status.NONFINITE),
            (theta <= (NULL * eps) ** 2 * highest, COMPLETED),
            (abs(slope - state.rho) > state.rho / 2, COMPLETED),
        )
        taken = status == RUNNING
        spectrum = _Spectrum(
            jnp.maximum(gain, dd / curvature),
            jnp.minimum(lowest, theta),
            jnp.maximum(highest, theta),
        )
        spectrum = lax.stop_gradient(vec.where(taken, spectrum, state.spectrum))

        alpha = quotient(slope, curvature, taken)
        x, split = vec.add(state.x, alpha, d), normal.moved(state.split, alpha, d, Ad)
        dual = state.dual and vec.add(state.dual, alpha * state.scales.unit, state.p)
        s = normal.gather(split)
        z, ss = M(s) if M else s, vec.dot(s, s, axis)
        rho = vec.dot(s, z, axis) if M else ss
        beta = quotient(rho, state.rho, taken)
        d, p = vec.add(z, beta, d), state.p
        if p:
            p = vec.add(_undamped(normal, split, dual, state.scales.unit), beta, p)
        ss, rho = vec.where(taken, (ss, rho), (state.ss, state.rho))
        stretch = 1 + lax.stop_gradient(beta) * state.stretch
        new = _FitState(x, split, d, p, dual, ss, rho, stretch, spectrum, state.scales)
        standing = _standing(posed, new, s, control.steps + 1, axis)
        standing = vec.where(taken, standing, state.standing)
        return new._replace(standing=standing), Move(status, taken)

    def read(self, state: _FitState) -> Iterate:
        kept = state.dual, state.spectrum
        return Iterate(state.x, state.ss, None, kept, *state.standing)

    def finish(
        self, operators: Operators, kept: Any, x: Vector, is_sound: Array
    ) -> Any:
        return kept[0]


def _undamped(normal: Normal, split: Vector, dual: Vector, unit: Array) -> Vector:
    """s as A'(r - λ y), which it is if x = A'y. Then y solves the dual fit."""
    if normal.damping is None:
        return split
    (r, h), (y, _) = normal.parts(split), normal.parts(dual)
    return [*vec.add(r, -normal.damping / unit, y), *h]


def _scales(posed: Posed, restart: Restart, axis: Axis) -> _Scales:
    normal, reference = lax.stop_gradient((posed.normal, posed.reference))
    b, c = normal.parts(vec.divide(reference, unit := restart.unit))
    size = weighted = typical = vec.dot(b, b, axis)
    columns, rows = normal.norms or (None, None)
    if rows is not None:
        weighted, count = _squared(b, rows, axis), list(map(jnp.sign, rows))
        typical = vec.dot(rows, rows, axis) / vec.total(count, axis).clip(min=1)
    load = _squared(c, columns, axis) if c else jnp.zeros_like(size)
    x, is_first = vec.divide(restart.x, unit), restart.kept[1].gain == 0
    return _Scales(unit, x, restart.aim, size, weighted, load, typical, is_first)


def _standing(
    posed: Posed, state: _FitState, s: Vector, steps: Any, axis: Axis
) -> tuple[Array, ...]:
    """Whether to go on although s is small, whether to stop, and the error in x."""
    normal, state, s = lax.stop_gradient((posed.normal, state, s))
    stopping, scales, is_exact = posed.stopping, state.scales, state.ss == 0
    (gain, lowest, highest), rho = state.spectrum, abs(state.rho)
    r, eps = normal.parts(state.split)[0], jnp.finfo(gain.dtype).eps
    is_fit = scales.load == 0
    penalty = is_fit * normal.penalty(state.split, axis)
    total = vec.dot(r, r, axis) + penalty
    misfit = jnp.where(is_fit, total, vec.INFINITY)
    error = jnp.sqrt(gain) * jnp.sqrt(jnp.fmin(rho / state.stretch / lowest, misfit))
    # Before any step nothing is known of the spectrum.
    doubted = jnp.where(gain > 0, error, vec.INFINITY)

    is_done = misfit < jnp.maximum(_MARGIN * stopping.rtol, eps / 4) ** 2 * scales.size
    is_done |= is_exact | (rho < (NULL / 2 * eps) ** 2 * highest * total)
    by_tolerance = jnp.zeros_like(is_done), is_done, doubted
    if stopping.aim is None:
        return by_tolerance

    # The squares of the backward errors, with rows and columns equilibrated. Rounding
    # leaves an s whose square is up to about eps² times that of its terms. CG's own s
    # swings widely, so `stretch` reduces it to the least in its Krylov space.
    assert normal.norms is not None
    columns, rows = normal.norms
    slope, weighted = _squared(s, columns, axis), vec.multiply(rows, r)
    terms = vec.dot(weighted, weighted, axis) + scales.load
    in_A = slope / state.stretch / (terms + scales.typical * penalty)
    in_b = jnp.maximum(misfit / scales.size, _squared(r, rows, axis) / scales.weighted)
    is_stable = is_exact | (jnp.fmin(in_A, in_b) <= stopping.aim**2) & (terms < jnp.inf)
    length = vec.norm(vec.add(scales.x, 1, state.x), axis)
    error = jnp.where(is_stable, error, jnp.fmax(doubted, jnp.sqrt(in_A) * length))
    must_end = scales.is_first & is_late(steps, stopping)
    is_short = ~is_stable | (error > scales.aim * length) & ~must_end
    # Steps on mere rounding may still gain a little, but they drift along null vectors.
    least = eps * vec.either(is_short & normal.has_full_rank, 1 / NULL, NULL / 2)
    is_done = is_exact | is_stable & (slope < least**2 * terms)
    return choose(stopping.aims, (is_short, is_done, error), by_tolerance)


def _squared(v: Vector, sizes: Vector | None, axis: Axis) -> Array:
    """‖v / sizes‖², less the entries that have no size."""
    if sizes is not None:
        v = [jnp.where(s > 0, p / s, 0) for p, s in zip(v, sizes, strict=True)]
    return vec.dot(v, v, axis)
