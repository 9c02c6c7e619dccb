"""The random probes of a log-determinant, and what their solves add up to."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.results.failure import Outcome, poison
from jcg._core.results.status import Cause, Status, first_cause, first_status
from jcg._core.tracing.placement import check_axis, vary, varying_axes
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block
from jcg._core.vectors.space import Space
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.system import System
from jcg.precond._base import Draws, Precision

# A bias in log det A that nobody would mind, even if there is no sampling error.
_NEGLIGIBLE = 1e-2
# How many times what the residuals explain z'A⁻¹y and y'A⁻¹z may differ by.
_ASYMMETRY = 4


def draw(
    M: Any, key: Array, count: int, space: Space, like: Vector, axis: Axis
) -> Draws:
    """Probes with covariance M⁻¹."""
    if M is not None and not isinstance(M, Precision):
        raise TypeError(
            "logdet needs the determinant of M and samples from its inverse, which "
            f"{type(M).__name__} cannot give. Use jcg.precond.jacobi, nystrom or "
            "pivoted_cholesky, or leave M out."
        )
    if len({part.dtype for part in like}) > 1:
        raise TypeError(
            "logdet needs vectors that are real or complex throughout. Make every "
            "array of b or like complex."
        )
    if axis is not None:
        key = jax.random.fold_in(key, lax.axis_index(axis))
    white, zero = blocks.random_like(key, count, like), jnp.zeros((), space.real_dtype)
    draws = Draws(white, zero, zero)
    if M is not None:
        samples, *numbers = lax.stop_gradient(M)._draw(key, count, space, like)
        # Any probe will do to find what is wrong with an M that gives none.
        samples = vec.where(jnp.isfinite(vec.max_abs(samples, axis)), samples, white)
        numbers = numbers if axis is None else lax.psum(numbers, axis)
        draws = Draws(samples, *(number.astype(zero.dtype) for number in numbers))
    return vary(draws, varying_axes(like))


def estimate(
    system: System, draws: Draws, X: Block, outcomes: Outcome
) -> tuple[Array, Array, Block, Outcome]:
    """log det A, its standard error, each u = n M z / z'Mz, and the outcome of all.

    The solves of the probes come first in X and the outcomes.
    """
    Z, axis, eps = draws.samples, system.settings.axis, system.settings.eps
    count, n = len(Z[0]), sum(part[0].size for part in Z) * check_axis(axis)
    own, X = jax.tree.map(lambda leaf: leaf[:count], (outcomes, X))
    values, left, bound = (n * leaf for leaf in own.extras.notes)

    rounding = eps * (n + abs(values).max() + abs(draws.logdet)) + draws.rounding
    error = jnp.hypot(_sampling_error(values), 2 * rounding) + bound.mean() / 2
    error = error if count > 1 else error + jnp.inf
    value = draws.logdet + values.mean()

    worst = jnp.argmax(outcomes.status)
    status = outcomes.status[worst]
    is_skewed = (status == Status.CONVERGED) & _is_skewed(Z, X, own, eps, axis)
    is_early = is_biased(values, left) & (status <= Status.MAX_STEPS)
    cause = first_cause(
        (is_skewed, Cause.DIVERGED),
        (is_early, Cause.BIASED),
        (True, outcomes.cause[worst]),
    )
    status = first_status(
        (is_skewed, Status.STAGNATED),
        ((status == Status.CONVERGED) & ~jnp.isfinite(value), Status.NONFINITE),
        (is_early, Status.MAX_STEPS),
        (True, status),
    )
    last = jax.tree.map(lambda leaf: leaf[-1], outcomes)
    outcome = last._replace(status=status, steps=outcomes.steps.max(), cause=cause)

    def weighted(z: Vector) -> Vector:
        Mz = z if system.M is None else system.M(z)
        return vec.scale(n / vec.dot(z, Mz, axis), Mz)

    value, error = poison((value, error), status > Status.STAGNATED)
    return value, error, jax.vmap(weighted)(Z), outcome


def is_biased(values: Array, left: Array) -> Array:
    """Whether the bias, mean(left), exceeds the sampling error of mean(values)."""
    return left.mean() > jnp.maximum(_sampling_error(values), _NEGLIGIBLE)


def _sampling_error(values: Array) -> Array:
    """The standard error of their mean, widened by Student's t."""
    from scipy import special

    freedom = max(len(values) - 1, 1)
    quantile = float(special.stdtrit(freedom, special.ndtr(2)))
    deviations = values - values.mean()
    return quantile / 2 * jnp.sqrt(jnp.mean(deviations**2) / freedom)


def _is_skewed(Z: Block, X: Block, own: Outcome, eps: float, axis: Axis) -> Array:
    """Whether |z_i'x_j - x_i'z_j| ≫ ‖r_i‖ ‖x_j‖ + ‖r_j‖ ‖x_i‖, so that A ≠ A'."""
    sizes = jax.vmap(lambda v: vec.norm(v, axis))
    allowed = jnp.outer(own.residual_norm + eps * sizes(Z), sizes(X))
    G = blocks.gram(Z, X, axis)
    return (abs(G - G.conj().T) > _ASYMMETRY * (allowed + allowed.T)).any()
