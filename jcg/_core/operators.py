"""Every kind of operator that users pass, brought to one form."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator

from jcg._core import tree
from jcg._core.placement import (
    automatically,
    explicit_sharding,
    replicated,
    vary,
    varying_axes,
)
from jcg._core.promotion import usual_promotion
from jcg._core.space import Space
from jcg._core.sparse import is_sparse, sparse_product
from jcg._core.staging import Staged, stage
from jcg._core.tree import Axis, Vector, conj, matmul, zeros_like

Operator = Callable[[Vector], Vector]

# The sizes of vector that leave float16 room for a product.
_HALF_RANGE = np.float32(2**-4), np.float32(2**10)


def is_matrix(A: Any) -> bool:
    """Whether the entries of `A` are at hand, dense or sparse."""
    return eqx.is_array(A) or is_sparse(A)


def square_size(A: Any, name: str) -> int:
    """The order of a square matrix."""
    shape = tuple(A.shape)
    if len(shape) != 2 or shape[0] != shape[1]:
        advice = " Use jax.vmap for a batch of matrices." if len(shape) > 2 else ""
        if len(shape) == 1:
            advice = " For a diagonal d, pass the function lambda v: d * v."
        raise ValueError(f"{name} must be a square matrix; got shape {shape}.{advice}")
    return shape[0]


def product(matrix: Any) -> Callable[[Array], Array]:
    """The fastest way to multiply an array by a dense or sparse matrix."""
    if is_sparse(matrix):
        return sparse_product(matrix)
    return jax.tree_util.Partial(matmul, jnp.asarray(matrix))


def as_function(A: Any, name: str) -> Callable[[Any], Any]:
    """The square operator `A` as a function on the user's pytrees."""
    if is_matrix(A):
        return on_entries(product(A), square_size(A, name), name)
    if isinstance(A, LinearOperator):
        raise TypeError(
            f"{name} is a SciPy LinearOperator, which JAX cannot trace. Pass its "
            "matrix, or write its product with jax.numpy."
        )
    if callable(A):
        return A
    if hasattr(A, "__matmul__"):
        if hasattr(A, "shape"):
            square_size(A, name)
        return functools.partial(operator.matmul, A)
    raise TypeError(
        f"{name} must be a function, a dense or sparse matrix, or an object with @; "
        f"got {type(A).__name__}. Convert nested lists with jnp.asarray."
    )


def on_entries(
    multiply: Callable[[Array], Array], n: int, name: str
) -> Callable[[Any], Any]:
    """Extend the product with an n×n matrix to pytrees.

    An array of shape (n,) or (n, k) is multiplied as it is. Any other pytree must
    have n entries, which are taken in the order of its leaves. `multiply` is a pytree.
    """

    def apply(v: Any) -> Any:
        if not replicated(v):
            return on_arrays(multiply, v)
        arrays, rest = eqx.partition(v, eqx.is_inexact_array)
        out = jax.tree.map(lambda x: explicit_sharding(x) or replicated(v), arrays)
        return eqx.combine(automatically(on_arrays, out, multiply, arrays), rest)

    @usual_promotion()
    def on_arrays(multiply: Callable[[Array], Array], v: Any) -> Any:
        if eqx.is_array(v) and v.ndim in (1, 2) and v.shape[0] == n:
            return multiply(_widened(v))
        flat, unravel = ravel(v)
        if flat.size != n:
            raise ValueError(
                f"{name} is {n}×{n}, but the vector it must act on is "
                f"{eqx.tree_pformat(v)}, with {flat.size} entries. Make the sizes "
                "agree, and use jax.vmap for a batch of vectors."
            )
        return unravel(multiply(_widened(flat)))

    return apply


def _widened(v: Array) -> Array:
    """A product rounded to half precision would hide much of the true residual."""
    narrow = jnp.issubdtype(v.dtype, jnp.floating) and v.dtype.itemsize < 4
    return v.astype("float32") if narrow else v


def ravel(pytree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """The unknowns of `pytree` in a row, and the way back, which does not cast."""
    arrays, rest = eqx.partition(pytree, eqx.is_inexact_array)
    leaves, treedef = jax.tree.flatten(arrays)

    def unravel(flat: Array) -> Any:
        parts = jax.lax.split(flat, [leaf.size for leaf in leaves])
        shaped = [p.reshape(leaf.shape) for p, leaf in zip(parts, leaves, strict=True)]
        return eqx.combine(jax.tree.unflatten(treedef, shaped), rest)

    return jnp.concatenate([leaf.ravel() for leaf in leaves]), unravel


class Lifted(eqx.Module):
    """A function from pytrees to like ones, itself a pytree that holds only arrays.

    It acts on the inexact arrays of its argument, and passes the other leaves through.
    """

    function: Staged

    @classmethod
    def of(cls, function: Callable[[Any], Any], like: Any) -> "Lifted":
        space = Space.of(like, "like", join=False)
        example = space.unpack(space.pack(like, "like"))

        def apply(leaves: Vector) -> Vector:
            result = space.pack(function(space.unpack(leaves)), "The operator's result")
            return [r.astype(v.dtype) for r, v in zip(result, leaves, strict=True)]

        return cls(
            stage(apply, jax.tree.leaves(eqx.filter(example, eqx.is_inexact_array)))
        )

    def __call__(self, v: Any) -> Any:
        arrays, rest = eqx.partition(v, eqx.is_inexact_array)
        leaves, treedef = jax.tree.flatten(arrays)
        expected = self.function.out_types
        if [x.shape for x in leaves] != [x.shape for x in expected]:
            raise ValueError(
                f"This operator was made for arrays like {expected}; "
                f"got {eqx.tree_pformat(v)}."
            )
        return eqx.combine(jax.tree.unflatten(treedef, self._apply(leaves)), rest)

    @usual_promotion()
    def _apply(self, v: Vector) -> Vector:
        """A function of real arrays acts on the two parts of complex ones in turn."""
        kept, beyond, is_wider = [], [], False
        for part, expected in zip(v, self.function.out_types, strict=True):
            splits = jnp.iscomplexobj(part) and expected.dtype.kind != "c"
            kept.append(jnp.asarray(part.real if splits else part, expected.dtype))
            beyond.append(
                jnp.asarray(part.imag if splits else 0 * part, expected.dtype)
            )
            is_wider |= splits
        result = self.function(kept)
        if not is_wider:
            return result
        return [p + 1j * q for p, q in zip(result, self.function(beyond), strict=True)]


def stage_problem(
    A: Any, b: Any, x0: Any, M: Any, others: Any = None, axis: Axis = None
) -> tuple[Space, Vector, Vector | None, Staged, Staged | None]:
    """Check a linear problem, and restate b, x0, A and M on packed vectors.

    The space is that of `b`, made complex wherever the rest need it. Inside
    `shard_map`, b is marked as varying wherever they or `others` are.
    """
    apply_A = functools.partial(_apply, as_function(A, "A"), "A")
    apply_M = None if M is None else functools.partial(_apply, as_function(M, "M"), "M")
    space = Space.of(b, "b")
    if x0 is not None:
        space = space.admitting(x0, "x0")
    axes = varying_axes((b, x0, others))
    while True:
        rhs = vary(space.pack(b, "b"), axes)
        try:
            A = stage(functools.partial(apply_A, space, axis), rhs)
            M = apply_M and stage(functools.partial(apply_M, space, axis), rhs)
        except _NeedsComplex as needed:
            space = needed.space
            continue
        if not (reached := A.varying_axes | (M.varying_axes if M else axes)) - axes:
            start = None if x0 is None else vary(space.pack(x0, "x0"), axes)
            return space, rhs, start, A, M
        axes |= reached


def packed(A: Any, name: str, space: Space) -> Operator:
    """The square operator `A` on the vectors of a space that is already settled."""
    function = as_function(A, name)
    return lambda v: space.pack(function(space.unpack(v)), f"The result of {name}")


def adjoint(A: Operator, like: Vector) -> Operator:
    """The conjugate transpose of a linear function of vectors like `like`."""
    # Unlike jax.linear_transpose, jax.vjp also copes with loops and custom rules.
    _, transpose = jax.vjp(lambda v: A(v), zeros_like(like))
    return lambda c: conj(transpose(conj(c))[0])


class _NeedsComplex(Exception):
    """Abandons a trace in which a real vector turned complex."""

    def __init__(self, space: Space):
        self.space = space


def _apply(
    function: Callable[[Any], Any], name: str, space: Space, axis: Axis, v: Vector
) -> Vector:
    # The loops run in float32, whose range is far wider than that of float16.
    shift = None
    if np.float16 in space.dtypes:
        shift = tree.excess(tree.power_of_two(tree.max_abs(v, axis)), *_HALF_RANGE)
        v = tree.divide(v, shift)
    try:
        result = function(space.unpack(v))
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            f"{name} is traced, so it must be written with jax.numpy. To multiply by a "
            "SciPy matrix inside it, convert that first with jcg.sparse_operator."
        )
        raise
    name = f"The result of {name}"
    wider = space.admitting(result, name)
    if wider.groups != space.groups:
        raise _NeedsComplex(wider)
    result = space.pack(result, name)
    return result if shift is None else tree.scale(shift, result)
