"""The matrix of a kernel, whose rows are made when they are needed."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.arguments import as_columns, check_diagonal
from jcg._core.tracing.placement import automatically, is_symbolic, replicated
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.tracing.unrolling import is_small, unrolled
from jcg._core.vectors.vec import matmul, scale_rows

# A block of rows has about this many bytes, so that it is multiplied while in cache.
_BLOCK_BYTES = 1 << 20
# It has this many rows, if they fit, to repay the reading of the columns it multiplies.
_ENOUGH_ROWS, _MOST_BYTES = 32, 1 << 26


class KernelOperator(eqx.Module):
    """The matrix of a kernel as a pytree. Make one with `kernel_operator`.

    Multiply with `K @ v` or `K(v)`, where `v` has shape (m,) or (m, k). The leaves are
    private: to store a model, store the kernel's parameters and the points.
    """

    _kernel: Staged
    _rows: Any
    _columns: Any
    _noise: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return _count(self._rows), _count(self._columns)

    @property
    def dtype(self) -> np.dtype:
        return self._kernel.out_types.dtype

    @property
    def T(self) -> "KernelOperator":
        """The transpose."""
        points = _point(self._columns), _point(self._rows)
        swapped = stage(lambda y, x: self._kernel(x, y), *points)
        return KernelOperator(swapped, self._columns, self._rows, self._noise)

    def diagonal(self) -> Array:
        """The main diagonal, with the noise."""
        n = min(self.shape)
        points = jax.tree.map(lambda x: x[:n], (self._rows, self._columns))
        entries = jax.vmap(Staged.__call__, (None, 0, 0))(self._kernel, *points)
        return entries if self._noise is None else entries + self._noise

    def todense(self) -> Array:
        """The matrix as a dense array."""
        entries = self._by_rows(self._row)
        return entries if self._noise is None else entries + jnp.diag(self._noise)

    def __matmul__(self, v: Any) -> Array:
        v = as_columns(v, self.shape, "kernel")
        return automatically(_product, replicated((self, v)), self, v)

    __call__ = __matmul__

    def __repr__(self) -> str:
        return f"KernelOperator(shape={self.shape}, dtype={self.dtype})"

    def _row(self, x: Any) -> Array:
        return jax.vmap(lambda y: self._kernel(x, y))(self._columns)

    def _by_rows(self, function: Callable[[Any], Array]) -> Array:
        """`function` of each point. Reverse mode makes each block again."""
        (n, m), block = self.shape, jax.checkpoint(jax.vmap(lambda x: function(x)))
        if is_symbolic(self):
            return lax.map(jax.checkpoint(lambda x: function(x)), self._rows)
        row_bytes = max(m * self._kernel.program.largest_temporary, 1)
        most = max(
            _BLOCK_BYTES // row_bytes, min(_ENOUGH_ROWS, _MOST_BYTES // row_bytes)
        )
        if (count := -(-n // max(most, 1))) <= 1:
            return block(self._rows)
        # The last block is filled with a repeated point, so one program serves all.
        size = -(-n // count)
        places = jnp.arange(count * size).reshape(count, size).clip(max=n - 1)
        results = lax.map(block, jax.tree.map(lambda x: x[places], self._rows))
        return lax.collapse(results, 0, 2)[:n]


def kernel_operator(
    kernel: Callable[[Any, Any], Any], X: Any, Y: Any = None, *, noise: Any = 0.0
) -> KernelOperator:
    """The matrix with entries `kernel(X[i], Y[j])`, which is never formed.

    A product makes the rows a block at a time, so its memory is linear in the number of
    points, and so is that of its gradient. Many columns, or a `jax.vmap` over vectors,
    share one pass. It is differentiable in the points, the noise and all that the
    kernel captures. `jacobi`, `nystrom` and `pivoted_cholesky` accept it, and allow for
    its noise.

    Args:
        kernel: A function of two points that returns a scalar.
        X: The points, along the first axis of an array or of each array of a pytree.
        Y: Other points, for a rectangular matrix. By default X.
        noise: A variance to add to the diagonal: a scalar, or one for each point. It
            is only for a matrix with no Y.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> def kernel(x, y):
        ...     return jnp.exp(-jnp.sum((x - y) ** 2))
        >>> X = jnp.linspace(0, 3, 100)
        >>> K = jcg.kernel_operator(kernel, X, noise=0.01)
        >>> weights = jcg.cg(K, jnp.sin(X), M=jcg.precond.pivoted_cholesky(K, 10)).x
        >>> at = jnp.array([jnp.pi / 6, jnp.pi / 2])
        >>> print(jnp.round(jcg.kernel_operator(kernel, at, X) @ weights, 2))
        [0.5 1. ]
    """
    if not callable(kernel):
        raise TypeError(
            f"kernel must be a function of two points; got {type(kernel).__name__}."
        )
    rows = _points(X, "X")
    columns = rows if Y is None else _points(Y, "Y")
    shapes = [jax.tree.map(lambda x: x.shape[1:], points) for points in (rows, columns)]
    if not eqx.tree_equal(*shapes):
        raise ValueError(
            f"A point of X has shape {shapes[0]}, but one of Y has {shapes[1]}. Each "
            "must hold its points along the first axis."
        )
    like = rows

    def of_features(*points: Any) -> Array:
        return _scalar(kernel(*(jax.tree.map(_assembled, like, x) for x in points)))

    rows = jax.tree.map(_features, rows)
    columns = rows if Y is None else jax.tree.map(_features, columns)
    function = functools.partial(unrolled, of_features)
    entry = stage(function, _point(rows), _point(columns), with_numbers=True)
    if type(noise) in (int, float) and noise == 0:
        return KernelOperator(entry, rows, columns, None)
    if Y is not None:
        raise ValueError(
            "noise belongs on the diagonal of the matrix of X with itself. Leave out "
            "either noise or Y."
        )
    check_diagonal(noise, "noise", _count(rows))
    noise = jnp.asarray(noise, jnp.finfo(entry.out_types.dtype).dtype)
    return KernelOperator(entry, rows, columns, jnp.broadcast_to(noise, _count(rows)))


def without_noise(K: KernelOperator) -> tuple[KernelOperator, Any]:
    """The kernel's own matrix, and what was added to its diagonal."""
    noise = 0.0 if K._noise is None else K._noise
    return KernelOperator(K._kernel, K._rows, K._columns, None), noise


def row_of(K: KernelOperator, index: Array) -> Array:
    """One row, without the noise."""
    return K._row(jax.tree.map(lambda x: x[index], K._rows))


@jax.jit
@usual_promotion()
def _product(K: KernelOperator, v: Array) -> Array:
    product = K._by_rows(lambda x: matmul(K._row(x), v))
    return product if K._noise is None else product + scale_rows(K._noise, v)


def _points(points: Any, name: str) -> Any:
    leaves = jax.tree.leaves(points)
    counts = {np.shape(leaf)[:1] if eqx.is_array(leaf) else () for leaf in leaves}
    if len(counts) != 1 or counts == {()}:
        raise ValueError(
            f"{name} must hold its points along the first axis of an array, or of each "
            f"array of a pytree; got {eqx.tree_pformat(points)}."
        )
    return jax.tree.map(jnp.asarray, points)


def _features(points: Array) -> Any:
    """An array for each feature, if they are few enough to be unrolled."""
    if not is_small(points.shape[1:]):
        return points
    return jnp.unstack(
        points.reshape(points.shape[0], math.prod(points.shape[1:])), axis=1
    )


def _assembled(like: Array, features: Any) -> Array:
    """One point, from its `_features`."""
    if not is_small(like.shape[1:]):
        return features
    return jnp.stack(features).reshape(like.shape[1:])


def _count(points: Any) -> int:
    return jax.tree.leaves(points)[0].shape[0]


@jax.jit
def _point(points: Any) -> Any:
    """Something with the type of one point, even if there are none."""
    return jax.tree.map(lambda x: x[:0].sum(0).astype(x.dtype), points)


def _scalar(entry: Any) -> Array:
    if not eqx.is_array_like(entry) or np.size(entry) != 1:
        raise ValueError(
            "kernel must return a scalar for two points; got "
            f"{eqx.tree_pformat(entry)}. Sum over the features, as in "
            "jnp.exp(-jnp.sum((x - y) ** 2))."
        )
    return jnp.reshape(entry, ()).astype(jnp.result_type(entry, float))
