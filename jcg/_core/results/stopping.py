"""When a solver stops."""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jcg._core.arguments import as_count, as_scalar, check_tolerance
from jcg._core.room import check_room
from jcg._core.tracing.placement import is_traced
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space

# The most steps for which there is room for numbers, and for vectors.
MOST_RECORDED, _MOST_STORED = 10_000_000, 1_000_000


class Stopping(NamedTuple):
    """Tolerances and the step limit, as arrays, so that new values compile nothing.

    The last four are None where they are known not to be needed, so that a solve is
    compiled only for the rules that can apply to it.

    Attributes:
        any_sign: Whether negative curvature is followed, and is no breakdown.
        budget: Whether the limit is a budget to use up, which is then no failure.
        aim: If no tolerance was given, the relative residual to go on to.
        aims_if: Whether none was, if that depends on a traced value.
        threshold: For a solve that runs on past an answer, towards its aim or the end
            of its budget: the relative residual that one must have. Otherwise zero.
    """

    rtol: Array
    atol: Array
    max_steps: Array
    any_sign: Array
    budget: Array | None = None
    aim: Array | None = None
    aims_if: Array | None = None
    threshold: Array | None = None

    @classmethod
    def of(
        cls, space: Space, rtol: Any, atol: Any, max_steps: Any, default_steps: int
    ) -> "Stopping":
        """Check the user's arguments and fill in the defaults."""
        left_to_us = is_default(rtol)
        if left_to_us:
            rtol = math.sqrt(space.eps) if rtol is None else float(rtol)
        check_tolerance(rtol, "rtol")
        check_tolerance(atol, "atol")
        limit = as_count(default_steps if max_steps is None else max_steps, "max_steps")
        fixed = _both(max_steps is not None, rtol == 0, atol == 0)
        return cls.completed(
            space, rtol, atol, limit, fixed, aims=_both(left_to_us, atol == 0)
        )

    @classmethod
    def completed(
        cls, space: Space, rtol: Any, atol: Any, max_steps: Any, fixed: Any, aims: Any
    ) -> "Stopping":
        """The rule with these limits, which `aims` past its tolerance or not."""
        rtol, atol = (as_scalar(value, space.real_dtype) for value in (rtol, atol))
        aim = threshold = None
        if may_hold(aims):
            aim = choose(aims, _aim(space), rtol)
        if may_hold(aims) or may_hold(fixed):
            root = as_scalar(math.sqrt(space.eps), space.real_dtype)
            threshold = choose(aims | fixed, root, as_scalar(0, root.dtype))
        budget = as_scalar(fixed, bool) if may_hold(fixed) else None
        aims_if = aims if is_traced(aims) else None
        return cls(
            rtol,
            atol,
            max_steps,
            as_scalar(False, bool),
            budget,
            aim,
            aims_if,
            threshold,
        )

    @property
    def fixed(self) -> Any:
        """Whether the limit is a budget."""
        return np.False_ if self.budget is None else self.budget

    @property
    def aims(self) -> Any:
        """Whether no tolerance was given, so that the solve goes on past `rtol`."""
        return np.bool_(self.aim is not None) if self.aims_if is None else self.aims_if


class DefaultTolerance(float):
    """A default `rtol` other than √eps. The solve aims past it, as it does for None."""


def is_default(rtol: Any) -> bool:
    return rtol is None or isinstance(rtol, DefaultTolerance)


def _aim(space: Space) -> Any:
    """About 10 eps in float32. In float64 the last digits are not worth their steps."""
    aim = 1e-10 if space.eps < 1e-10 else max(1e-6, space.eps)
    return as_scalar(aim, space.real_dtype)


def may_hold(flag: Any) -> bool:
    """Whether a flag is true, or is traced and so may be."""
    return is_traced(flag) or bool(flag)


def _both(*flags: Any) -> Any:
    """The conjunction, which is known to be false if any one flag is."""
    return all(map(may_hold, flags)) and functools.reduce(operator.and_, flags)


def choose(flag: Any, a: Any, b: Any) -> Any:
    """`where` for pytrees of scalars, which costs nothing if the flag is known."""
    return vec.where(flag, a, b) if is_traced(flag) else a if flag else b


def static_steps(stopping: Stopping, purpose: str, like: Any, vectors: int = 0) -> int:
    """The step limit as a number, for a `purpose` that stores something each step.

    That is four numbers, and some `vectors` that are each `like` a given one.
    """
    if is_traced(stopping.max_steps):
        raise TypeError(
            f"{purpose} allocates room for max_steps steps, so max_steps must be a "
            "Python integer; got a traced value."
        )
    steps, most = int(stopping.max_steps), _MOST_STORED if vectors else MOST_RECORDED
    sizes = {"vectors": vectors * steps, "numbers": 4 * steps, "most": most}
    check_room(f"max_steps with {purpose}", steps, like, **sizes)
    return steps
