"""The two kinds of derivative that a caller can ask for."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jcg._core.arguments import as_count, check_choice, check_tolerance
from jcg._core.results.failure import OnFailure
from jcg._core.results.status import Status

Report = Callable[[Status, int, float], Any]


class Implicit(eqx.Module):
    """Differentiate the exact solution, by one more solve. The default.

    Memory does not depend on the number of steps. The derivative solve starts from
    zero and has no absolute tolerance. After a solve that converged it is checked, and
    the derivative is NaN if it failed.

    Attributes:
        rtol: Its relative tolerance. By default that of the solve itself. If the solve
            was given none, it is as accurate as a solve with no tolerance.
        max_steps: Its step limit. By default that of the solve itself, or if the solve
            converged, four times the larger of that and ten steps for each unknown.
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
    here `max_steps` defaults to at most 1,000. A limit of more than a million steps,
    or one that would need more than 256 GB on a device, is refused.
    """


def refuse_unrolled(derivative: Any, name: str, reason: str) -> None:
    """Require an implicit derivative of the solver `name`."""
    if isinstance(derivative, Unrolled):
        raise ValueError(
            f"{name} does not take derivative=jcg.Unrolled(): {reason}. Use "
            "jcg.Implicit()."
        )
