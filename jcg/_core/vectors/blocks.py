"""Arithmetic on blocks: packed vectors stacked along a new leading axis.

Coefficients are complex if all the arrays are, and otherwise real.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.tracing.placement import explicit_sharding, replicated
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

Block = list[Array]


def as_columns(directions: Any, name: str = "directions") -> Any:
    """The arrays of `directions`, checked to end in one axis that counts them."""
    if eqx.is_array(directions) and directions.ndim == 1:
        return directions[:, None]
    arrays = eqx.filter(directions, eqx.is_array)
    counts = {leaf.shape[-1:] for leaf in jax.tree.leaves(arrays)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"{name} must be vectors stacked along a last axis, as the columns of a "
            f"matrix are; got {eqx.tree_pformat(directions)}."
        )
    return arrays


def zeros(count: int, like: Vector) -> Block:
    return [lax.broadcast(part, (count,)) for part in vec.zeros_like(like)]


def random_like(key: Array, count: int, like: Vector) -> Block:
    return vec.random_like(key, zeros(count, like))


def single(v: Vector) -> Block:
    return [part[None] for part in v]


def join(*blocks: Block) -> Block:
    return [jnp.concatenate(parts) for parts in zip(*blocks, strict=True)]


def put(array: Array, index: Array, value: Array) -> Array:
    """Set one entry along the first axis. An index past the end sets none."""
    if explicit_sharding(value) or not len(array):
        # A scatter cannot be told how the batch axis of a vmap is sharded.
        chosen = lax.broadcasted_iota(jnp.int32, array.shape, 0) == index
        return jnp.where(chosen, value, array)
    return array.at[index].set(value, mode="drop")


def with_row(U: Block, index: Array, v: Vector) -> Block:
    """U with one row replaced. An index past the end replaces none."""
    return [put(u, index, part) for u, part in zip(U, v, strict=True)]


def with_shared_row(U: Block, index: Array, v: Vector) -> Block:
    """The same, in place, for an index that all the members of a batch share."""
    pairs = zip(U, v, strict=True)
    return [lax.dynamic_update_index_in_dim(u, part, index, 0) for u, part in pairs]


def each(A: Operator, U: Block) -> Block:
    """A applied to every row, as one product."""
    return jax.vmap(lambda v: A(v))(U)


def inner(U: Block, v: Vector, axis: Axis = None) -> Array:
    """u'v for each row u."""
    return _contract(U, v, 0, axis)


def gram(U: Block, V: Block, axis: Axis = None) -> Array:
    """The matrix of u'v, with a row for each u and a column for each v."""
    return _contract(U, V, 1, axis)


def combine(coefficients: Array, U: Block) -> Vector:
    """Σ coefficients[i] U[i]. A matrix gives a block, with a row for each column."""
    return [
        jnp.tensordot(coefficients, u, (0, 0), precision="highest").astype(u.dtype)
        for u in U
    ]


def project(W: Block, v: Vector, axis: Axis = None) -> Vector:
    """W W' v. If W'AW = I, this solves A x = v as well as the span of W allows."""
    return combine(inner(W, v, axis), W)


def orthonormaliser(G: Array, noise: float | None = None) -> Array:
    """Upper triangular C with C'GC = I for a Gram matrix G, but for zero columns.

    These stand for the vectors that add no more to the earlier ones than a relative
    error of `noise` in G could, by default √eps.

    It is Cholesky's method on [G, I], which leaves [C⁻¹, C']. LAPACK cannot skip a
    column, and the threads that it wakes go on spinning, which slows the next products.
    """
    count, diagonal = len(G), jnp.diagonal(G).real
    noise = noise or float(jnp.finfo(diagonal.dtype).eps) ** 0.5
    usable = (diagonal > 0) & jnp.isfinite(diagonal)
    scaling = jnp.where(usable, lax.rsqrt(diagonal), 0)
    unit = jnp.where(usable & usable[:, None], scaling[:, None] * G * scaling, 0)
    augmented = jnp.hstack([unit, jnp.zeros_like(unit) + jnp.eye(count, dtype=G.dtype)])

    def eliminate(k: Array, done: Array) -> Array:
        row = augmented[k] - vec.matmul(done[:, k].conj(), done)
        pivot, growth = row[k].real, jnp.sum(jnp.abs(row[count:]) ** 2)
        weight = jnp.where(pivot > noise * growth, lax.rsqrt(pivot), 0)
        return put(done, k, weight * row)

    done = lax.fori_loop(0, count, eliminate, jnp.zeros_like(augmented))
    return scaling[:, None] * done[:, count:].conj().T


def unexplained(G: Array, C: Array) -> tuple[Array, Array]:
    """What a basis leaves of the diagonal of G, and whether G seems semidefinite.

    C is the `orthonormaliser` of G or of its leading block.
    """
    diagonal = jnp.diagonal(G).real
    left = diagonal - jnp.sum(jnp.abs(vec.matmul(C.conj().T, G[: len(C)])) ** 2, 0)
    rounding = jnp.finfo(left.dtype).eps ** 0.25 * jnp.abs(diagonal)
    return left, ~jnp.any(left < -rounding)


class Conjugate(NamedTuple):
    """Directions W with W'AW = I, and their products. Rows of zeros are allowed."""

    W: Block
    AW: Block

    def times(self, coefficients: Array) -> "Conjugate":
        return Conjugate(combine(coefficients, self.W), combine(coefficients, self.AW))

    def update(
        self, M: Operator | None, r: Vector, theta: Array | float, axis: Axis = None
    ) -> Vector:
        """The block BFGS update of M, applied to r. With Π = W W' it is

            θ Π + (I - ΠA) M (I - AΠ),

        which makes W eigenvectors of the preconditioned A, with eigenvalue θ.
        Whatever W and AW are, it is symmetric and not indefinite.
        """
        along = inner(self.W, r, axis)
        q = vec.subtract(r, combine(along, self.AW))
        z = q if M is None else M(q)
        return vec.add(z, 1, combine(theta * along - inner(self.AW, z, axis), self.W))


def _contract(U: Block, V: Block, lead: int, axis: Axis) -> Array:
    def term(u: Array, v: Array) -> Array:
        axes = tuple(range(1, u.ndim)), tuple(range(lead, v.ndim))
        whole = replicated((u, v))
        out = whole and whole.update(spec=jax.P(*(1 + lead) * [None]))
        return jnp.tensordot(
            jnp.conj(u), v, axes, precision="highest", out_sharding=out
        )

    total = functools.reduce(operator.add, map(term, U, V))
    total = total if all(map(jnp.iscomplexobj, U)) else total.real
    return total if axis is None else lax.psum(total, axis)
