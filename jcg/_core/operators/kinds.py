"""Every kind of operator that users pass, brought to one form."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.operators.kernel import KernelOperator
from jcg._core.operators.sparse import has_traced_pattern, is_sparse, sparse_operator
from jcg._core.operators.sparse_repeated import repeated_product
from jcg._core.operators.sparse_traced import traced_product
from jcg._core.optional import is_instance
from jcg._core.tracing.placement import automatically, explicit_sharding, replicated
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Operator, Vector, matmul

_ON_THE_HOST = (
    "It must be a matrix, or a function written with jax.numpy. To multiply by a SciPy "
    "matrix inside one, convert that with jcg.sparse_operator. To call a function f on "
    "the host, pass lambda v: jax.pure_callback(f, jax.typeof(v), v, "
    "vmap_method='sequential')."
)

# What JAX raises for a product that it cannot transpose.
CANNOT_TRANSPOSE = (
    ValueError,  # A callback, a while loop or an FFI call.
    NotImplementedError,  # A primitive with no rule, such as a linearised custom_vjp.
    TypeError,  # A custom_linear_solve with no transpose_solve.
    AssertionError,  # An operation that is not linear in its operand, such as v * v.
)


class SelfAdjoint(eqx.Module):
    """An operator that is linear and symmetric by construction, and needs no test."""


class AsDefiniteAsA(SelfAdjoint):
    """A preconditioner that is symmetric and definite only if its A is."""

    @abc.abstractmethod
    def _definite(self) -> Any:
        """Itself, for a solver that needs it to be definite. That is checked."""


class ReadFromA(AsDefiniteAsA):
    """A preconditioner that has read the entries of a function, and checked them."""

    _is_misread: eqx.AbstractVar[Array]


def definite(M: Any) -> Any:
    return M._definite() if isinstance(M, AsDefiniteAsA) else M


def is_matrix(A: Any) -> bool:
    """Whether the entries of `A` are at hand, dense or sparse."""
    return eqx.is_array(A) or is_sparse(A)


def has_entries(A: Any) -> bool:
    """Whether they are at hand, or can be made."""
    return is_matrix(A) or isinstance(A, KernelOperator)


def is_lineax(A: Any) -> bool:
    return is_instance(A, "lineax", "AbstractLinearOperator")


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
    """The fastest way to multiply an array by a matrix that `has_entries`."""
    if isinstance(matrix, KernelOperator):
        return matrix
    if is_sparse(matrix):
        return (traced_product if has_traced_pattern(matrix) else sparse_operator)(
            matrix
        )
    return jax.tree_util.Partial(matmul, jnp.asarray(matrix))


def unboxed(A: Any) -> Any:
    """The array in a variable of Flax NNX, which would pass for a function."""
    holds_array = is_instance(A, "flax.nnx", "Variable") and hasattr(A, "shape")
    return A[...] if holds_array else A


def as_function(A: Any, name: str) -> Callable[[Any], Any]:
    """The square operator `A` as a function on the user's pytrees."""
    if has_entries(A := unboxed(A)):
        return on_entries(product(A), square_size(A, name), name)
    if is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(f"{name} is a SciPy LinearOperator. {_ON_THE_HOST}")
    if is_lineax(A):
        return functools.partial(_by_lineax, A, name)
    if callable(A):
        return functools.partial(_traced, A, name)
    if hasattr(A, "__matmul__"):
        if hasattr(A, "shape"):
            square_size(A, name)
        return functools.partial(operator.matmul, A)
    raise TypeError(
        f"{name} must be a function, a dense or sparse matrix, or an object with @; "
        f"got {type(A).__name__}. Convert nested lists with jnp.asarray."
    )


def for_solve(A: Any, name: str) -> Any:
    """The A or M of a whole solve, in the form that is quickest for many products."""
    if not is_sparse(A) or has_traced_pattern(A):
        return A
    n = square_size(A, name)
    return on_entries(repeated_product(sparse_operator(A)), n, name)


def _by_lineax(A: Any, name: str, v: Any) -> Any:
    """lineax does not check a product, which might then broadcast."""
    expected = A.in_structure()
    if not eqx.tree_equal(*(jax.tree.map(lambda x: x.shape, t) for t in (v, expected))):
        raise ValueError(
            f"{name} acts on {expected}, but the vector is {eqx.tree_pformat(v)}. Use "
            "jax.vmap for a batch of vectors."
        )
    return A.mv(v)


def _traced(function: Callable[[Any], Any], name: str, v: Any) -> Any:
    try:
        return function(v)
    except (TypeError, ValueError) as error:
        # SciPy's compiled functions refuse a tracer with errors of their own.
        own = type(error) in (TypeError, ValueError) and "Tracer" in str(error)
        if isinstance(error, jax.errors.TracerArrayConversionError) or own:
            raise TypeError(f"{name} could not be traced. {_ON_THE_HOST}") from error
        raise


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
            return multiply(widened(v))
        flat, unravel = ravel(v)
        if flat.size != n:
            raise ValueError(
                f"{name} is {n}×{n}, but the vector it must act on is "
                f"{eqx.tree_pformat(v)}, with {flat.size} entries. Make the sizes "
                "agree. Many vectors are the columns of an array, or a jax.vmap."
            )
        return unravel(multiply(widened(flat)))

    return apply


def widened(v: Array) -> Array:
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


def packed(A: Any, name: str, space: Space) -> Operator:
    """The symmetric operator `A` on the vectors of a space that is already settled."""
    function = as_function(definite(A), name)
    return lambda v: space.pack(function(space.unpack(v)), f"The result of {name}")


def adjoint(A: Operator, like: Vector, at: Vector | None = None) -> Operator:
    """The conjugate transpose of a linear function of vectors like `like`."""
    # Unlike jax.linear_transpose, jax.vjp also copes with loops and custom rules.
    _, transpose = jax.vjp(lambda v: A(v), at or vec.zeros_like(like))
    return lambda c: vec.conj(transpose(vec.conj(c))[0])
