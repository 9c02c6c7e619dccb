"""λ^-½ as a weighted sum of terms 1 / (λ + s).

It is the midpoint rule for λ^-½ = (2/π) ∫ dt / (t² + λ), after a change of variable by
Jacobi's elliptic functions that makes the error the same all over an interval (Hale,
Higham and Trefethen, SIAM J. Numer. Anal. 46, 2008, method 3). JAX has no elliptic
functions, so rules for a ladder of intervals are made on the host.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The ratios of the ends of the intervals are the powers of 2 up to this one.
_WIDEST = 56


class Rule(NamedTuple):
    """Σ weights / (λ + shifts) has at most this relative `error`."""

    shifts: Array
    weights: Array
    error: Array


def inverse_root(lowest: Array, highest: Array, terms: int) -> Rule:
    """The rule for all λ between two bounds."""
    rung = jnp.ceil(jnp.log2(highest / lowest)).clip(1, _WIDEST).astype("int32") - 1
    shifts, weights, error = (
        jnp.asarray(table, highest.dtype)[rung] for table in _ladder(terms)
    )
    return Rule(highest * shifts, jnp.sqrt(highest) * weights, error)


@functools.cache
def _ladder(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rules, of an even number of terms, for intervals that end at 1."""
    from scipy import special

    low = 0.5 ** np.arange(1, _WIDEST + 1)[:, None]
    width = special.ellipkm1(low) / terms
    sn, cn, dn, _ = special.ellipj(width * np.arange(0.5, terms / 2), 1 - low)
    shifts = low * (sn / cn) ** 2
    weights = 2 / np.pi * np.sqrt(low) * width * dn / cn**2
    # The upper half, where cn is lost to rounding, is the image under λ → low / λ.
    weights = np.hstack([weights, (weights * np.sqrt(low) / shifts)[:, ::-1]])
    shifts = np.hstack([shifts, (low / shifts)[:, ::-1]])

    at = (low ** np.linspace(0, 1, 16 * terms + 1))[..., None]
    sums = (np.sqrt(at) * weights[:, None] / (at + shifts[:, None])).sum(-1)
    return shifts, weights, np.abs(sums - 1).max(1)
