"""A solve that JAX can transpose and differentiate again."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jcg._core.operators.kinds import CANNOT_TRANSPOSE
from jcg._core.tracing.placement import explicit_sharding, vary, varying_axes
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector

Solve = Callable[[Vector], tuple[Vector, Any]]


def as_linear_map(
    product: Callable[[Vector], Vector],
    rhs: Vector,
    solve: Solve,
    solve_transposed: Solve,
    symmetric: bool = True,
) -> tuple[Vector, Any]:
    """`solve(rhs)`, known to JAX as the inverse of `product`."""
    # A Hermitian A is not its own transpose in JAX's sense, but u ↦ conj(A u) is. So
    # the system is stated as conj(A u) = conj(rhs), and if it is `symmetric`, A is
    # never transposed.
    axes = varying_axes(rhs)
    u, aux = lax.custom_linear_solve(
        lambda u: _tie(vec.conj(product(u))),
        _tie(vec.conj(rhs)),
        solve=lambda _, c: vary(solve(vec.conj(c)), axes),
        transpose_solve=lambda _, c: vary(solve_transposed(vec.conj(c)), axes),
        symmetric=symmetric,
        has_aux=True,
    )
    return _tie(u), aux


def as_unsymmetric_map(
    A: Staged, rhs: Vector, solve: Solve, transposed: Solve
) -> tuple[Vector, Any]:
    """The same for any A. A second derivative is NaN if it needs a hidden transpose."""
    if not (A.program.vmap_axes or A.program.is_reverse_only):
        with contextlib.suppress(*CANNOT_TRANSPOSE):
            # JAX can transpose loops and custom rules only once it has linearised them.
            _, product = jax.linearize(lambda v: A(v), vec.zeros_like(rhs))
            if not stage(product, rhs).program.is_reverse_only:
                return as_linear_map(product, rhs, solve, transposed, symmetric=False)
    return as_linear_map(lambda v: vec.scale(jnp.nan, A(v)), rhs, solve, transposed)


def with_transpose(
    forward: Staged, backward: Callable[[Vector], Any], v: Any, like: Vector
) -> Vector:
    """`forward(v)`, for a linear map that JAX can transpose only if it is told how.

    It is posed as a solve on pairs of an argument and a result, since that is the one
    such rule which can be batched. A second derivative is NaN.
    """
    with contextlib.suppress(*CANNOT_TRANSPOSE):
        jax.eval_shape(jax.linear_transpose(lambda v: forward(v), v), like)
        return forward(v)
    leaves, tree = jax.tree.flatten(v)
    count, zeros = len(leaves), vec.zeros_like([*leaves, *like])
    spoilt = jnp.nan * sum(
        jnp.sum(x).real for x in forward.captured if eqx.is_inexact_array(x)
    )
    pair = lax.custom_linear_solve(
        lambda u: _tie(vec.scale(spoilt, u)),
        _tie([*leaves, *zeros[count:]]),
        solve=lambda _, u: [
            *zeros[:count],
            *forward(jax.tree.unflatten(tree, u[:count])),
        ],
        transpose_solve=lambda _, u: [
            *jax.tree.leaves(backward(u[count:])),
            *zeros[count:],
        ],
        symmetric=False,
    )
    return pair[count:]


def types_of(tree: Any) -> Any:
    """What `zeros_of` needs, since both solves must return the same kinds of array."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=explicit_sharding(x)),
        tree,
    )


def zeros_of(types: Any) -> Any:
    return jax.tree.map(
        lambda t: jnp.zeros(t.shape, t.dtype, out_sharding=t.sharding), types
    )


def _tie(v: Vector) -> Vector:
    """Make each array depend on all the others, by adding an empty sum.

    `custom_linear_solve` fails if some arrays of a vector have tangents and some not.
    """
    if len(v) == 1:
        return v
    nothing = sum(jnp.sum(lax.slice_in_dim(part[None], 0, 0)).real for part in v)
    return [part + nothing for part in v]
