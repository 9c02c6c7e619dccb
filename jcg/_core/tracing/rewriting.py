"""A change to the equations of a program, and of all that it calls."""

import operator
import weakref
from collections.abc import Callable
from typing import Any

from jax.extend import core


class Rewriter:
    """Gives each equation the parameters that `change` returns for it.

    What has nothing to change is returned as it is.
    """

    def __init__(self, change: Callable[[core.JaxprEqn], dict[str, Any]]):
        self._change = change
        # JAX finds the compiled code of a jit by the identity of its jaxpr, so each has
        # one rewritten form. None stands for the jaxpr itself, not to keep it alive.
        self._done: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def __call__(self, jaxpr: core.Jaxpr) -> core.Jaxpr:
        eqns = list(map(self._equation, jaxpr.eqns))
        is_same = all(map(operator.is_, eqns, jaxpr.eqns))
        return jaxpr if is_same else jaxpr.replace(eqns=eqns)

    def within(self, value: Any) -> Any:
        """`value` with its jaxprs rewritten, if it is one or a tuple that has some."""
        if isinstance(value, tuple):
            items = list(map(self.within, value))
            if all(map(operator.is_, items, value)):
                return value
            return getattr(value, "_make", tuple)(items)
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        if value not in self._done:
            if isinstance(value, core.Jaxpr):
                new: Any = self(value)
            else:
                inner = self.within(value.jaxpr)
                new = value if inner is value.jaxpr else value.replace(jaxpr=inner)
            self._done[value] = new
            self._done[new] = None
        return self._done[value] or value

    def _equation(self, eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name == "pallas_call":  # It is written for its device.
            return eqn
        changed = self._change(eqn) | {
            key: new
            for key, old in eqn.params.items()
            if (new := self.within(old)) is not old
        }
        return eqn.replace(params=eqn.params | changed) if changed else eqn
