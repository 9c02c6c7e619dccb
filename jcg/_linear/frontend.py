"""What every linear solver does between the user's arguments and its loop."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, Literal, TypedDict

import jax
from jax.typing import ArrayLike

from jcg._core.derivatives import Implicit, Policy, Rules, Unrolled, run
from jcg._core.failure import OnFailure, Outcome, enforce
from jcg._core.implicit import System, solve_implicitly
from jcg._core.operators import stage_problem
from jcg._core.placement import agreed, check_axis
from jcg._core.progress import Progress, check_progress
from jcg._core.promotion import usual_promotion
from jcg._core.space import Space
from jcg._core.staging import Staged
from jcg._core.stopping import Stopping, static_steps
from jcg._core.tree import Vector
from jcg._linear.cycles import Settings
from jcg._linear.history import History, numbers

_DEFAULT_STORED_STEPS = 1000
_MAX_STORED_STEPS = 1_000_000
_MAX_STORED_BYTES = 16 << 30


Variant = Literal["standard", "single_reduction"]


class Options(TypedDict, total=False):
    """The keywords of `cg`, for the solvers that share them."""

    M: Any
    rtol: ArrayLike | None
    atol: ArrayLike
    max_steps: ArrayLike | None
    variant: Variant
    history: bool | Literal["iterates"]
    derivative: Implicit | Unrolled
    on_failure: OnFailure
    progress: Progress | None
    axis_name: Hashable | None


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
    def of(
        cls,
        name: str,
        A: Any,
        b: Any,
        x0: Any,
        options: Options,
        *,
        others: Any = None,
        default_steps: int | None = None,
    ) -> "Request":
        """The request that these arguments make to the solver `name`.

        `others` are the solver's own arguments, in case they vary inside `shard_map`.
        """
        derivative, history = options["derivative"], options["history"]
        axis = options["axis_name"]
        policy = Policy.of(name, options["on_failure"], derivative)
        space, b, x0, A, M = stage_problem(A, b, x0, options["M"], (options, others))

        unrolled = isinstance(derivative, Unrolled)
        default_steps = default_steps or 10 * space.size * check_axis(axis)
        if unrolled or history == "iterates":
            default_steps = min(default_steps, _DEFAULT_STORED_STEPS)
        limits = options["rtol"], options["atol"], options["max_steps"]
        stopping = Stopping.of(space, *limits, default_steps)
        bound = None
        if unrolled:
            bound = static_steps(stopping, "Unrolled()", _most_steps(space, vectors=3))
        settings = Settings(
            space.dtypes,
            axis,
            history=_history_steps(history, stopping, space),
            iterates=history == "iterates",
            unrolled=bound,
            progress=check_progress(options["progress"]),
        )
        rules = Rules.of(stopping, derivative, space)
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
        axis, history = self.settings.axis, outcome.extras.history
        if history is not None:
            unpack = jax.vmap(self.space.without_passengers().unpack)
            vectors = [v and unpack(v) for v in (history.x, history.direction)]
            history = History(*agreed(numbers(history), axis), *vectors)
        return self.space.unpack(x), *agreed(outcome[:3], axis), history


def _history_steps(history: Any, stopping: Stopping, space: Space) -> int | None:
    if history not in (False, None, True, "iterates"):
        raise ValueError(f"history must be True, False or 'iterates'; got {history!r}.")
    if history == "iterates":
        return static_steps(
            stopping, "history='iterates'", _most_steps(space, vectors=2)
        )
    return static_steps(stopping, "history") if history else None


def _most_steps(space: Space, vectors: int) -> int:
    """The most steps for which there is thought to be room to store `vectors` each."""
    per_step = vectors * max(space.size, 1) * space.real_dtype.itemsize
    return min(_MAX_STORED_STEPS, _MAX_STORED_BYTES // per_step)


_implicit = jax.jit(solve_implicitly, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _unrolled(
    policy: Policy, system: System, rhs: Vector, start: Vector | None, rules: Rules
) -> tuple[Vector, Outcome]:
    u, outcome = system.solve(rhs, start, rules.primal)
    return enforce(policy.on_failure, u, outcome, rules.primal.fixed, policy.name)
