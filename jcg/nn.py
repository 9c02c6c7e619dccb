"""Equinox layers whose output is a minimiser or a fixed point.

Calling a layer returns that output, and `solve` returns the whole `Solution`, with its
status. Like all equinox layers they take one example; use `jax.vmap` for a batch.
"""

import hashlib
import sys
import traceback
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jcg._constraints.binding import Constraint
from jcg._constraints.box import Box, check_constraint
from jcg._core.arguments import check_size, check_tolerance
from jcg._core.optional import is_instance
from jcg._core.results.solution import Solution
from jcg._core.room import check_room
from jcg._core.tracing.placement import is_traced
from jcg._core.vectors.vec import matmul
from jcg._linear.methods.cg import cg
from jcg._linear.methods.projected import projected_cg
from jcg._nonlinear.nonlinear_cg import NonlinearSolution, nonlinear_cg
from jcg._roots.equation import RootSolution
from jcg._roots.fixed_point import fixed_point

__all__ = ["ArgminLayer", "EquilibriumLayer", "QuadraticLayer"]


class _Settings:
    """A solver's keywords, hidden from optimisers, whose decay would bend a constraint.

    They are part of a layer's tree structure, so they compare by value: two layers made
    alike can be averaged, and can share compiled code and an optimiser's state.
    """

    def __init__(self, options: dict[str, Any]):
        if options.get("constraint") is not None:
            check_constraint(options["constraint"])
        self.options = options
        leaves, structure = jax.tree.flatten(options)
        self._key = structure, tuple(map(_identity, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Settings) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return _Settings, (self.options,)

    def overridden_by(self, options: dict[str, Any]) -> dict[str, Any]:
        kept = {k: v for k, v in self.options.items() if k not in options}
        try:
            # Any operation shows whether a tracer has outlived its trace.
            for leaf in filter(is_traced, jax.tree.leaves(kept)):
                jnp.copy(leaf)
        except jax.errors.UnexpectedTracerError:
            raise ValueError(
                "This layer's constraint or x0 was made inside jit or eval_shape, and "
                "is gone. Make it outside and close over it, as in "
                "filter_eval_shape(lambda: Layer(..., constraint=c)), or pass it to "
                "each call."
            ) from None
        return kept | options


def _identity(leaf: Any) -> Hashable:
    if eqx.is_array(leaf) and not is_traced(leaf):
        return leaf.shape, leaf.dtype, hashlib.sha256(leaf.tobytes()).digest()
    return leaf if isinstance(leaf, Hashable) and not is_traced(leaf) else id(leaf)


def _warn_if_hidden_from_flax(layer: eqx.Module) -> None:
    """NNX trains only what is in a `Param`, and says nothing of any other array."""

    def plain_leaves(tree: Any, stop: Any = None) -> list[Any]:
        return jax.tree.leaves(
            tree, lambda x: x is stop or is_instance(x, "flax.nnx", "Variable")
        )

    if "flax.nnx" not in sys.modules or not any(
        map(eqx.is_inexact_array, plain_leaves(layer))
    ):
        return
    # A layer does not know what holds it, but the method that called it does.
    for frame, _ in traceback.walk_stack(None):
        owner = frame.f_locals.get("self")
        if is_instance(owner, "flax.nnx", "Module") and any(
            leaf is layer for leaf in plain_leaves(owner, layer)
        ):
            warnings.warn(
                f"{type(owner).__name__} holds a {type(layer).__name__} that "
                "nnx.grad does not see. Store it as nnx.Param(layer) to train it, or "
                "as nnx.Variable(layer) to keep it fixed.",
                stacklevel=3,
            )
            return


def _start(layer: eqx.Module, x0: Any, inputs: tuple[Any, ...]) -> Any:
    if x0 is None:
        if not inputs:
            raise TypeError(f"An {type(layer).__name__} with no inputs needs x0.")
        return jax.tree.map(jnp.zeros_like, inputs[0])
    return x0(*inputs) if callable(x0) and not isinstance(x0, eqx.Module) else x0


class QuadraticLayer(eqx.Module):
    """b ↦ the minimiser of x'Ax/2 - b'x, for a learned positive definite A.

    A = diag(floor + softplus(diagonal)) + factor factor', and is never formed.

    Args:
        size: The length of b and of x.
        rank: The number of columns of `factor`. By default `size`.
        constraint: An affine set or a `Box` that every output lies in. It is not
            trained. To have one that is learned, or depends on the input, pass it to
            each call.
        floor: A bound below the eigenvalues of A.
        key: A `jax.random` key for the first `factor`.
        options: Keywords of `jcg.cg`, such as `rtol` and `on_failure`.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg
        >>> total = jcg.Equality(jnp.ones((1, 4)), jnp.ones(1))
        >>> layer = jcg.nn.QuadraticLayer(4, constraint=total, key=jax.random.key(0))
        >>> solution = layer.solve(jnp.arange(4.0))
        >>> print(solution.x.sum(keepdims=True), solution.converged)
        [1.] True
    """

    diagonal: Array
    factor: Array
    floor: float = eqx.field(static=True)
    _settings: _Settings = eqx.field(static=True, repr=False)

    def __init__(
        self,
        size: int,
        rank: int | None = None,
        *,
        constraint: Constraint | Box | None = None,
        floor: float = 1e-2,
        dtype: Any = float,
        key: Array,
        **options: Any,
    ):
        size = check_size(size, "size")
        rank = size if rank is None else check_size(rank, "rank")
        check_tolerance(floor, "floor")
        self.diagonal = jnp.zeros(size, dtype)
        check_room("rank", rank, self.diagonal, vectors=rank)
        self.factor = jax.random.normal(key, (size, rank), dtype) / (2 * size**0.5)
        self.floor = floor
        self._settings = _Settings({"constraint": constraint, **options})

    def product(self, x: Array) -> Array:
        """A x."""
        low_rank = matmul(self.factor, matmul(x, self.factor.conj()))
        return (self.floor + jax.nn.softplus(self.diagonal.real)) * x + low_rank

    def solve(self, b: Array, **options: Any) -> Solution:
        """The whole solution. Keywords, such as `constraint`, override the layer's."""
        if jnp.shape(b) != self.diagonal.shape:
            raise ValueError(
                f"b must have shape {self.diagonal.shape}; got {jnp.shape(b)}. Use "
                "jax.vmap for a batch."
            )
        _warn_if_hidden_from_flax(self)
        options = self._settings.overridden_by(options)
        if (constraint := options.pop("constraint")) is None:
            return cg(self.product, b, **options)
        return projected_cg(self.product, b, constraint, **options)

    def __call__(self, b: Array, *, key: Array | None = None, **options: Any) -> Array:
        return self.solve(b, **options).x


class ArgminLayer(eqx.Module):
    """inputs ↦ the x that minimises `energy(x, *inputs)`.

    The energy should have one minimum, with a positive definite Hessian: a convex
    network plus a quadratic, say. It is trained through that minimum.

    Args:
        energy: A module or a function that returns a real scalar.
        x0: Where each search starts, which also gives the shape of x: a pytree, or a
            function of the inputs. By default zeros like the first input.
        options: Keywords of `jcg.nonlinear_cg`, such as `rtol` and `constraint`.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> layer = jcg.nn.ArgminLayer(lambda x, y: jnp.sum(jnp.exp(x) - y * x))
        >>> print(layer(jnp.array([2.0, 3.0])))  # log 2 and log 3
        [0.693 1.099]
    """

    energy: Callable[..., Array]
    _settings: _Settings = eqx.field(static=True, repr=False)

    def __init__(self, energy: Callable[..., Array], x0: Any = None, **options: Any):
        self.energy = energy
        self._settings = _Settings({"x0": x0, **options})

    def solve(self, *inputs: Any, **options: Any) -> NonlinearSolution:
        """The whole solution. Keywords, such as `x0`, override the layer's."""
        _warn_if_hidden_from_flax(self)
        options = self._settings.overridden_by(options)
        x0 = _start(self, options.pop("x0"), inputs)
        return nonlinear_cg(self.energy, x0, inputs, **options)

    def __call__(self, *inputs: Any, key: Array | None = None, **options: Any) -> Any:
        return self.solve(*inputs, **options).x


class EquilibriumLayer(eqx.Module):
    """inputs ↦ the z with z = `cell(z, *inputs)`, as in a deep equilibrium model.

    It is trained through that fixed point, in memory that does not depend on the steps.

    Args:
        cell: A module or a function, whose result is like its first argument.
        x0: Where each search starts, which also gives the shape of z: a pytree, or a
            function of the inputs. By default zeros like the first input. For a warm
            start, pass an earlier output to the call as `x0`.
        options: Keywords of `jcg.fixed_point`, such as `rtol` and `max_steps`.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg
        >>> layer = jcg.nn.EquilibriumLayer(lambda z, x: z / 2 + x)
        >>> solution = jax.vmap(layer.solve)(jnp.array([1.0, 2.0]))
        >>> print(solution.x.round(4), solution.converged)
        [2. 4.] [ True  True]
    """

    cell: Callable[..., Any]
    _settings: _Settings = eqx.field(static=True, repr=False)

    def __init__(self, cell: Callable[..., Any], x0: Any = None, **options: Any):
        self.cell = cell
        self._settings = _Settings({"x0": x0, **options})

    def solve(self, *inputs: Any, **options: Any) -> RootSolution:
        """The whole solution. Keywords, such as `x0`, override the layer's."""
        _warn_if_hidden_from_flax(self)
        options = self._settings.overridden_by(options)
        x0 = _start(self, options.pop("x0"), inputs)
        return fixed_point(self.cell, x0, inputs, **options)

    def __call__(self, *inputs: Any, key: Array | None = None, **options: Any) -> Any:
        return self.solve(*inputs, **options).x
