"""What is done about the failure of a solve, or of its derivative solves."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jcg._core.arguments import check_choice
from jcg._core.batching.members import call_per_member
from jcg._core.differentiation.modes import Implicit, Report, Unrolled
from jcg._core.differentiation.rules import Rules
from jcg._core.results.failure import OnFailure, Outcome, enforce, failed, warn_if_eager
from jcg._core.results.status import Status
from jcg._core.results.stopping import Stopping
from jcg._core.tracing.placement import is_traced, mesh_of
from jcg._core.tracing.staging import programs_in
from jcg._core.vectors.vec import Axis

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Policy:
    """What to do with the outcomes of the solve `name` and of its derivatives.

    Attributes:
        for_derivatives: The `on_failure` of derivative solves. None stands for "nan"
            after a solve that converged, and for "status" after any other.
        axes: The name and size of each axis of a vmap that the solve reduces over.
    """

    name: str
    on_failure: OnFailure
    for_derivatives: OnFailure | None = None
    report: Report | None = None
    axes: tuple[tuple[Hashable, int], ...] = ()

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

    def quiet(self) -> "Policy":
        """The same, but with no report of a solve that had nothing to do."""
        report = self.report and _UnlessEmpty(self.report)
        return dataclasses.replace(self, report=report)

    def announce(self, outcome: Outcome) -> None:
        """Give `report` the outcome of a derivative solve."""
        if (report := self.report) is not None:
            call_per_member(
                lambda code, *rest: report(Status(code), *rest), *outcome[:3]
            )

    def checks_derivative(self, converged: Array, stopping: Stopping) -> Array:
        """Whether a derivative solve must be right, if its solve has `converged`."""
        return converged & ~stopping.fixed | (self.for_derivatives is not None)

    def enforce_derivative(
        self, u: T, outcome: Outcome, is_wrong: Array
    ) -> tuple[T, Outcome]:
        """Apply the policy for derivatives to the answer of one of their solves."""
        what = f"A derivative solve of {self.name}"
        return enforce(self.for_derivatives or "nan", u, outcome, is_wrong, what)

    def spoils_derivative(self, outcome: Outcome, stopping: Stopping) -> Array:
        """Whether the outcome of the solve itself makes its derivative NaN."""
        if self.for_derivatives in (None, "status"):
            return outcome.status == Status.NONFINITE
        return failed(outcome.status, stopping.fixed)


@dataclasses.dataclass(frozen=True)
class _UnlessEmpty:
    report: Report

    def __call__(self, status: Status, steps: int, norm: float) -> None:
        if steps or norm or status != Status.CONVERGED:
            self.report(status, steps, norm)


def run(
    solve: Callable[..., tuple[Any, Outcome]],
    policy: Policy,
    problem: Any,
    rules: Rules,
    axis: Axis,
) -> tuple[Any, Outcome]:
    """Call `solve(policy, problem, rules)`, and tell an eager caller of a failure."""
    policy = dataclasses.replace(policy, axes=_vmap_axes(problem, axis))
    # Raised from Python, the error is plainer than from compiled code.
    raise_here = policy.on_failure == "raise" and not is_traced((problem, rules))
    within = dataclasses.replace(policy, on_failure="status") if raise_here else policy
    with mesh_of(problem):
        answer, outcome = solve(within, problem, rules)
    if raise_here:
        return policy.enforce(answer, outcome, rules.primal)
    if policy.on_failure == "status":
        warn_if_eager(answer, outcome, rules.primal.fixed, policy.name)
    return answer, outcome


def _vmap_axes(problem: Any, axis: Axis) -> tuple[tuple[Hashable, int], ...]:
    names = set(jax.tree.leaves(axis))
    names -= set(jax.sharding.get_abstract_mesh().manual_axes)
    names = names.union(*(program.vmap_axes for program in programs_in(problem)))
    return tuple((name, lax.axis_size(name)) for name in names)
