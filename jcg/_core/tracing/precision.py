"""Full precision for the products in a traced function that name none.

By default a GPU rounds the factors of a float32 product to 11 bits, and a TPU to 8. The
residual is made with the same product, so a solver cannot see what that does to x.

The program is rewritten, since `jax.default_matmul_precision` does not reach what was
traced earlier, such as a linearised function, or later, such as a derivative rule. JAX
writes that setting into each product as it is traced, and hands the precision of a
product on to its derivatives.
"""

import functools
import operator
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.extend import core, linear_util

_PRODUCTS = frozenset({"dot_general", "conv_general_dilated", "ragged_dot_general"})
_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST

# JAX finds the compiled code of a jit by the identity of its jaxpr, so each jaxpr has
# one rewritten form. None stands for the jaxpr itself, which must not be kept alive.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def at_full_precision(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """`jaxpr` at full precision. It is returned as it is if nothing needs to change."""
    eqns = list(map(_equation, jaxpr.eqns))
    is_same = all(map(operator.is_, eqns, jaxpr.eqns))
    return jaxpr if is_same else jaxpr.replace(eqns=eqns)


def call_at_full_precision(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, whose arguments and results need not all be arrays."""
    others: list[Any] = []

    def arrays_of_result() -> list[Any]:
        result = function(*args)
        arrays, rest = eqx.partition(result, lambda x: isinstance(x, jax.Array))
        leaves, tree = jax.tree.flatten(arrays)
        others.extend([tree, rest])
        return leaves

    closed = jax.make_jaxpr(arrays_of_result)()
    leaves = jax.core.eval_jaxpr(at_full_precision(closed.jaxpr), closed.consts)
    tree, rest = others
    return eqx.combine(tree.unflatten(leaves), rest)


def full_precision_by_default() -> AbstractContextManager[Any]:
    """For a function that may branch on its values, and so cannot be made a jaxpr."""
    named = jax.default_matmul_precision.value
    return jax.default_matmul_precision(named or "highest")


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
    name, params = eqn.primitive.name, eqn.params
    if name in _PRODUCTS and params["precision"] is None:
        return eqn.replace(params=params | {"precision": _HIGHEST})
    # A Pallas kernel is written for its device, which may refuse another precision.
    if name == "pallas_call":
        return eqn
    changed = {
        key: new
        for key, old in params.items()
        if (new := _RULES.get((name, key), _programs)(old)) is not old
    }
    return eqn.replace(params=params | changed) if changed else eqn


def _programs(value: Any) -> Any:
    """`value` with its jaxprs rewritten, if it is one or a tuple that holds some."""
    if isinstance(value, tuple):
        items = list(map(_programs, value))
        if all(map(operator.is_, items, value)):
            return value
        return getattr(value, "_make", tuple)(items)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if value not in _rewritten:
        if isinstance(value, core.Jaxpr):
            new: Any = at_full_precision(value)
        else:
            inner = _programs(value.jaxpr)
            new = value if inner is value.jaxpr else value.replace(jaxpr=inner)
        _rewritten[value] = new
        _rewritten[new] = None
    return _rewritten[value] or value


def _thunk(thunk: Callable[..., Any], *args: Any) -> Any:
    """Call a rule that returns a jaxpr and its constants."""
    jaxpr, *rest = thunk(*args)
    return _programs(jaxpr), *rest


# A rule may hold a product though its function has none. It is rewritten only when it
# is called, since it may call its own function, and so have rules without end.
_RULES: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("custom_jvp_call", "jvp_jaxpr_fun"): linear_util.transformation2(_thunk),
    ("custom_vjp_call", "fwd_jaxpr_thunk"): linear_util.transformation2(_thunk),
    ("custom_vjp_call", "bwd"): linear_util.transformation2(call_at_full_precision),
    ("custom_lin", "bwd"): linear_util.transformation2(call_at_full_precision),
    ("linear_call", "transpose_thunk"): lambda rule: functools.partial(_thunk, rule),
}
