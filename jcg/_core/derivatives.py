"""The kinds of derivative, and the rules and policy that a solve is run under."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.failure import (
    OnFailure,
    Outcome,
    check_choice,
    enforce,
    failed,
    warn_if_eager,
)
from jcg._core.placement import is_traced, mesh_of
from jcg._core.space import Space
from jcg._core.status import Status
from jcg._core.stopping import (
    Stopping,
    as_count,
    as_scalar,
    check_tolerance,
    choose,
    is_default,
)

Report = Callable[[Status, int, float], Any]
T = TypeVar("T")

# A cotangent can be harder than a b that only just converged, so a checked derivative
# solve may take this many times the steps of the solve, or of the default limit.
_AMPLE = 4
_STALL = 8


class Implicit(eqx.Module):
    """Differentiate the exact solution, by one more solve. The default.

    Memory does not depend on the number of steps. The derivative solve starts from
    zero and has no absolute tolerance. After a solve that converged it is checked, and
    the derivative is NaN if it failed.

    Attributes:
        rtol: Its relative tolerance. By default that of the solve itself. If the solve
            was given none, it is as accurate as a solve with no tolerance.
        max_steps: Its step limit. By default that of the solve itself, or if the solve
            converged, four times the larger of that and the default limit.
        report: Called on the host as `report(status, steps, residual_norm)` after
            each derivative solve, and under vmap for each member.
        on_failure: What a failed derivative solve does: "nan", "raise", or "status",
            which gives the unchecked derivative. By default that of the solve itself,
            with "nan" in place of "status" if the solve converged.
    """

    rtol: Any = None
    max_steps: Any = None
    report: Report | None = None
    on_failure: OnFailure | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol, "Implicit.rtol")
        if self.max_steps is not None:
            as_count(self.max_steps, "Implicit.max_steps")
        if self.report is not None and not callable(self.report):
            raise TypeError(f"Implicit.report must be callable; got {self.report!r}.")
        if self.on_failure is not None:
            check_choice(self.on_failure, OnFailure, "Implicit.on_failure")


class Unrolled(eqx.Module):
    """Differentiate the steps that were taken, whether or not they converged.

    This is the right derivative for a deliberately truncated solve, and it reaches
    `x0` and `M`. Reverse mode stores a few vectors for each of `max_steps` steps, so
    here `max_steps` defaults to at most 1,000, and a limit that would need more than
    16 GiB is refused.
    """


class Rules(NamedTuple):
    """The stopping rules of a solve and of its derivative solves.

    Attributes:
        after_success: For the derivatives of a solve that converged.
        after_failure: For those of any other. It has the structure of the first.
    """

    primal: Stopping
    after_success: Stopping
    after_failure: Stopping

    @classmethod
    def of(
        cls,
        primal: Stopping,
        derivative: Implicit | Unrolled,
        space: Space,
        unknowns: int,
        rtol: Any,
        any_sign: bool,
    ) -> "Rules":
        """The rules that go with `primal`, for which the caller gave `rtol`.

        A tangent may reach negative eigenvalues that the solve did not. With `any_sign`
        that is no failure, since the answer has a derivative all the same.
        """
        implicit = derivative if isinstance(derivative, Implicit) else Implicit()
        if implicit.rtol is None:
            by_atol = (primal.rtol == 0) & (primal.atol > 0)
            default = as_scalar(math.sqrt(space.eps), space.real_dtype)
            aims = True if is_default(rtol) else by_atol
            rtol, fixed = choose(by_atol, default, primal.rtol), primal.fixed
        else:
            rtol, aims = implicit.rtol, False
            fixed = (rtol == 0) & (primal.fixed | (implicit.max_steps is not None))
        if implicit.max_steps is None:
            limit, usual = primal.max_steps, as_count(10 * unknowns, "max_steps")
            ample = _AMPLE * choose(limit > usual, limit, usual).clip(max=2**29 - 1)
            ample = choose(fixed, limit, as_scalar(ample, "int32"))
        else:
            limit = ample = as_count(implicit.max_steps, "Implicit.max_steps")

        success = Stopping.completed(space, rtol, 0, ample, fixed, aims)
        failure = success._replace(max_steps=limit, any_sign=primal.is_lenient)
        if success.aim is not None:
            enough = choose(aims, 0 * success.rtol, success.enough)
            failure = failure._replace(aim=success.rtol, enough=enough)
            # A stall at rounding is an answer here, and may lie above the threshold.
            enough = choose(aims, _STALL * success.rtol, success.enough)
            success = success._replace(enough=enough)
        lenient = (~success.fixed & any_sign) | primal.is_lenient
        return cls(primal, success._replace(any_sign=lenient), failure)

    def derivative(self, converged: Array) -> Stopping:
        """The rule for the derivatives of a solve that has `converged`, or not."""
        return jax.tree.map(
            lambda a, b: jnp.where(converged, a, b),
            self.after_success,
            self.after_failure,
        )


@dataclasses.dataclass(frozen=True)
class Policy:
    """What to do with the outcomes of the solve `name` and of its derivatives.

    Attributes:
        for_derivatives: The `on_failure` of derivative solves. None stands for "nan"
            after a solve that converged, and for "status" after any other.
    """

    name: str
    on_failure: OnFailure
    for_derivatives: OnFailure | None = None
    report: Report | None = None

    @classmethod
    def of(cls, name: str, on_failure: Any, derivative: Any) -> "Policy":
        """Check the two arguments that the user gave."""
        check_choice(on_failure, OnFailure, "on_failure")
        if isinstance(derivative, Unrolled):
            return cls(name, on_failure)
        if not isinstance(derivative, Implicit):
            raise TypeError(
                "derivative must be jcg.Implicit() or jcg.Unrolled(); got "
                f"{derivative!r}."
            )
        inherited = None if on_failure == "status" else on_failure
        return cls(
            name, on_failure, derivative.on_failure or inherited, derivative.report
        )

    def enforce(self, x: T, outcome: Outcome, stopping: Stopping) -> tuple[T, Outcome]:
        """Apply `on_failure` to the answer of the solve itself."""
        failure = failed(outcome.status, stopping.fixed)
        return enforce(self.on_failure, x, outcome, failure, self.name)

    def spoils_derivative(self, outcome: Outcome, stopping: Stopping) -> Array:
        """Whether the outcome of the solve itself makes its derivative NaN."""
        if self.for_derivatives in (None, "status"):
            return outcome.status == Status.NONFINITE
        return failed(outcome.status, stopping.fixed)


def run(
    solve: Callable[..., tuple[Any, Outcome]], policy: Policy, rules: Rules, *args: Any
) -> tuple[Any, Outcome]:
    """Call `solve(policy, *args, rules)`, and tell an eager caller of a failure."""
    # Raised from Python, the error is plainer than from compiled code.
    raise_here = policy.on_failure == "raise" and not is_traced((args, rules))
    within = dataclasses.replace(policy, on_failure="status") if raise_here else policy
    with mesh_of(args):
        answer, outcome = solve(within, *args, rules)
    if raise_here:
        return policy.enforce(answer, outcome, rules.primal)
    if policy.on_failure == "status":
        warn_if_eager(answer, outcome, rules.primal.fixed, policy.name)
    return answer, outcome
