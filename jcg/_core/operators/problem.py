"""A linear problem, checked and restated on packed vectors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jcg._core.operators.kinds import as_function
from jcg._core.tracing.placement import vary, varying_axes
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Axis, Vector

# The sizes of vector that leave float16 room for a product.
_HALF_RANGE = np.float32(2**-4), np.float32(2**10)


def stage_problem(
    A: Any, b: Any, x0: Any, M: Any, others: Any = None, axis: Axis = None
) -> tuple[Space, Vector, Vector | None, Staged, Staged | None]:
    """Check a linear problem, and restate b, x0, A and M on packed vectors.

    The space is that of `b`, made complex wherever the rest need it. Inside
    `shard_map`, b is marked as varying wherever they or `others` are.
    """
    apply_A = functools.partial(_apply, as_function(A, "A"), "A")
    apply_M = None if M is None else functools.partial(_apply, as_function(M, "M"), "M")
    space = Space.of(b, "b")
    if x0 is not None:
        space = space.admitting(x0, "x0")
    axes = varying_axes((b, x0, others))
    while True:
        rhs = vary(space.pack(b, "b"), axes)
        try:
            A = stage(functools.partial(apply_A, space, axis), rhs)
            M = apply_M and stage(functools.partial(apply_M, space, axis), rhs)
        except _NeedsComplex as needed:
            space = needed.space
            continue
        if not (reached := A.varying_axes | (M.varying_axes if M else axes)) - axes:
            start = None if x0 is None else vary(space.pack(x0, "x0"), axes)
            return space, rhs, start, A, M
        axes |= reached


class _NeedsComplex(Exception):
    """Abandons a trace in which a real vector turned complex."""

    def __init__(self, space: Space):
        self.space = space


def _apply(
    function: Callable[[Any], Any], name: str, space: Space, axis: Axis, v: Vector
) -> Vector:
    # The loops run in float32, whose range is far wider than that of float16.
    shift = None
    if np.float16 in space.dtypes:
        shift = vec.excess(vec.power_of_two(vec.max_abs(v, axis)), *_HALF_RANGE)
        v = vec.divide(v, shift)
    result = function(space.unpack(v))
    name = f"The result of {name}"
    wider = space.admitting(result, name)
    if wider.groups != space.groups:
        raise _NeedsComplex(wider)
    result = space.pack(result, name)
    return result if shift is None else vec.scale(shift, result)
