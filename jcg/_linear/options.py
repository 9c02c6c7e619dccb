"""The keywords of `cg`, lent to the solvers that share them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

from jcg._core.failure import check_choice
from jcg._linear.cg import cg

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = {
    name: parameter
    for name, parameter in inspect.signature(cg).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def with_defaults(**given: Any) -> Any:
    """These keywords, and the defaults of `cg` for the rest."""
    return {name: parameter.default for name, parameter in _SHARED.items()} | given


def shares_options(solver: F) -> F:
    """Complete the `**options` of a solver as `cg` would, and list them for `help`."""
    name, signature = f"jcg.{solver.__name__}", inspect.signature(solver)
    *own, _ = signature.parameters.values()
    signature = signature.replace(parameters=[*own, *_SHARED.values()])

    @functools.wraps(solver)
    def completed(*args: Any, **given: Any) -> Any:
        if unknown := given.keys() - signature.parameters.keys():
            raise TypeError(
                f"{name} got an unexpected keyword argument {min(unknown)!r}. It "
                f"shares these with jcg.cg: {', '.join(_SHARED)}."
            )
        given = with_defaults(**given)
        check_choice(given["variant"], Literal["standard"], f"In {name}, variant")
        return solver(*args, **given)

    completed.__signature__ = signature  # type: ignore[attr-defined]
    return cast(F, completed)
