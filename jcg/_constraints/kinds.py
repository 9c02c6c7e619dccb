"""The three ways to give an affine set."""

import contextlib
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy
from jax import Array, lax

from jcg._constraints import metric
from jcg._constraints.affine import AffineSet, Image
from jcg._constraints.binding import (
    Bound,
    Constraint,
    Factored,
    arrays_of,
    at_precision,
)
from jcg._constraints.nearest import Idempotent, is_small
from jcg._constraints.soundness import is_projection
from jcg._core.operators.kinds import is_matrix, packed, product, unboxed
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator
from jcg._core.tracing.placement import (
    automatically,
    explicit_sharding,
    replicated,
    vary,
    varying_axes,
)
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space, from_row, to_row
from jcg._core.vectors.vec import Axis, Vector

# The most unknowns for which the length of a function's argument is searched for.
_SEARCHED = 2000


class Equality(Factored):
    """The set of x with B x = d. A pytree.

    A matrix B is factorised here, once, for every solve that is given this object.
    Rows may be redundant or badly scaled. To change B or G, make a new `Equality`: a
    solve with one whose B was updated in place fails. To change d, use `with_data`.

    Args:
        B: A dense or sparse matrix with a column for each entry of x, in the order of
            its leaves, or a linear function of x.
        d: The right-hand side: a vector, a pytree like the result of B, or one number
            for all the rows.
        G: The constraint preconditioner, an approximation of A itself and not of its
            inverse, which need only be positive definite where B x = 0. A matrix, or
            a diagonal as a vector or a pytree like x.
    """

    B: Any
    d: Any
    _name: ClassVar[str] = "B"
    _spans: ClassVar[bool] = False

    def __init__(self, B: Any, d: Any, G: Any = None):
        self.B, self.G = _as_map(B, "B"), metric.as_metric(G)
        self.d = self._as_data(d)
        self._factors = self._factorise(self.B, at_precision(self.B, self.d))

    def with_data(self, d: Any) -> "Equality":
        """The set B x = d for another d, sharing this one's factorisation."""
        return eqx.tree_at(lambda equality: equality.d, self, self._as_data(d))

    def promote(self, x: Any) -> Any:
        return _complex_if((self.B, self.d), x) if is_matrix(self.B) else x

    def _bind(self, space: Space, like: Vector, axis: Axis) -> Bound:
        if is_matrix(self.B):
            self._check_order(space.size, self.B.shape[1], space.name)
            multiply = product(self.B)

            def B(x: Vector) -> Any:
                return automatically(
                    lambda f, x: f(to_row(space.groups, x)), replicated(x), multiply, x
                )

        else:

            def B(x: Vector) -> Any:
                return self.B(space.unpack(x))

        image = stage(B, like)
        rows = space.beside(image.out_types, "B(x)")
        d = self.d
        if eqx.is_array_like(d) and not jnp.ndim(d):
            d = jax.tree.map(
                lambda row: jnp.broadcast_to(d, row.shape), image.out_types
            )
        data = vary(rows.pack(d, "d"), varying_axes(like))
        function = stage(lambda x: rows.pack(image(x), "B(x)"), like)
        affine, M = self._finish(self.B, function, vec.zeros_like(data), space, like)
        return Bound(affine, data, M, rows.unpack)

    def _as_data(self, d: Any) -> Any:
        if not is_matrix(self.B):
            return d
        if not (d := jnp.asarray(d)).ndim:
            return jnp.full(self.B.shape[:1], d, d.dtype)
        if d.shape != self.B.shape[:1]:
            raise ValueError(
                f"d must have shape {self.B.shape[:1]}, one entry for each row of B; "
                f"got {d.shape}. Use jax.vmap for a batch."
            )
        return d


class Subspace(Factored):
    """The set of x = offset + Z y. A pytree.

    A matrix Z is factorised here, once. Its columns need not be orthogonal, or even
    independent.

    Args:
        Z: A dense or sparse matrix with a row for each entry of x, in the order of its
            leaves, or a linear function from coordinates y to pytrees like x.
        offset: A pytree like x. Zero by default.
        G: The constraint preconditioner, as for `Equality`.
        like: If Z is a function, an example of y. Without it, y is taken to be the
            longest vector that Z accepts, which is looked for only in small problems.
    """

    Z: Any
    offset: Any
    like: Any
    _name: ClassVar[str] = "Z"
    _spans: ClassVar[bool] = True

    def __init__(self, Z: Any, offset: Any = None, G: Any = None, *, like: Any = None):
        self.Z, self.G = _as_map(Z, "Z"), metric.as_metric(G)
        self.offset, self.like = offset, like
        self._factors = self._factorise(self.Z, at_precision(self.Z, offset))

    def promote(self, x: Any) -> Any:
        return _complex_if((self.Z if is_matrix(self.Z) else None, self.offset), x)

    def _bind(self, space: Space, like: Vector, axis: Axis) -> Bound:
        dtype = jnp.result_type(*like)
        if is_matrix(self.Z):
            self._check_order(space.size, self.Z.shape[0], space.name)
            multiply, zero = product(self.Z), [jnp.zeros(self.Z.shape[1], dtype)]

            def Z(y: Vector) -> Vector:
                def lift(multiply: Any, y: Vector, like: Vector) -> Vector:
                    return from_row(space.groups, multiply(y[0]).astype(dtype), like)

                return automatically(
                    lift, list(map(explicit_sharding, like)), multiply, y, like
                )

        else:
            example = self._argument(space, dtype) if self.like is None else self.like
            coordinates = space.beside(example, "like")
            zero = vec.zeros_like(coordinates.pack(example, "like"))

            def Z(y: Vector) -> Vector:
                return space.pack(self.Z(coordinates.unpack(y)), "The result of Z")

        zero = vary(zero, varying_axes(like))
        affine, M = self._finish(self.Z, stage(Z, zero), zero, space, like)
        return _bind_span(affine, M, self.offset, space, like)

    def _argument(self, space: Space, dtype: Any) -> Array:
        for k in range(space.size if space.size <= _SEARCHED else 0, 0, -1):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                y = jax.ShapeDtypeStruct((k,), dtype)
                jax.eval_shape(lambda y: space.pack(self.Z(y), "Z(y)"), y)
                return jnp.zeros(k, dtype)
        raise ValueError(
            "Z is a function, and the shape of its argument is not known. Pass an "
            "example of it: Subspace(Z, like=y)."
        )


class Projector(Constraint):
    """The set of x = offset + P v, for your own projection P. A pytree.

    Args:
        P: An orthogonal projection, such as `lambda v: v - v.mean()`, in any of the
            forms that A can take. Any other map, such as one that clips, gives the
            status `INFEASIBLE`. For bounds, use a `Box`.
        offset: A pytree like x. Zero by default.
    """

    P: Any
    offset: Any

    def __init__(self, P: Any, offset: Any = None):
        self.P, self.offset = _as_map(P, "P"), offset

    def promote(self, x: Any) -> Any:
        return _complex_if((self.P if is_matrix(self.P) else None, self.offset), x)

    def _bind(self, space: Space, like: Vector, axis: Axis) -> Bound:
        P = stage(packed(self.P, "P", space), like)
        zero = vec.zeros_like(like)
        sound = is_projection(*lax.stop_gradient((P, zero)), space.eps, axis)
        affine = Image(P, Idempotent(P, []), zero, space.eps, sound)
        return _bind_span(affine, None, self.offset, space, like)


def _bind_span(
    affine: AffineSet, M: Staged | None, offset: Any, space: Space, like: Vector
) -> Bound:
    origin = vec.zeros_like(like) if offset is None else space.pack(offset, "offset")
    origin = vary(origin, varying_axes(like))
    return Bound(
        affine, [*origin, *affine.zero], M, lambda dual: space.unpack(dual[: len(like)])
    )


def _as_map(matrix: Any, name: str) -> Any:
    """A matrix or a linear function, in a form that can pass through jit."""
    if is_matrix(matrix := unboxed(matrix)):
        if len(matrix.shape) != 2:
            raise ValueError(
                f"{name} must be a two-dimensional matrix; got shape {matrix.shape}. "
                "Give a single row or column an axis of length 1."
            )
        if scipy.sparse.issparse(matrix) and is_small(matrix):
            matrix = matrix.toarray()
        if not is_sparse(matrix):
            return jnp.asarray(matrix.astype(jnp.result_type(matrix, float)))
        return matrix if has_traced_pattern(matrix) else sparse_operator(matrix)
    if callable(matrix):
        is_plain = jax.tree_util.treedef_is_leaf(jax.tree.structure(matrix))
        return jax.tree_util.Partial(matrix) if is_plain else matrix
    if hasattr(matrix, "__matmul__"):
        return jax.tree_util.Partial(lambda v: matrix @ v)
    raise TypeError(
        f"{name} must be a dense or sparse matrix, or a linear function; got "
        f"{type(matrix).__name__}. Convert nested lists with jnp.asarray."
    )


def _complex_if(data: Any, x: Any) -> Any:
    if not any(map(jnp.iscomplexobj, arrays_of(data))):
        return x
    space = Space.of(x, "x")
    real = space.unpack(space.pack(x, "x"))
    return jax.tree.map(lambda v: v + 0j if eqx.is_inexact_array(v) else v, real)
