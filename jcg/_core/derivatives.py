"""The kinds of derivative, and the rules and policy that a solve is run under."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.failure import OnFailure, Outcome, check_choice, enforce, warn_if_eager
from jcg._core.placement import is_traced, mesh_of
from jcg._core.space import Space
from jcg._core.status import Status
from jcg._core.stopping import Stopping, as_count, as_scalar, check_tolerance

Report = Callable[[Status, int, float], Any]


class Implicit(eqx.Module):
    """Differentiate the exact solution, by one more solve. The default.

    Memory does not depend on the number of steps. The derivative solve starts from
    zero, has no absolute tolerance, and obeys `on_failure`.

    Attributes:
        rtol: Its relative tolerance. By default that of the solve itself, or √eps if
            the solve was stopped by `atol` alone.
        max_steps: Its step limit. By default that of the solve itself.
        report: Called on the host as `report(status, steps, residual_norm)` after
            each derivative solve, and under vmap for each member.
    """

    rtol: Any = None
    max_steps: Any = None
    report: Report | None = None

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol, "Implicit.rtol")
        if self.max_steps is not None:
            as_count(self.max_steps, "Implicit.max_steps")
        if self.report is not None and not callable(self.report):
            raise TypeError(f"Implicit.report must be callable; got {self.report!r}.")


class Unrolled(eqx.Module):
    """Differentiate the steps that were taken, whether or not they converged.

    This is the right derivative for a deliberately truncated solve, and it reaches
    `x0` and `M`. Reverse mode stores three vectors for each of `max_steps` steps, so
    here `max_steps` defaults to at most 1,000, and a limit that would need more than
    16 GiB is refused.
    """


class Rules(NamedTuple):
    """The stopping rules of a solve and of its derivative solves."""

    primal: Stopping
    derivative: Stopping

    @classmethod
    def of(
        cls, primal: Stopping, derivative: Implicit | Unrolled, space: Space
    ) -> "Rules":
        implicit = derivative if isinstance(derivative, Implicit) else Implicit()
        return cls(primal, _derivative_stopping(implicit, primal, space))


@dataclasses.dataclass(frozen=True)
class Policy:
    """What to do with the outcomes of the solve `name` and of its derivatives."""

    name: str
    on_failure: OnFailure
    report: Report | None
    warns: bool = True

    @classmethod
    def of(cls, name: str, on_failure: Any, derivative: Any) -> "Policy":
        """Check the two arguments that the user gave."""
        check_choice(on_failure, OnFailure, "on_failure")
        if isinstance(derivative, Unrolled):
            return cls(name, on_failure, None)
        if isinstance(derivative, Implicit):
            return cls(name, on_failure, derivative.report)
        raise TypeError(
            f"derivative must be jcg.Implicit() or jcg.Unrolled(); got {derivative!r}."
        )


def _derivative_stopping(
    implicit: Implicit, primal: Stopping, space: Space
) -> Stopping:
    """The stopping rule of the derivative solves that go with a primal solve."""
    xp: Any = jnp if any(isinstance(x, Array) for x in primal) else np
    if implicit.rtol is None:
        inherited = (primal.rtol > 0) | (primal.atol == 0)
        default = as_scalar(math.sqrt(space.eps), space.real_dtype)
        rtol, fixed = xp.where(inherited, primal.rtol, default), primal.fixed
    else:
        rtol = implicit.rtol
        fixed = (rtol == 0) & (primal.fixed | (implicit.max_steps is not None))
    max_steps = primal.max_steps if implicit.max_steps is None else implicit.max_steps
    return Stopping(
        rtol=as_scalar(rtol, space.real_dtype),
        atol=as_scalar(0, space.real_dtype),
        max_steps=as_count(max_steps, "Implicit.max_steps"),
        fixed=as_scalar(fixed, bool),
    )


def run(
    solve: Callable[..., tuple[Any, Outcome]], policy: Policy, rules: Rules, *args: Any
) -> tuple[Any, Outcome]:
    """Call `solve(policy, *args, rules)`, and tell an eager caller of a failure."""
    name, on_failure, fixed = policy.name, policy.on_failure, rules.primal.fixed
    # Raised from Python, the error is plainer than from compiled code.
    raise_here = on_failure == "raise" and not is_traced((args, rules))
    if raise_here:
        policy = dataclasses.replace(policy, on_failure="status")
    with mesh_of(args):
        answer, outcome = solve(policy, *args, rules)
    if raise_here:
        return enforce(on_failure, answer, outcome, fixed, name)
    if on_failure == "status" and policy.warns:
        warn_if_eager(answer, outcome, fixed, name)
    return answer, outcome
