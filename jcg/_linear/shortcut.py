"""The plainest eager call, made in one dispatch.

Staging A and completing the options take longer than a small solve does. When A and M
are dense, nothing can change behind JAX's back, and so it may remember all of that.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jcg._core.results.failure import Outcome, warn_if_eager
from jcg._core.results.solution import Solution, cause_of
from jcg._core.tracing.placement import is_traced

F = TypeVar("F", bound=Callable[..., Solution])


def with_shortcut(solver: F) -> F:
    """Compile `solver` as a whole, if it is given only arrays and positive limits."""
    compiled = jax.jit(solver)

    @functools.wraps(solver)
    def call(*args: Any, **options: Any) -> Solution:
        if not (all(map(_is_array, args)) and all(map(_is_plain, options.items()))):
            return solver(*args, **options)
        solution = compiled(*args, **options)
        if not is_traced(solution.status) and np.asarray(solution.status):
            numbers = solution.status, solution.steps, solution.residual_norm
            outcome = Outcome(*numbers, cause_of(solution))
            warn_if_eager(None, outcome, False, f"jcg.{solver.__name__}")
        return solution

    return cast(F, call)


def _is_array(value: Any) -> bool:
    if isinstance(value, jax.Array) or type(value) is np.ndarray:
        return not isinstance(value, jax.core.Tracer) and value.dtype.kind in "fc"
    return value is None


def _is_plain(option: tuple[str, Any]) -> bool:
    name, value = option
    if name in ("rtol", "atol"):
        return type(value) is float and 1e-30 < value < 1e30
    if name == "max_steps":
        return type(value) is int and 0 < value < 2**31
    return name in ("x0", "M") and _is_array(value)
