"""What every linear solver does between the user's arguments and its loop."""

import dataclasses
import functools
from typing import Any, TypedDict

import jax
from jax.typing import ArrayLike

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
from jcg._core.operators import stage_problem
from jcg._core.progress import Progress, check_progress
from jcg._core.space import Space
from jcg._core.staging import Staged
from jcg._core.stopping import Stopping, static_steps
from jcg._core.tree import Vector
from jcg._linear.cycles import Settings

_UNROLLED_DEFAULT_STEPS = 1000
_UNROLLED_MAX_STEPS = 1_000_000
_UNROLLED_MAX_BYTES = 16 << 30


class Options(TypedDict, total=False):
    """The keywords of `cg`, for the solvers that share them."""

    M: Any
    rtol: ArrayLike | None
    atol: ArrayLike
    max_steps: ArrayLike | None
    history: bool
    derivative: Implicit | Unrolled
    on_failure: OnFailure
    progress: Progress | None


@dataclasses.dataclass(frozen=True)
class Request:
    """A linear problem on packed vectors, with its options checked and completed."""

    space: Space
    A: Staged
    M: Staged | None
    b: Vector
    x0: Vector | None
    settings: Settings
    rules: Rules
    policy: Policy

    @classmethod
    def of(cls, name: str, A: Any, b: Any, x0: Any, options: Options) -> "Request":
        """The request that these arguments make to the solver `name`."""
        if unknown := set(options) - set(Options.__annotations__):
            raise TypeError(
                f"{name} got an unexpected keyword argument {min(unknown)!r}. It shares "
                f"these with jcg.cg: {', '.join(Options.__annotations__)}."
            )
        on_failure = options.get("on_failure", "status")
        derivative = options.get("derivative", Implicit())
        check_choice(on_failure, OnFailure, "on_failure")
        check_derivative(derivative)
        space, b, x0, A, M = stage_problem(A, b, x0, options.get("M"))

        unrolled = isinstance(derivative, Unrolled)
        default_steps = 10 * space.size
        if unrolled:
            default_steps = min(default_steps, _UNROLLED_DEFAULT_STEPS)
        rtol, atol = options.get("rtol"), options.get("atol", 0.0)
        stopping = Stopping.of(
            space, rtol, atol, options.get("max_steps"), default_steps
        )
        settings = Settings(
            space.dtypes,
            history=static_steps(stopping, "history")
            if options.get("history")
            else None,
            unrolled=_unrolled_steps(stopping, space) if unrolled else None,
            progress=check_progress(options.get("progress")),
        )
        implicit = derivative if isinstance(derivative, Implicit) else Implicit()
        rules = Rules(stopping, derivative_stopping(implicit, stopping, space))
        policy = Policy(name, on_failure, implicit.report)
        return cls(space, A, M, b, x0, settings, rules, policy)

    @property
    def method_fields(self) -> tuple[Staged, Staged | None, Settings]:
        """The fields that every method begins with."""
        return self.A, self.M, self.settings

    def solve(
        self, system: System, data: Vector | None = None
    ) -> tuple[Vector, Outcome]:
        """Solve `system` for b and any further `data`, with derivatives and policy."""
        solve = _implicit if self.settings.unrolled is None else _unrolled
        return run(
            solve, self.policy, self.rules, system, self.b + (data or []), self.x0
        )

    def fields(self, x: Vector, outcome: Outcome) -> tuple[Any, Any, Any, Any, Any]:
        """The fields that every `Solution` begins with."""
        status, steps, residual_norm, record = outcome
        return self.space.unpack(x), status, steps, residual_norm, record.history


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
