"""The product with a sparse matrix that a solve will take again and again.

It may do what `A @ v` may not. It copies the values into blocks, which only many
products repay. It lets a NaN in a vector spread, which fails the solve in any case.
And under `jax.vmap` it takes the members as columns, by a rule that JAX cannot
transpose, so its derivatives are those of `A @ v`.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcg._core.differentiation.tangents import push_forward
from jcg._core.operators.sparse import Pattern, SparseOperator
from jcg._core.operators.sparse_blocks import Blocks, plan_blocks
from jcg._core.operators.sparse_kernels import add_to_rows, finite_terms, stored, total
from jcg._core.operators.sparse_layout import cost_of, is_wide
from jcg._core.tracing.placement import may_be_spread, most_shards

# Blocks must promise this share of the time, or less, to be worth their copy.
_GAIN = 0.9

Blocked = tuple[Blocks, Array] | None
_plans: weakref.WeakKeyDictionary[Pattern, dict[int, Blocks | None]]
_plans = weakref.WeakKeyDictionary()


class Repeated(eqx.Module):
    """The product with a matrix, which is a callable pytree."""

    matrix: SparseOperator
    blocked: Blocked

    def __call__(self, v: Array) -> Array:
        A = self.matrix
        is_plain = may_be_spread((A, v)) or not (len(A.rows) and v.size)
        return A @ v if is_plain else _jitted(A, self.blocked, v)

    def with_matrix(self, A: SparseOperator) -> "Repeated":
        """The same for another matrix of this pattern and dtype."""
        return Repeated(A, self.blocked and _in_blocks(A))


def repeated_product(A: SparseOperator) -> Repeated:
    """The product, with its set-up done once and for all."""
    suits = A.dtype.kind == "f" and jax.default_backend() == "cpu"
    return Repeated(A, _in_blocks(A) if suits and not may_be_spread(A) else None)


def _in_blocks(A: SparseOperator) -> Blocked:
    parts, itemsize = A._parts, A.dtype.itemsize
    plans = _plans.setdefault(A._pattern, {})
    if itemsize not in plans:
        slots, cost = sum(part.size for part in parts), cost_of(*parts)
        with jax.ensure_compile_time_eval():
            plan = plan_blocks(A._pattern, slots, itemsize, _GAIN * cost)
            plans[itemsize] = jax.device_put(plan)
    if (blocks := plans[itemsize]) is None:
        return None
    return blocks._replace(sources=None), lax.stop_gradient(A._at(blocks.sources))


@custom_vmap
def _quickest(A: SparseOperator, blocked: Blocked, v: Array) -> Array:
    on_cpu: Callable[[Array], Array]
    # Bands alone keep a vector split over devices, which a gather would not.
    if v.ndim > 1 and (_gathers(A) or most_shards(v) == 1):
        on_cpu = functools.partial(_by_rows, A)
    elif v.ndim == 1 and blocked is not None:
        on_cpu = functools.partial(blocked[0].multiply, blocked[1], A.shape[0])
    else:
        return A @ v
    return lax.platform_dependent(v, cpu=on_cpu, default=A.__matmul__)


@_quickest.def_vmap
def _members_as_columns(
    size: int, batched: list[Any], A: SparseOperator, blocked: Blocked, v: Array
) -> tuple[Array, bool]:
    if any(jax.tree.leaves(batched[:2])) or not (_gathers(A) and size):
        axes = jax.tree.map(lambda flag: 0 if flag else None, (batched[0], batched[2]))
        return jax.vmap(SparseOperator.__matmul__, axes)(A, v), True
    members = jnp.moveaxis(v, 0, 1)
    result = _quickest(A, None, stored(lax.collapse(members, 1)))
    return jnp.moveaxis(result.reshape(len(result), *members.shape[1:]), 1, 0), True


def _gathers(A: SparseOperator) -> bool:
    return bool(A._head.size or A._tail.size)


def _by_rows(A: SparseOperator, V: Array) -> Array:
    """Several columns, with no padded copy of them: the bands are gathered too."""
    (_, shifted), *_ = A._places()
    result = total(
        finite_terms(A._bands, shifted, V),
        finite_terms(A._head, A._head_columns, V),
        otherwise=jnp.zeros((A.shape[0], V.shape[1]), jnp.result_type(A.dtype, V)),
    )
    if not A._tail.size:
        return stored(result)
    chunks = total(finite_terms(A._tail, A._tail_columns, V))
    return add_to_rows(result, A._tail_rows, chunks, not is_wide(A.shape))


@jax.custom_jvp
def _differentiable(A: SparseOperator, blocked: Blocked, v: Array) -> Array:
    return _quickest(A, blocked, v)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (A, _, v), (dA, _, dv) = primals, tangents
    return push_forward(lambda pair: pair[0] @ pair[1], (A, v), (dA, dv))


_jitted = jax.jit(_differentiable)
