"""What a traced function holds beside arrays, turned into captured arrays too.

Each jaxpr here takes what it captured first, and then the function's own arguments.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

Capturing = tuple[core.Jaxpr, list[Any]]


def capture_numbers(jaxpr: core.Jaxpr, captured: list[Any]) -> Capturing:
    """Capture the floats that are written into a program."""
    numbers: dict[Any, Any] = {}

    def lifted(atom: Any) -> Any:
        value = getattr(atom, "val", None)
        if value is None or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return atom
        variable = core.Var(atom.aval)
        numbers[variable] = np.asarray(value, atom.aval.dtype)
        return variable

    eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in jaxpr.eqns]
    jaxpr = jaxpr.replace(eqns=eqns, invars=[*numbers, *jaxpr.invars])
    return jaxpr, [*numbers.values(), *captured]


def capture_reads(jaxpr: core.Jaxpr, captured: list[Any]) -> Capturing:
    """Capture what is read from each `jax.Ref`, since a derivative rule takes none.

    All that does not depend on the arguments is done now. A reference is left only if
    it is read together with them, as in a loop or a jitted function.
    """
    if any(eqn.primitive.name in ("swap", "addupdate") for eqn in equations(jaxpr)):
        raise TypeError(
            "A function given to a solver may read a jax.Ref, but this one writes to "
            "one. To follow a solve, pass progress= or history=True."
        )
    given, arguments = jaxpr.invars[: len(captured)], jaxpr.invars[len(captured) :]
    late = depending_on(arguments, jaxpr)
    now = [eqn for eqn in jaxpr.eqns if late.isdisjoint(map(id, eqn.invars))]
    later = [eqn for eqn in jaxpr.eqns if not late.isdisjoint(map(id, eqn.invars))]
    used = [*(atom for eqn in later for atom in eqn.invars), *jaxpr.outvars]
    handed: list[Any] = list(
        {v: None for v in used if isinstance(v, core.Var) and id(v) not in late}
    )
    first = jaxpr.replace(invars=given, eqns=now, outvars=handed)
    effects = frozenset().union(*(eqn.effects for eqn in later))
    rest = jaxpr.replace(invars=[*handed, *arguments], eqns=later, effects=effects)
    return rest, jax.core.eval_jaxpr(first, (), *captured)


def has_references(captured: list[Any]) -> bool:
    return any(isinstance(x, jax.Ref) for x in captured)


def depending_on(variables: list[Any], jaxpr: core.Jaxpr) -> set[int]:
    """The ids of these variables, and of all that are computed from them."""
    reached = set(map(id, variables))
    for eqn in jaxpr.eqns:
        if not reached.isdisjoint(map(id, eqn.invars)):
            reached.update(map(id, eqn.outvars))
    return reached


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of a program and of all that it calls."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)
