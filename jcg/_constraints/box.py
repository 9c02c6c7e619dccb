"""Bounds on the unknowns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._constraints.affine import NullSpace
from jcg._constraints.binding import Constraint, arrays_of, at_precision, in_dtype
from jcg._constraints.kinds import Equality
from jcg._constraints.limits import Limits, select
from jcg._constraints.region import Region
from jcg._core.operators.kinds import unboxed
from jcg._core.operators.sparse import SparseOperator
from jcg._core.tracing.placement import vary, varying_axes
from jcg._core.tracing.staging import Staged
from jcg._core.vectors.space import Space, from_row
from jcg._core.vectors.vec import Axis, Vector


class Boxed(NamedTuple):
    """A box, applied to the space of one problem.

    Attributes:
        M: The caller's preconditioner, or that of the equalities.
        multipliers: Takes the dual unknowns to the multipliers of the equalities.
    """

    region: Region
    M: Staged | None
    multipliers: Callable[[Vector], Any]


class Box(eqx.Module):
    """The set of x with lower ≤ x ≤ upper, and B x = d if that is given. A pytree.

    A bound is a number, an array that broadcasts to x, or a pytree of these that is a
    prefix of x. It may be traced, and None or an infinity stands for no bound. Equal
    bounds fix an unknown. The unknowns must be real.

    Args:
        lower: The least that each unknown may be.
        upper: The most.
        equality: An `Equality` that x must meet too.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> simplex = jcg.Box(0.0, equality=jcg.Equality(jnp.ones((1, 3)), 1.0))
        >>> solution = jcg.projected_cg(jnp.eye(3), jnp.array([1, 0.5, -1]), simplex)
        >>> print(solution.x, solution.active)
        [0.75 0.25 0.  ] [ 0  0 -1]
    """

    lower: Any = None
    upper: Any = None
    equality: Equality | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.equality, Equality | None):
            raise TypeError(
                "equality must be a jcg.Equality(B, d) or None; got "
                f"{type(self.equality).__name__}."
            )
        for name, bound in ("lower", self.lower), ("upper", self.upper):
            if any(map(jnp.iscomplexobj, arrays_of(bound))):
                raise TypeError(f"{name} must be real; got a complex bound.")

    def promote(self, x: Any) -> Any:
        return x if self.equality is None else self.equality.promote(x)

    def bind(self, space: Space, like: Vector, M: Staged | None, axis: Axis) -> Boxed:
        """Restate the box on the packed vectors of `space`."""
        if any(dtype.kind == "c" for dtype in space.dtypes):
            raise TypeError(
                f"A Box needs real unknowns, but {space.name} or the problem's other "
                "data are complex. Bound the real and imaginary parts as a pytree of "
                "two real arrays."
            )
        # A bound with more digits than x is rounded into the box, if that leaves room.
        inner, near = (self._limits(space, like, inwards) for inwards in (True, False))
        has_room = list(map(jnp.less_equal, *inner))
        limits = Limits(*map(select, 2 * [has_room], inner, near))
        if (equality := self.equality) is None:
            return Boxed(
                Region(limits, None, [], None, space.groups), M, lambda _: None
            )

        has_own = equality.G is not None
        affine, data, own, multipliers = equality.bind(
            space, like, M if has_own else None, axis
        )
        assert isinstance(affine, NullSpace)
        entries, B = None, equality.B
        if isinstance(B, Array | SparseOperator):
            entries = lax.stop_gradient(in_dtype(B, at_precision(B, space.real_dtype)))
        region = Region(limits, affine, data, entries, space.groups)
        return Boxed(region, own or M, multipliers)

    def _limits(self, space: Space, like: Vector, inwards: bool) -> Limits:
        lower = _packed(self.lower, "lower", inwards, space, like)
        return Limits(lower, _packed(self.upper, "upper", inwards, space, like))


def check_constraint(constraint: Any) -> None:
    if not isinstance(constraint, Constraint | Box):
        raise TypeError(
            "constraint must be a jcg.Equality, jcg.Subspace, jcg.Projector or "
            f"jcg.Box; got {type(constraint).__name__}."
        )


def _packed(bound: Any, name: str, inwards: bool, space: Space, like: Vector) -> Vector:
    """A bound with an entry for each unknown, which the unknown's dtype can hold."""
    absent = -np.inf if name == "lower" else np.inf
    # A variable of NNX is read only now, so that a box that holds one sees its updates.
    bound = jax.tree.map(unboxed, bound, is_leaf=lambda node: unboxed(node) is not node)
    example = space.without_passengers().unpack(like)
    is_many = len(jax.tree.leaves(example)) > 1
    if is_many and eqx.is_array(bound) and bound.shape == (space.size,):
        # As for a matrix, the entries follow the order of the leaves.
        bound = space.without_passengers().unpack(from_row(space.groups, bound, like))

    def for_leaf(value: Any, leaf: Array) -> Array:
        value = absent if value is None else value
        if inwards:
            value = _rounded(value, leaf.dtype, -absent)
        try:
            return jnp.broadcast_to(jnp.asarray(value, leaf.dtype), leaf.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, which does not broadcast to the "
                f"unknowns' shape {leaf.shape}. Use jax.vmap for a batch."
            ) from None

    prefix: Any
    values, prefix = jax.tree.flatten(bound, is_leaf=lambda node: node is None)
    try:
        branches = prefix.flatten_up_to(example)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number, an array, or a pytree that is a prefix of "
            f"{space.name}, {space.treedef}; got {jax.tree.structure(bound)}. Convert "
            "a list of numbers with jnp.asarray."
        ) from None
    filled = [
        jax.tree.map(functools.partial(for_leaf, value), branch)
        for value, branch in zip(values, branches, strict=True)
    ]
    return vary(space.pack(prefix.unflatten(filled), name), varying_axes(like))


def _rounded(value: Any, dtype: Any, towards: float) -> Array:
    """A value in `dtype`, rounded `towards` one of the infinities."""
    wide = jnp.asarray(value, jnp.result_type(value, dtype))
    if wide.dtype == dtype:
        return wide
    rounded = wide.astype(dtype)
    near, wide = lax.optimization_barrier(lax.stop_gradient((rounded, wide)))
    is_outside = near < wide if towards > 0 else near > wide
    inside = jnp.nextafter(near, jnp.full_like(near, towards))
    return rounded + jnp.where(is_outside & jnp.isfinite(near), inside - near, 0)
