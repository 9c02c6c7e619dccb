"""When a solver stops."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.placement import is_traced
from jcg._core.space import Space

_MAX_COUNT = 2**31 - 1
_MAX_HISTORY = 10_000_000


class Stopping(NamedTuple):
    """Tolerances and the step limit, as arrays, so that new values compile nothing.

    Attributes:
        fixed: Whether the limit is a budget to use up, which is then no failure.
    """

    rtol: Array
    atol: Array
    max_steps: Array
    fixed: Array

    @classmethod
    def of(
        cls, space: Space, rtol: Any, atol: Any, max_steps: Any, default_steps: int
    ) -> "Stopping":
        """Check the user's arguments and fill in the defaults."""
        rtol = math.sqrt(space.eps) if rtol is None else rtol
        check_tolerance(rtol, "rtol")
        check_tolerance(atol, "atol")
        limit = default_steps if max_steps is None else max_steps
        return cls(
            rtol=as_scalar(rtol, space.real_dtype),
            atol=as_scalar(atol, space.real_dtype),
            max_steps=as_count(limit, "max_steps"),
            fixed=as_scalar((rtol == 0) & (atol == 0) & (max_steps is not None), bool),
        )


def as_scalar(value: Any, dtype: Any) -> Any:
    """`value` with a definite dtype, left on the host if it is there."""
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    return np.asarray(value, dtype)


def check_tolerance(value: Any, name: str) -> None:
    """Require a real scalar that, if it is known, is not negative."""
    if not _is_scalar(value, jnp.floating, jnp.integer):
        raise TypeError(f"{name} must be a real scalar; got {value!r}.")
    if not is_traced(value) and not float(value) >= 0:
        raise ValueError(f"{name} must be zero or positive; got {value}.")


def as_count(value: Any, name: str) -> Any:
    """A limit on steps or evaluations as an int32, which may be traced."""
    if not _is_scalar(value, jnp.integer):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if is_traced(value):
        return jnp.minimum(value, _MAX_COUNT).astype(jnp.int32)
    if int(value) < 0:
        raise ValueError(f"{name} must be zero or positive; got {value}.")
    return np.asarray(min(int(value), _MAX_COUNT), np.int32)


def check_size(value: Any, name: str, most: int | None = None) -> int:
    """Require a positive integer that is known while tracing, since it sets a shape."""
    if is_traced(value) or not _is_scalar(value, jnp.integer):
        raise TypeError(f"{name} must be a Python integer; got {value!r}.")
    if value < 1 or (most is not None and value > most):
        bound = "" if most is None else f" no greater than the size of A, {most}"
        raise ValueError(f"{name} must be a positive integer{bound}; got {value}.")
    return int(value)


def static_steps(stopping: Stopping, purpose: str, most: int = _MAX_HISTORY) -> int:
    """The step limit as a number, for a `purpose` that stores something each step."""
    if is_traced(stopping.max_steps):
        raise TypeError(
            f"{purpose} allocates room for max_steps steps, so max_steps must be a "
            "Python integer; got a traced value."
        )
    steps = int(stopping.max_steps)
    if steps > most:
        raise ValueError(
            f"{purpose} allocates room for max_steps={steps:,} steps, which needs too "
            f"much memory. Pass a max_steps of at most {most:,}."
        )
    return steps


def _is_scalar(value: Any, *kinds: Any) -> bool:
    if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return False
    dtype = getattr(value, "dtype", type(value))
    return np.ndim(value) == 0 and any(jnp.issubdtype(dtype, kind) for kind in kinds)
