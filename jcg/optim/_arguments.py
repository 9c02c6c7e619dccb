"""The arguments of an optax `update`, as the optimisers here need them."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jcg._core.batching.loops import when
from jcg._core.vectors import vec
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Axis, Vector
from jcg._nonlinear.linearise import NO_DERIVATIVE

# The most that an earlier link may favour one parameter over the rest.
_HEAVIEST = 1e4


def space_of(params: Any) -> Space:
    """One array for each leaf, so that a stored state suits every machine."""
    if params is None:
        raise ValueError(
            "This optimiser needs the parameters: call update(grad, state, params, "
            "value=value, grad=grad, value_fn=value_fn)."
        )
    return Space.of(params, "params", join=False)


def with_its_arguments(
    value_fn: Callable[..., Any], extra: dict[str, Any]
) -> Callable[[Any], Any]:
    """Bind the extra arguments that `value_fn` takes. Others are for other links."""
    bound = functools.partial(value_fn, **taken_by(value_fn, extra))

    def objective(params: Any) -> Any:
        try:
            return bound(params)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            # A MaskedNode is an empty tuple, and these are what its use raises.
            if any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
                error.add_note(
                    "optax.masked, partition and selective_transform hide some "
                    "parameters from this optimiser, so value_fn got a MaskedNode for "
                    "each. To hold them still, put optax.freeze before it in a chain."
                )
            raise

    return objective


def taken_by(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(value_fn).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {k: v for k, v in extra.items() if takes_all or k in parameters}


class Steering(NamedTuple):
    """The gradient, and what the earlier links of a chain have made of it.

    Their updates are no gradient of anything, so a quadratic model cannot be built from
    them. But they can be read as a weight for each parameter, which preconditions the
    step: equal weights after a clip of the norm, and zero for a frozen parameter.

    Attributes:
        gradient: The direction of steepest ascent.
        roots: The square roots of the weights.
        is_lost: Whether the updates, or the gradient where it is used, are not finite.
    """

    gradient: Vector
    roots: Vector
    is_lost: Array

    @classmethod
    def of(
        cls,
        space: Space,
        updates: Any,
        grad: Any,
        objective: Callable[[Any], Any],
        params: Any,
        last_step: Vector,
        axis: Axis,
        *,
        recomputes: bool = False,
        last_gradient: Vector | None = None,
    ) -> "Steering":
        """With no `grad` the updates stand for it, unless the caller `recomputes`.

        Nor do they if they point downhill, as they do after a learning rate. That takes
        a gradient to find out, unless they agree with the `last_gradient`.
        """

        def true_gradient() -> Vector:
            x = space.pack(params, "params")
            return vec.conj(jax.grad(lambda x: objective(space.unpack(x)))(x))

        def checked(stand_in: Vector) -> Vector:
            with contextlib.suppress(*NO_DERIVATIVE):  # value_fn need not have one.
                true = true_gradient()
                stand_in = _parallel(stand_in, true, axis)
                return vec.where(_overlap(stand_in, true, axis) < 0, true, stand_in)
            return stand_in

        steer = space.pack(updates, "updates")
        is_complex = any(map(jnp.iscomplexobj, steer))
        if grad is not None:
            gradient = vec.conj(space.pack(_masked_like(params, grad), "grad"))
            gradient = checked(gradient) if is_complex else gradient
        elif recomputes:
            gradient = true_gradient()
        elif is_complex or last_gradient is None:
            gradient = checked(vec.conj(steer))
        else:
            is_doubtful = _overlap(steer, last_gradient, axis) < 0
            is_doubtful |= vec.is_zero(last_gradient, axis)
            gradient = when(is_doubtful, lambda: checked(steer), steer)
        steer = _parallel(steer, gradient, axis)
        # What was frozen or zeroed may have a gradient that is not finite.
        pairs = zip(steer, gradient, strict=True)
        used = [jnp.where((u == 0) & ~jnp.isfinite(g), 1, g) for u, g in pairs]
        weights = _weights(steer, used, space.eps, axis)
        # An array of zeros may be frozen even if its gradient is zero too. It is not if
        # it has just moved, unless the updates are all that is known of the gradient.
        is_known = grad is not None or recomputes
        held = [
            vec.max_abs([u, s] if is_known else [u], axis) == 0
            for u, s in zip(steer, last_step, strict=True)
        ]
        roots = [jnp.sqrt(w * ~h) for w, h in zip(weights, held, strict=True)]
        return cls(gradient, roots, ~jnp.isfinite(vec.max_abs(steer + used, axis)))

    def weigh(self, v: Vector) -> Vector:
        return [w.astype(p.dtype) * p for w, p in zip(self.roots, v, strict=True)]

    def free(self, v: Vector) -> Vector:
        """v with zeros for the parameters that are held still."""
        return [jnp.where(w == 0, 0, p) for w, p in zip(self.roots, v, strict=True)]


def _weights(steer: Vector, gradient: Vector, eps: float, axis: Axis) -> Vector:
    """The ratio of the two in each entry, over their signed ratio as wholes."""
    u, g = vec.normalise(steer, axis)[0], vec.normalise(gradient, axis)[0]
    overall = vec.dot(u, g, axis) / vec.dot(u, u, axis)
    weights = []
    for part, true in zip(vec.scale(overall, u), g, strict=True):
        ratio = (part / jnp.where(true == 0, 1, true)).real.clip(0, _HEAVIEST)
        agrees = jnp.abs(part - true) <= eps**0.5 * jnp.abs(true) + eps
        held = (part == 0) & (true != 0)
        weights.append(
            jnp.where(held | ~(abs(overall) > 0), 0, jnp.where(agrees, 1, ratio))
        )
    return weights


def _parallel(v: Vector, reference: Vector, axis: Axis) -> Vector:
    """v or its conjugate, whichever is nearer to the line of the reference.

    optax's users conjugate what `jax.grad` gives, and others do not.
    """
    if not any(map(jnp.iscomplexobj, v)):
        return v
    plain, conjugated = (_overlap(u, reference, axis) for u in (v, vec.conj(v)))
    is_nearer = (abs(conjugated) > abs(plain)) | ((conjugated == -plain) & (plain < 0))
    return vec.where(is_nearer, vec.conj(v), v)


def _overlap(v: Vector, reference: Vector, axis: Axis) -> Array:
    """A positive multiple of their inner product."""
    return vec.dot(v, vec.normalise(reference, axis)[0], axis)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _masked_like(params: Any, grad: Any) -> Any:
    """`optax.masked` leaves `grad` whole unless it is told otherwise."""
    if not any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
        return grad
    return jax.tree.map(
        lambda p, g: p if _is_masked(p) else g, params, grad, is_leaf=_is_masked
    )
