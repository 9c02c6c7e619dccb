"""A checked iterate, and what a solve wants of it.

Residuals are measured in multiples of the goal's `unit`, the power of two near the size
of b, so that no test depends on the scale of the problem.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.arguments import as_scalar
from jcg._core.batching.loops import while_loop
from jcg._core.results.stopping import Stopping, choose
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# Progress is counted in falls of the residual by this factor. During one, x covers most
# of the way to the solution, and so how far it moves shows what its error was.
FALL = 10


class Point(NamedTuple):
    """An iterate with its recomputed residual, which is `unit * r`.

    Attributes:
        image: What the system made of x as it measured it, if it wants that back.
    """

    x: Vector
    r: Vector
    unit: Array
    rr: Array
    image: Any = None

    @classmethod
    def of(cls, x: Vector, residual: Vector, axis: Axis) -> "Point":
        r, unit = vec.normalise(residual, axis)
        return cls(x, r, unit, vec.dot(r, r, axis))

    @classmethod
    def origin(cls, b: Vector, axis: Axis) -> "Point":
        """The point x = 0, for a b that is near 1 already."""
        rr = vec.dot(b, b, axis)
        return cls(vec.zeros_like(b), b, jnp.ones_like(rr), rr)

    @property
    def norm(self) -> Array:
        return self.unit * jnp.sqrt(lax.stop_gradient(self.rr))


class Rows(NamedTuple):
    """The norms of the rows of A, roughly: the `largest`, over the `weights`.

    No row is shorter than 1 / ‖A⁻¹‖. So a residual that is divided by them, row by row,
    grows by no more than ‖A⁻¹‖. If it lies in rows with small units, that shows an
    error which its norm hides.

    The weights, and the norms made with them, are kept as multiples of `span`. That is
    1 unless their squares could overflow.
    """

    largest: Array
    weights: Vector
    span: Array

    @classmethod
    def of(
        cls, A: Operator, like: Vector, axis: Axis, image: Vector | None = None
    ) -> "Rows":
        """From the products with two probes, since one would cancel in some rows.

        A rectangular A takes vectors `like` one, to vectors like its `image`.
        """

        def probe(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            norms, seed = carry
            Av = lax.stop_gradient(A(vec.irregular(like, seed)))
            return list(map(jnp.maximum, norms, map(abs, Av))), seed + 1

        start = [part.real for part in vec.zeros_like(image or like)], jnp.uint32(0)
        norms, _ = while_loop(lambda carry: carry[1] < 2, probe, start)
        largest = vec.power_of_two(vec.max_abs(norms, axis))
        info = jnp.finfo(largest.dtype)
        most = info.max * info.eps
        weights = [(n > 0) * jnp.minimum(largest / n, most) for n in norms]
        span = vec.power_of_two(vec.max_abs(weights, axis) / info.max**0.25).clip(min=1)
        return cls(largest, vec.divide(weights, span), span)

    def norm(self, r: Vector, axis: Axis) -> Array:
        """That of a residual, as the rows weigh it."""
        return self.span * _norm(vec.multiply(self.weights, r), axis)

    @property
    def sizes(self) -> Vector:
        return [jnp.where(w > 0, self.largest / self.span / w, 0) for w in self.weights]


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        size: The norm of the residual before any guess or step.
        tolerance: The residual that the caller asked for, or else √eps of `size`.
        target: The residual to take the recurrence to, which is no larger.
        rows: Those of A, unless the solve is judged by its residual alone.
        negligible: A residual that is as good as none, whatever x is.
        defers: Whether the method estimates the error, and so `rows` are not needed.
        is_chancy: Whether another pass from the same point would take other steps.
    """

    stopping: Stopping
    unit: Array
    size: Array
    tolerance: Array
    target: Array
    rows: Rows | None
    negligible: Any = 0
    defers: bool = False
    is_chancy: bool = False

    @classmethod
    def of(
        cls,
        stopping: Stopping,
        unit: Array,
        tolerance: Array,
        origin: Point,
        guess: Point | None,
        rows: Rows | None,
    ) -> "Goal":
        """The goal of a solve that is posed at `origin`, and may have a `guess`."""
        target = tolerance
        if stopping.aim is not None:
            target = stopping.aim * origin.norm
            if guess is not None:
                # In a sequence of small time steps, the error of the guess is the whole
                # of the change, however small it is beside x.
                least = jnp.finfo(unit.dtype).eps / FALL * origin.norm
                target = jnp.minimum(jnp.maximum(guess.norm / FALL**2, least), target)
            target = choose(stopping.aims, target, tolerance)
        return cls(stopping, unit, origin.norm, tolerance, target, rows)

    @property
    def by_error(self) -> Any:
        """Whether the verdict is about the error in x, as it is with no tolerance."""
        return (self.rows is not None or self.defers) and self.stopping.aims

    @property
    def threshold(self) -> Array:
        """The residual that a recurrence must reach before its gain is trusted."""
        if self.stopping.threshold is None:
            return self.tolerance
        return jnp.maximum(self.tolerance, self.stopping.threshold * self.size)

    @property
    def looks_back(self) -> Any:
        """Whether the steps go on past an answer, and so may have to go back to it."""
        return self.rows is not None and self.stopping.aims | self.stopping.fixed

    def is_near(self, norm: Array) -> Array:
        """An aim is no promise, so to miss it narrowly is not worth another pass."""
        return norm <= choose(self.stopping.aims, 2 * self.target, self.target)

    def rounding(self, length: Array, steps: Array, eps: float) -> Array:
        """The residual that rounding leaves of b and of an x of this `length`.

        Each step rounds x anew, and those errors add up as a random walk does.
        """
        return eps * (self.size + length * jnp.sqrt(steps.astype(length.dtype)))

    def length(self, v: Vector, axis: Axis, unit: Array | None = None) -> Array:
        """‖A‖ ‖v / unit‖. Without rows ‖A‖ is left out."""
        v = v if unit is None else vec.divide(v, unit)
        if self.defers:
            return vec.norm(lax.stop_gradient(v), axis)
        if self.rows is None:
            return _norm(v, axis)
        largest, _, span = self.rows
        return span * _norm(vec.scale(largest / span, v), axis)


def acceptable(eps: float) -> float:
    """The relative error up to which x is right: it has a third of the digits."""
    return eps ** (1 / 3)


def is_late(steps: Any, stopping: Stopping) -> Array:
    """Whether the steps that are left are to be kept for measuring the error."""
    return steps > np.float32(1 - 1 / FALL) * stopping.max_steps


def _norm(v: Vector, axis: Axis) -> Array:
    """That of a v which is safe to square. It compiles sooner than `vec.norm`."""
    v = lax.optimization_barrier(lax.stop_gradient(v))
    return jnp.sqrt(vec.dot(v, v, axis))


def packed(numbers: Any, like: Array) -> Array:
    """A tuple of scalars as one array, which XLA compiles as one kernel and not many.

    It does so for up to eight of them.
    """
    array = jnp.stack([as_scalar(number, like.dtype) for number in numbers])
    return lax.optimization_barrier(lax.stop_gradient(array))
