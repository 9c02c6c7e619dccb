"""What happens when a solve fails."""

import inspect
import itertools
import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.results.status import Cause, Status, explain
from jcg._core.tracing.placement import is_traced

OnFailure = Literal["status", "nan", "raise"]
T = TypeVar("T")


class ConvergenceWarning(RuntimeWarning):
    """A solve called outside any JAX transformation did not converge."""


class Outcome(NamedTuple):
    """How a solve went.

    Attributes:
        cause: A `Cause`, which says more than the status does.
        extras: Whatever else the method returns, such as its history.
        error: An estimate of the relative error in the answer, if there is one.
    """

    status: Array
    steps: Array
    residual_norm: Array
    cause: Array
    extras: Any = None
    error: Array | None = None


def failed(status: Array, fixed: Array) -> Array:
    """Whether `status` is a failure. Using up a fixed budget is not."""
    used_up = fixed & (status == Status.MAX_STEPS)
    normal = (status == Status.CONVERGED) | (status == Status.TRUST_REGION_BOUNDARY)
    return ~(normal | used_up)


def poison(tree: T, condition: Array) -> T:
    """Make `tree` NaN if `condition` holds. It is linear, so cotangents are too."""
    factor = jnp.where(condition, np.float32(np.nan), 1)
    return jax.tree.map(
        lambda x: x * factor.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree
    )


def enforce(
    policy: OnFailure, x: T, outcome: Outcome, failure: Array, what: str
) -> tuple[T, Outcome]:
    """Apply `on_failure` to the answer `x` of the solve described by `what`."""
    if policy == "status":
        return x, outcome
    if policy == "nan":
        return poison(x, failure), outcome
    if is_traced(failure):
        pairs = itertools.product(Status, Cause)
        messages = [f"{what} failed: {s.name}. {explain(s, c)}" for s, c in pairs]
        index = jnp.where(failure, outcome.status * len(Cause) + outcome.cause, 0)
        # Left to its default, equinox would let EQX_ON_ERROR overrule the caller.
        return eqx.branched_error_if(
            (x, outcome), failure, index, messages, on_error="raise"
        )
    if failure.any():
        raise RuntimeError(_describe(outcome, failure, what))
    return x, outcome


def warn_if_eager(x: Any, outcome: Outcome, fixed: Any, what: str) -> None:
    """Issue a `ConvergenceWarning` for a failure outside any transformation."""
    if is_traced((x, outcome, fixed)) or not np.asarray(outcome.status).any():
        return
    if (failure := failed(*jax.device_get((outcome.status, fixed)))).any():
        message = _describe(outcome, failure, what)
        warnings.warn(message, ConvergenceWarning, stacklevel=_frames_in_package())


def _describe(outcome: Outcome, failure: Array, what: str) -> str:
    """Why a solve failed, or the first of many that did."""
    if failure.ndim:
        first, *_ = failures = np.flatnonzero(failure)
        outcome = Outcome(*(field[first] for field in outcome[:4]))
        what = f"Of the {failure.size} systems of {what}, {len(failures)} did not "
        what += f"converge. Number {first}"
    status = Status(int(outcome.status))
    return (
        f"{what} failed: {status.name} after {outcome.steps} steps, with a residual "
        f"of {outcome.residual_norm:.3g}. {explain(status, int(outcome.cause))}"
    )


def _frames_in_package() -> int:
    """The stack level that makes a warning point at the user's call."""
    package, frame, level = str(Path(__file__).parents[2]), inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
