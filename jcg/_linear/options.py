"""The keywords that the linear solvers share. `cg` says what each means."""

import functools
import inspect
from collections.abc import Callable, Hashable
from inspect import Parameter
from typing import Any, Literal, TypedDict, TypeVar, cast

from jax.typing import ArrayLike

from jcg._core.differentiation.modes import Implicit, Unrolled
from jcg._core.results.failure import OnFailure
from jcg._core.results.progress import Progress

F = TypeVar("F", bound=Callable[..., Any])
Variant = Literal["standard", "single_reduction", "flexible"]


class Options(TypedDict, total=False):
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


DEFAULTS = Options(
    M=None,
    rtol=None,
    atol=0.0,
    max_steps=None,
    variant="standard",
    history=False,
    derivative=Implicit(),
    on_failure="status",
    progress=None,
    axis_name=None,
)


def shares_options(solver: F) -> F:
    """Complete the `**options` of a solver, and list them for `help`."""
    signature, types = inspect.signature(solver), Options.__annotations__
    *own, _ = signature.parameters.values()
    shared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=types[name])
        for name, default in DEFAULTS.items()
    ]
    signature = signature.replace(parameters=[*own, *shared])

    @functools.wraps(solver)
    def completed(*args: Any, **given: Any) -> Any:
        if unknown := given.keys() - signature.parameters.keys():
            raise TypeError(
                f"jcg.{solver.__name__} got an unexpected keyword argument "
                f"{min(unknown)!r}. The linear solvers take {', '.join(DEFAULTS)}."
            )
        return solver(*args, **{**DEFAULTS, **given})

    completed.__signature__ = signature  # type: ignore[attr-defined]
    return cast(F, completed)
