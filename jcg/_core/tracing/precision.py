"""Full precision for the products in a traced function that name none.

By default a GPU rounds the factors of a float32 product to 11 bits, and a TPU to 8. The
residual is made with the same product, so a solver cannot see what that does to x.

The program is rewritten, since `jax.default_matmul_precision` does not reach what was
traced earlier, such as a linearised function, or later, such as a derivative rule. JAX
writes that setting into each product as it is traced, and hands the precision of a
product on to its derivatives.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend import core, linear_util

from jcg._core.tracing.rewriting import Rewriter

_PRODUCTS = frozenset({"dot_general", "conv_general_dilated", "ragged_dot_general"})
_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST
_IN_ANY_ORDER = {
    np.dtype("float32"): lax.DotAlgorithmPreset.F32_F32_F32,
    np.dtype("float64"): lax.DotAlgorithmPreset.F64_F64_F64,
}


def _highest(eqn: core.JaxprEqn) -> dict[str, Any]:
    name, params = eqn.primitive.name, eqn.params
    if name in _PRODUCTS and params["precision"] is None:
        return {"precision": _HIGHEST}
    rules = ((key, _RULES.get((name, key))) for key in params)
    return {key: rule(params[key]) for key, rule in rules if rule}


def _in_any_order(eqn: core.JaxprEqn) -> dict[str, Any]:
    if eqn.primitive.name != "dot_general" or eqn.params["precision"] != _HIGHEST:
        return {}
    types: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    dtype, *others = {each.dtype for each in types}
    applies = types[-1].ndim and not others and dtype in _IN_ANY_ORDER
    return {"precision": _IN_ANY_ORDER[dtype]} if applies else {}


at_full_precision, _for_cpu = Rewriter(_highest), Rewriter(_in_any_order)


def with_quick_sums(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which must return arrays and is not to be transformed.

    At the highest precision, JAX 0.12.2 on CPU adds the terms of a matrix times a
    vector one by one, which is up to 20 times slower and rounds worse. The algorithm
    that names the dtype keeps every bit and adds in any order, but a TPU lacks it.
    """
    if jax.__version_info__ < (0, 12, 2):
        return function(*args)
    closed, out = jax.make_jaxpr(function, return_shape=True)(*args)

    def run(jaxpr: core.Jaxpr) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(out), results)

    usual, quick = closed.jaxpr, _for_cpu(closed.jaxpr)
    if quick is usual:
        return run(usual)
    return lax.platform_dependent(cpu=lambda: run(quick), default=lambda: run(usual))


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


def _thunk(thunk: Callable[..., Any], *args: Any) -> Any:
    """Call a rule that returns a jaxpr and its constants."""
    jaxpr, *rest = thunk(*args)
    return at_full_precision.within(jaxpr), *rest


# A rule may hold a product though its function has none. It is rewritten only when it
# is called, since it may call its own function, and so have rules without end.
_RULES: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("custom_jvp_call", "jvp_jaxpr_fun"): linear_util.transformation2(_thunk),
    ("custom_vjp_call", "fwd_jaxpr_thunk"): linear_util.transformation2(_thunk),
    ("custom_vjp_call", "bwd"): linear_util.transformation2(call_at_full_precision),
    ("custom_lin", "bwd"): linear_util.transformation2(call_at_full_precision),
    ("linear_call", "transpose_thunk"): lambda rule: functools.partial(_thunk, rule),
}
