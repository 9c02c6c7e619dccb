"""What every linear solver does between the user's arguments and its loop."""

import dataclasses
import functools
from typing import Any

import jax

from jcg._core.derivatives import (
    Implicit,
    Policy,
    Rules,
    System,
    Unrolled,
    check_derivative,
    derivative_stopping,
    run,
    solve_implicitly,
)
from jcg._core.failure import OnFailure, Outcome, check_choice, enforce
from jcg._core.space import Space
from jcg._core.stopping import Stopping, static_steps
from jcg._core.tree import Vector
from jcg._linear.cycles import Settings

_UNROLLED_DEFAULT_STEPS = 1000
_UNROLLED_MAX_STEPS = 1_000_000
_UNROLLED_MAX_BYTES = 16 << 30


@dataclasses.dataclass(frozen=True)
class Request:
    """The keywords that all linear solvers share, checked and completed."""

    settings: Settings
    rules: Rules
    policy: Policy

    @classmethod
    def of(
        cls,
        name: str,
        space: Space,
        *,
        rtol: Any,
        atol: Any,
        max_steps: Any,
        history: bool,
        derivative: Implicit | Unrolled,
        on_failure: OnFailure,
    ) -> "Request":
        check_choice(on_failure, OnFailure, "on_failure")
        check_derivative(derivative)
        unrolled = isinstance(derivative, Unrolled)
        default_steps = 10 * space.size
        if unrolled:
            default_steps = min(default_steps, _UNROLLED_DEFAULT_STEPS)
        stopping = Stopping.of(space, rtol, atol, max_steps, default_steps)
        settings = Settings(
            space.dtypes,
            history=static_steps(stopping, "history") if history else None,
            unrolled=_unrolled_steps(stopping, space) if unrolled else None,
        )
        implicit = derivative if isinstance(derivative, Implicit) else Implicit()
        rules = Rules(stopping, derivative_stopping(implicit, stopping, space))
        return cls(settings, rules, Policy(name, on_failure, implicit.report))

    def solve(
        self, system: System, rhs: Vector, start: Vector | None
    ) -> tuple[Vector, Outcome]:
        """Solve `system`, with the derivative and the failure policy asked for."""
        solve = _implicit if self.settings.unrolled is None else _unrolled
        return run(solve, self.policy, self.rules, system, rhs, start)


def _unrolled_steps(stopping: Stopping, space: Space) -> int:
    per_step = 3 * max(space.size, 1) * space.real_dtype.itemsize
    most = min(_UNROLLED_MAX_STEPS, _UNROLLED_MAX_BYTES // per_step)
    return static_steps(stopping, "Unrolled()", most)


_implicit = jax.jit(solve_implicitly, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _unrolled(
    policy: Policy, system: System, rhs: Vector, start: Vector | None, rules: Rules
) -> tuple[Vector, Outcome]:
    u, outcome = system.solve(rhs, start, rules.primal)
    return enforce(policy.on_failure, u, outcome, rules.primal.fixed, policy.name)
