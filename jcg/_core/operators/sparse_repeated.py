"""The product with a sparse matrix that a solve will take again and again.

It may do two things that `A @ v` may not. It copies the values into blocks, which only
many products repay. And under `jax.vmap` it takes the members as columns, by a rule
that JAX cannot transpose, so its derivatives are those of `A @ v`.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.differentiation.tangents import push_forward
from jcg._core.operators.sparse import Pattern, SparseOperator
from jcg._core.operators.sparse_blocks import Blocks, plan_blocks
from jcg._core.operators.sparse_kernels import stored
from jcg._core.operators.sparse_layout import cost_of
from jcg._core.tracing.placement import may_be_spread

# Blocks must promise this share of the time, or less, to be worth their copy.
_GAIN = 0.9

Blocked = tuple[Blocks, Array] | None
_plans: weakref.WeakKeyDictionary[Pattern, dict[int, Blocks | None]]
_plans = weakref.WeakKeyDictionary()


def repeated_product(A: SparseOperator) -> Callable[[Array], Array]:
    """The product, with its set-up done once and for all."""
    return jax.tree_util.Partial(_product, A, _in_blocks(A))


def _in_blocks(A: SparseOperator) -> Blocked:
    if A.dtype.kind != "f" or jax.default_backend() != "cpu" or may_be_spread(A):
        return None
    parts, itemsize = A._parts, A.dtype.itemsize
    plans = _plans.setdefault(A._pattern, {})
    with jax.ensure_compile_time_eval():
        if itemsize not in plans:
            slots, cost = sum(part.size for part in parts), cost_of(*parts)
            plan = plan_blocks(A._pattern, slots, itemsize, _GAIN * cost)
            plans[itemsize] = jax.device_put(plan)
        if (blocks := plans[itemsize]) is None:
            return None
        return blocks._replace(sources=None), _collect(parts, blocks.sources)


@jax.jit
def _collect(parts: tuple[Array, ...], sources: Array) -> Array:
    flat = [*(part.ravel() for part in parts), jnp.zeros(1, parts[0].dtype)]
    return lax.stop_gradient(jnp.concatenate(flat))[sources]


def _product(A: SparseOperator, blocked: Blocked, v: Array) -> Array:
    return A @ v if v.ndim > 1 or may_be_spread((A, v)) else _jitted(A, blocked, v)


@custom_vmap
def _of_vector(A: SparseOperator, blocked: Blocked, v: Array) -> Array:
    if v.ndim > 1 or blocked is None:
        return A @ v
    by_blocks = functools.partial(blocked[0].multiply, blocked[1], A.shape[0])
    return lax.platform_dependent(v, cpu=by_blocks, default=A.__matmul__)


@_of_vector.def_vmap
def _of_batch(
    size: int, batched: list[Any], A: SparseOperator, blocked: Blocked, v: Array
) -> tuple[Array, bool]:
    if any(jax.tree.leaves(batched[:2])):
        axes = jax.tree.map(lambda flag: 0 if flag else None, (batched[0], batched[2]))
        return jax.vmap(SparseOperator.__matmul__, axes)(A, v), True
    members = jnp.moveaxis(v, 0, 1)
    columns = stored(lax.collapse(members, 1))
    result = _of_vector(A, None, columns).reshape(A.shape[0], *members.shape[1:])
    return jnp.moveaxis(result, 1, 0), True


@jax.custom_jvp
def _differentiable(A: SparseOperator, blocked: Blocked, v: Array) -> Array:
    return _of_vector(A, blocked, v)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (A, _, v), (dA, _, dv) = primals, tangents
    return push_forward(lambda pair: pair[0] @ pair[1], (A, v), (dA, dv))


_jitted = jax.jit(_differentiable)
