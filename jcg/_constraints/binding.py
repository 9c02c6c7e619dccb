"""What all constraints share: factorising once, and binding to a problem."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._constraints import metric
from jcg._constraints.affine import AffineSet, NullSpace, Span
from jcg._constraints.nearest import Nearest, OnPacked, for_function, for_matrix
from jcg._core.batching.preparation import factorising
from jcg._core.operators.kinds import is_matrix, packed
from jcg._core.operators.sparse import SparseOperator
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space, from_row
from jcg._core.vectors.vec import Axis, Operator, Vector


class Bound(NamedTuple):
    """A constraint, applied to the space of one problem.

    Attributes:
        data: The right-hand side of the set's own equations.
        M: The preconditioner, whose results lie within the set.
        multipliers: Takes the dual unknowns to the user's multipliers.
    """

    affine: AffineSet
    data: Vector
    M: Staged | None
    multipliers: Callable[[Vector], Any]


class _Factors(NamedTuple):
    """What is computed once from the entries of B or Z, and of G."""

    plain: Nearest
    weighted: Nearest | None
    inverse: Array | None


class Constraint(eqx.Module):
    """An affine set."""

    def bind(
        self,
        space: Space,
        like: Vector,
        M: Operator | None,
        axis: Axis,
        unrolled: bool = False,
    ) -> Bound:
        """Restate the set on the packed vectors of `space`, with a preconditioner."""
        if axis is not None and isinstance(self, Factored):
            raise ValueError(
                "With axis_name, the constraint must be a Projector; got "
                f"{type(self).__name__}. For the other sets, shard the arrays and call "
                "the solver outside shard_map."
            )
        bound = self._bind(space, like, axis)
        if bound.M is not None and M is not None:
            raise ValueError("Give one preconditioner: the constraint's G, or M.")
        if bound.M is not None and unrolled:
            raise ValueError(
                "Unrolled() cannot differentiate the constraint preconditioner G. Use "
                "Implicit(), or precondition with M."
            )
        affine = bound.affine.differentiable() if unrolled else bound.affine
        return bound._replace(affine=affine, M=bound.M or _within(affine, M, like))

    @abc.abstractmethod
    def _bind(self, space: Space, like: Vector, axis: Axis) -> Bound: ...

    @abc.abstractmethod
    def promote(self, x: Any) -> Any:
        """`x`, made complex if the set has no real points in general."""


class Factored(Constraint):
    """A set given by a matrix or a linear function, whose rows or columns matter."""

    G: Any
    _factors: _Factors | None
    _name: ClassVar[str]
    # Whether the unknowns lie in the span of the matrix, and not in its kernel.
    _spans: ClassVar[bool]

    def _factorise(self, matrix: Any, dtype: Any) -> _Factors | None:
        if not isinstance(matrix, Array | SparseOperator):
            return None
        matrix = in_dtype(matrix, dtype)
        C, G = matrix.T.conj() if self._spans else matrix, self.G
        plain, weighted, inverse = for_matrix(C), None, None
        if metric.is_diagonal(G):
            leaves = jax.tree.leaves(eqx.filter(G, eqx.is_array_like))
            diagonal = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
            self._check_order(diagonal.size, C.shape[1], "G")
            (weights,) = metric.weights_of([diagonal.astype(dtype)])
            weighted = for_matrix(C, 1 / weights if self._spans else weights)
        elif isinstance(G, Array):
            self._check_order(len(G), C.shape[1], "G")
            G = G.astype(jnp.result_type(dtype, 1j if jnp.iscomplexobj(G) else 1.0))
            inverse = _dense_inverse(G, plain, C.shape[0], self._spans)
        return _Factors(plain, weighted, inverse)

    def _check_order(self, size: int, n: int, name: str) -> None:
        if size != n:
            axis = "rows" if self._spans else "columns"
            raise ValueError(
                f"{self._name} has {n} {axis}, but {name} is for {size} unknowns. "
                f"{self._name} needs one of its {axis} for each unknown."
            )

    def _finish(
        self,
        matrix: Any,
        function: Staged,
        zero: Vector,
        space: Space,
        like: Vector,
    ) -> tuple[AffineSet, Staged | None]:
        """The set and its preconditioner, given `matrix` staged as `function`."""
        factors, G = self._factors, self.G
        if factors and vec.real_dtype(factors.plain.scaling) != space.real_dtype:
            factors = self._factorise(matrix, at_precision(matrix, space.real_dtype))
        kind = Span if self._spans else NullSpace
        rows = kind.rows_of(function, zero)
        nearest: Nearest
        if factors:
            nearest = OnPacked(factors.plain, space.groups)
        else:
            nearest = for_function(rows, like, zero)
        affine = kind(function, nearest, zero, space.eps)

        if G is None:
            return affine, None
        if factors and factors.inverse is not None:
            return affine, _within(affine, packed(factors.inverse, "G", space), like)
        if not metric.is_diagonal(G):
            return affine, stage(metric.iterative(affine, packed(G, "G", space)), like)
        if eqx.is_array(G) and G.shape == (space.size,):
            weights = metric.weights_of(from_row(space.groups, jnp.abs(G), like))
        else:
            weights = metric.weights_of(space.pack(G, "G"))
        weights = [part.astype(space.real_dtype) for part in weights]
        if factors and factors.weighted is not None:
            nearest = OnPacked(factors.weighted, space.groups)
        else:
            columns = [1 / w for w in weights] if self._spans else weights
            nearest = for_function(lambda v: rows(vec.multiply(columns, v)), like, zero)
        return affine, stage(metric.weighted(affine, nearest, weights), like)


def _within(affine: AffineSet, M: Operator | None, like: Vector) -> Staged | None:
    return None if M is None else stage(lambda r: affine.project(M(r)), like)


@factorising
def _dense_inverse(G: Array, nearest: Nearest, m: int, spans: bool) -> Array:
    def project(v: Array) -> Array:
        (outside_rows,), _ = nearest([v], [jnp.zeros(m, v.dtype)])
        return v - outside_rows if spans else outside_rows

    return metric.dense_inverse(G, project)


def at_precision(matrix: Any, other: Any) -> np.dtype:
    """The dtype to factorise in: a given precision, or the likeliest one for x."""
    if not is_matrix(matrix):
        return np.dtype("float32")
    if not isinstance(other, np.dtype):
        likeliest = jnp.result_type(matrix.dtype, *arrays_of(other), float)
        other = jnp.promote_types(jnp.finfo(likeliest).dtype, "float32")
    return jnp.result_type(other, 1j if matrix.dtype.kind == "c" else 1.0)


def in_dtype(matrix: Any, dtype: Any) -> Any:
    def cast(x: Any) -> Any:
        return x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x

    return jax.tree.map(cast, matrix)


def arrays_of(pytree: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(pytree, eqx.is_array_like))
