"""What every linear solver does between the user's arguments and its loop."""

import dataclasses
import functools
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
from jax import Array

from jcg._core.arguments import as_scalar, check_choice
from jcg._core.differentiation.modes import Unrolled
from jcg._core.differentiation.policy import Policy, run
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import Solver
from jcg._core.operators.kinds import (
    ReadFromA,
    SelfAdjoint,
    definite,
    for_solve,
    has_entries,
)
from jcg._core.operators.problem import stage_problem
from jcg._core.results.failure import Outcome
from jcg._core.results.progress import check_progress
from jcg._core.results.solution import Solution, with_error
from jcg._core.results.status import Cause, first_cause
from jcg._core.results.stopping import MOST_RECORDED, Stopping, static_steps
from jcg._core.tracing.placement import (
    agreed,
    check_axis,
    is_traced,
    vary,
    varying_axes,
)
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.diagnose import diagnose
from jcg._linear.checking.refine import refine
from jcg._linear.derivatives.implicit import solve_for_values, solve_implicitly
from jcg._linear.history import History, numbers
from jcg._linear.method import Method
from jcg._linear.options import Options
from jcg._linear.settings import Settings
from jcg._linear.system import Problem, System

_DEFAULT_STORED_STEPS = 1000

S = TypeVar("S", bound=Solution)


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
    is_misread: Array | None = None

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
        effort: int = 10,
        any_sign: bool = False,
        stored: int = 3,
        symmetric: bool = True,
    ) -> "Request":
        """The request that these arguments make to the solver `name`.

        `others` are the solver's own arguments, in case they vary inside `shard_map`.
        Without `default_steps`, the limit is `effort` steps for each unknown.
        `stored` is about the number of vectors that `Unrolled()` keeps for each step.
        A solver for a `symmetric` A needs a definite M.
        """
        axis = options["axis_name"]
        check_choice(options["variant"], Literal["standard"], f"In {name}, variant")
        shards, linear = check_axis(axis), has_entries(A)
        M = definite(options["M"]) if symmetric else options["M"]
        A, M = for_solve(A, "A"), for_solve(M, "M")
        space, b, x0, A, M = stage_problem(A, b, x0, M, (options, others), axis)
        if not is_traced((space, b, x0, A, M, options, others)):
            A, M = A.for_values_only(), M and M.for_values_only()
        default_steps = default_steps or effort * space.size * shards
        staged = space, A, M, b, x0
        return cls.completed(
            name, staged, options, default_steps, any_sign, stored, linear
        )

    @classmethod
    def completed(
        cls,
        name: str,
        staged: tuple[Space, Staged, Staged | None, Vector, Vector | None],
        options: Options,
        default_steps: int,
        any_sign: bool,
        stored: int = 0,
        linear: bool = True,
    ) -> "Request":
        """The request for a problem that is already on packed vectors."""
        (space, _, _, b, _), axis, M = staged, options["axis_name"], options["M"]
        derivative, history = options["derivative"], options["history"]
        policy = Policy.of(name, options["on_failure"], derivative)
        unrolled = isinstance(derivative, Unrolled)
        if unrolled or history == "iterates":
            default_steps = min(default_steps, _DEFAULT_STORED_STEPS)
        elif history:
            default_steps = min(default_steps, MOST_RECORDED)
        limits = options["rtol"], options["atol"], options["max_steps"]
        stopping = Stopping.of(space, *limits, default_steps)
        if any_sign:
            stopping = stopping._replace(any_sign=as_scalar(True, bool))
        bound = None
        if unrolled:
            bound = static_steps(stopping, "Unrolled()", b, stored)
        settings = Settings(
            space.dtypes,
            axis,
            linear,
            doubts_M=not isinstance(M, SelfAdjoint | None),
            history=_history_steps(history, stopping, b),
            iterates=history == "iterates",
            unrolled=bound,
            progress=check_progress(options["progress"]),
        )
        unknowns, rtol = space.size * check_axis(axis), options["rtol"]
        rules = Rules.of(stopping, derivative, space, unknowns, rtol, any_sign=True)
        is_misread = M._is_misread if isinstance(M, ReadFromA) else None
        return cls(*staged, settings, rules, policy, is_misread)

    @property
    def unknowns(self) -> int:
        """Their number over all the shards."""
        return self.space.size * check_axis(self.settings.axis)

    def solve(
        self, method: Method, solver: Solver = solve_implicitly
    ) -> tuple[Vector, Outcome]:
        """Solve by `method`. Another `solver` gives the answer another derivative."""
        return self.run(self.problem(method), solver)

    def problem(self, method: Method) -> Problem:
        return Problem(System(self.A, self.M, method, self.settings), self.b, self.x0)

    def run(
        self, problem: Problem, solver: Solver = solve_implicitly
    ) -> tuple[Vector, Outcome]:
        """The same, for a system that the caller has made of this request."""
        solver = self.solver_for(problem, solver)
        return run(solver, self.policy, problem, self.rules, self.settings.axis)

    def solver_for(self, problem: Any, implicit: Solver = solve_implicitly) -> Solver:
        """The solver with the derivative that was asked for, if one can be wanted."""
        if self.settings.unrolled is not None:
            return _unrolled
        return implicit if is_traced((problem, self.rules)) else solve_for_values

    def pack(self, vector: Any) -> Vector:
        """Another vector like b, packed as that is."""
        return vary(self.space.pack(vector, "b"), varying_axes(self.b))

    def solutions(self, x: Vector, outcome: Outcome, axis: int) -> Solution:
        """The `Solution` of many systems, whose first axis is moved to `axis`."""
        bare = dataclasses.replace(self, space=self.space.without_passengers())
        many = jax.vmap(functools.partial(bare.solution, Solution), out_axes=axis)
        solution = many(x, outcome)
        passengers = self.space.treedef.unflatten(self.space.passengers)
        return dataclasses.replace(solution, x=eqx.combine(solution.x, passengers))

    def solution(self, kind: type[S], x: Vector, outcome: Outcome, *more: Any) -> S:
        """A `Solution` of some `kind`, which has `more` fields than the usual ones."""
        axis, history = self.settings.axis, outcome.extras.history
        if history is not None:
            unpack = jax.vmap(self.space.without_passengers().unpack)
            vectors = [v and unpack(v) for v in (history.x, history.direction)]
            history = History(*agreed(numbers(history), axis), *vectors)
        if self.is_misread is not None:
            cause = first_cause((self.is_misread, Cause.MISREAD), (True, outcome.cause))
            outcome = outcome._replace(cause=cause)
        status, steps, norm, cause = agreed(outcome[:4], axis)
        cause = with_error(cause, agreed(outcome.error, axis))
        x = self.space.unpack(x)
        return kind(x, status, steps, norm, history, *more, _cause=cause)


def _history_steps(history: Any, stopping: Stopping, like: Vector) -> int | None:
    if history not in (False, None, True, "iterates"):
        raise ValueError(f"history must be True, False or 'iterates'; got {history!r}.")
    if history == "iterates":
        return static_steps(stopping, "history='iterates'", like, vectors=2)
    return static_steps(stopping, "history", like) if history else None


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _unrolled(policy: Policy, problem: Problem, rules: Rules) -> tuple[Vector, Outcome]:
    x, outcome = refine(problem, rules.primal)
    return policy.enforce(x, diagnose(problem, outcome, rules.primal), rules.primal)
