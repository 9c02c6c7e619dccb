"""A linear map from one space to another, with its adjoint, on packed vectors."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.operators import kinds
from jcg._core.operators.sparse import (
    coordinates,
    has_traced_pattern,
    is_sparse,
    sparse_operator,
    transposed,
)
from jcg._core.operators.sparse_layout import NARROW, WIDEST, is_wide
from jcg._core.operators.sparse_repeated import repeated_product
from jcg._core.tracing.placement import automatically, replicated, vary, varying_axes
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space, partition, zeros_of_shape
from jcg._core.vectors.vec import Vector

Function = Callable[[Any], Any]


def unknown_for(A: Any, b: Any, x0: Any, like: Any) -> Any:
    """An example of x: `like`, or else what A, b and x0 imply."""
    if isinstance(like, tuple) and like and all(isinstance(k, int) for k in like):
        raise TypeError(
            f"like must be an example of x; got the shape {like}. Pass "
            f"like=jnp.zeros({like})."
        )
    if like is not None:
        return jax.tree.map(_concrete, like)
    if not kinds.has_entries(A):
        if x0 is None and kinds.is_lineax(A):
            return jax.tree.map(_concrete, A.in_structure())
        return _made_complex_by(A, b) if x0 is None else x0
    m, n = _shape(A)
    if x0 is None:
        columns = b.shape[1:] if eqx.is_array(b) and b.shape[:1] == (m,) else ()
        dtypes = Space.of(b, "b").dtypes
        dtype = max(dtypes, key=lambda dtype: jnp.finfo(dtype).bits)
        x0 = jnp.zeros((n, *columns[:1]), dtype)
    if A.dtype.kind != "c" and not any(map(jnp.iscomplexobj, jax.tree.leaves(b))):
        return x0
    return _complex(x0)


def _made_complex_by(A: Any, x: Any) -> Any:
    """x, made complex in each leaf where a square A makes it so."""
    space, (forward, _) = Space.of(x, "b"), _functions(A, None, x, x)
    # An A that does not take x is reported where it is staged.
    with contextlib.suppress(TypeError, ValueError):
        image = eqx.filter_eval_shape(lambda: forward(space.unpack(space.pack(x, "b"))))
        wider = space.admitting(jax.tree.map(_concrete, image), "The result of A")
        if wider.groups != space.groups:
            return wider.unpack(wider.pack(x, "b"))
    return x


@usual_promotion()
def _complex(x: Any) -> Any:
    return jax.tree.map(lambda v: v + 0j if eqx.is_inexact_array(v) else v, x)


def stage_pair(
    A: Any, adjoint: Any, b: Any, space: Space, like: Vector
) -> tuple[Staged, Staged, Vector]:
    """A and its adjoint on packed vectors, and b as one."""
    forward, backward = _functions(A, adjoint, b, space.unpack(like))
    b, passengers = partition(b)
    data = space.beside(b, "b")
    try:
        image = stage(lambda x: partition(forward(space.unpack(x)))[0], like)
        example = jax.tree.map(_concrete, image.out_types)
        data = data.admitting(example, "The result of A")
        product = stage(lambda x: data.pack(image(x), "The result of A"), like)
    except (TypeError, ValueError) as error:
        error.add_note(
            f"A was applied to {eqx.tree_pformat(space.unpack(like))}. If x is not of "
            "that form, pass an example of it as like=."
        )
        raise
    rhs = vary(data.pack(b, "b"), varying_axes(like) | image.varying_axes)

    def given(r: Vector) -> Vector:
        result = backward(eqx.combine(data.unpack(r), passengers))
        # The adjoint for a real unknown is the real part of that for a complex one.
        result = jax.tree.map(_like, result, space.unpack(like))
        return space.pack(result, "The result of adjoint")

    if backward is not None:
        return product, stage(given, rhs), rhs
    try:
        return product, stage(lambda r: kinds.adjoint(product, like)(r), rhs), rhs
    except kinds.CANNOT_TRANSPOSE as error:
        raise TypeError(
            "JAX cannot transpose A, which may hold a callback or a while loop. Pass "
            "its conjugate transpose as adjoint=."
        ) from error


def column_lengths(A: Any, space: Space, like: Vector) -> Vector:
    """For each entry of x, the length of the column of a matrix that multiplies it."""

    def lengths(A: Any) -> Array:
        values, columns = A, None
        if is_sparse(A) and has_traced_pattern(A):
            _, columns, values = coordinates(A)
        elif is_sparse(A):
            values, columns = A.values, A.columns
        sizes = lax.stop_gradient(abs(kinds.widened(jnp.asarray(values))))
        sizes = sizes.astype(space.real_dtype)
        unit = vec.power_of_two(jnp.max(sizes, initial=0))
        squares = jnp.square(sizes / unit)
        if columns is None:
            return unit * jnp.sqrt(squares.sum(0))
        return unit * jnp.sqrt(jax.ops.segment_sum(squares, columns, A.shape[1]))

    # As a diagonal matrix, the lengths meet the entries of x just as the columns do.
    each = automatically(lengths, replicated(A), A)
    diagonal = jax.tree_util.Partial(vec.scale_rows, each)
    ones = space.unpack([1 + zero for zero in vec.zeros_like(like)])
    spread = _between(diagonal, 2 * A.shape[1:], ones, ones)(ones)
    return [part.real for part in space.pack(spread, "x")]


def _functions(A: Any, adjoint: Any, b: Any, x: Any) -> tuple[Function, Any]:
    """A on the user's pytrees, and its adjoint unless JAX is to derive that."""
    if not kinds.has_entries(A):
        if not callable(A) and hasattr(A, "__matmul__"):
            return (lambda v: A @ v), adjoint
        return kinds.as_function(A, "A"), adjoint
    if adjoint is not None:
        raise ValueError("adjoint is for an A that is a function; got a matrix.")
    if not is_sparse(A) or has_traced_pattern(A):
        return _between(kinds.product(A), _shape(A), x, b), None
    # The transpose that JAX derives would scatter, which is several times as slow.
    A = sparse_operator(A)
    forward = _between(repeated_product(A), A.shape, x, b)
    T = transposed(A, NARROW if is_wide(A.shape[::-1]) else WIDEST)
    return forward, _between(repeated_product(T.conj()), T.shape, b, x)


def _between(
    multiply: Any, shape: tuple[int, ...], source: Any, image: Any
) -> Function:
    """A matrix as a map from pytrees like `source` to pytrees like `image`."""
    m, n = shape
    source, image = (
        Space.of(v, "").unpack(Space.of(v, "").pack(v, "")) for v in (source, image)
    )
    is_plain = eqx.is_array(source) and eqx.is_array(image) and source.ndim in (1, 2)
    is_plain = is_plain and (source.shape[0], *image.shape) == (n, m, *source.shape[1:])
    (entries, _), (results, unravel) = kinds.ravel(source), kinds.ravel(image)
    if not is_plain and (results.size, entries.size) != (m, n):
        raise ValueError(
            f"A is {m}×{n}, but b and x have {results.size} and {entries.size} "
            "entries. Make the sizes agree, and use jax.vmap for a batch."
        )

    @usual_promotion()
    def apply(multiply: Any, v: Any) -> Any:
        return multiply(kinds.widened(v if is_plain else kinds.ravel(v)[0]))

    def on_trees(v: Any) -> Any:
        result = automatically(apply, replicated(v), multiply, v)
        return result if is_plain else unravel(result)

    return on_trees


def _shape(A: Any) -> tuple[int, ...]:
    if len(A.shape) != 2:
        raise ValueError(
            f"A must be a matrix; got shape {A.shape}. Use jax.vmap for a batch."
        )
    return tuple(A.shape)


def _concrete(leaf: Any) -> Any:
    """Zeros in place of the mere type of an array."""
    if eqx.is_array_like(leaf) or not hasattr(leaf, "dtype"):
        return leaf
    return zeros_of_shape(leaf.shape, leaf.dtype)


def _like(leaf: Any, example: Any) -> Any:
    is_wider = eqx.is_array(leaf) and jnp.iscomplexobj(leaf) > jnp.iscomplexobj(example)
    return leaf.real if is_wider else leaf
