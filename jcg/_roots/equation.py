"""What `root` and `fixed_point` do between the user's arguments and their loops."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jcg._core.arguments import check_function, split_aux
from jcg._core.differentiation.modes import refuse_unrolled
from jcg._core.differentiation.policy import run
from jcg._core.differentiation.tangents import Solver
from jcg._core.results.solution import Solution
from jcg._core.tracing.placement import agreed, vary, varying_axes
from jcg._core.tracing.staging import stage
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Vector
from jcg._linear.options import Options
from jcg._linear.request import Request


class RootSolution(Solution):
    """The `Solution` of `root` or `fixed_point`.

    Its `residual_norm` is ‖fun(x)‖₂ for a root, and ‖fun(x) - x‖₂ for a fixed point.

    Attributes:
        evaluations: The number of calls of `fun` by the search.
        linear_steps: The steps of all the linear solves of `root`.
        aux: The second result of `fun` at `x`, with `has_aux`.
    """

    evaluations: Array
    linear_steps: Array
    aux: Any


class Equation(NamedTuple):
    """A request whose `A` is the user's function and whose `b` is the start.

    Attributes:
        aux: Gives the second result of the function, if it has one.
    """

    request: Request
    aux: Callable[[Vector], Any]

    @classmethod
    def of(
        cls,
        name: str,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...],
        has_aux: bool,
        options: Options,
        default_steps: int,
    ) -> "Equation":
        check_function(fun, args)
        refuse_unrolled(
            options["derivative"], name, "its choice of steps is not smooth"
        )
        space, axes = Space.of(x0, "x0"), varying_axes((x0, args, options))
        passengers, label = [], "The result of fun"

        def both(x: Vector) -> tuple[Vector, Any]:
            result, aux = split_aux(fun(space.unpack(x), *args), has_aux)
            arrays, rest = eqx.partition(aux, eqx.is_array)
            passengers.append(rest)
            return space.pack(result, label), arrays

        while True:
            start = vary(space.pack(x0, "x0"), axes)
            whole = stage(both, start)
            if whole.varying_axes <= axes:
                break
            axes |= whole.varying_axes
        function = stage(lambda x: vary(whole(x)[0], axes), start)
        staged = space, function, None, start, None
        request = Request.completed(name, staged, options, default_steps, any_sign=True)
        return cls(
            request,
            lambda x: eqx.combine(whole(x)[1], passengers[-1]) if has_aux else None,
        )

    def solve(self, solver: Solver, problem: Any) -> RootSolution:
        request, axis = self.request, self.request.settings.axis
        inputs = problem, request.b
        x, outcome = run(solver, request.policy, inputs, request.rules, axis)
        counts = agreed(outcome.extras[1:], axis)
        return request.solution(RootSolution, x, outcome, *counts, self.aux(x))
