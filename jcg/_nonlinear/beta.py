"""How much of the old direction to keep: d⁺ = -P g⁺ + β d, and when to keep none."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array


class InnerProducts(NamedTuple):
    """What a β rule is given. All are real scalars.

    Here g and g⁺ are the old and the new gradient, y = g⁺ - g, d is the old direction
    and P the preconditioner, so a rule written with these is preconditioned too. The
    objective is scaled so that its first gradient is about 1 in size.

    Attributes:
        gg: g⁺'P g⁺.
        gg_old: g'P g.
        gy: g⁺'P y.
        yy: y'P y.
        dg: d'g⁺.
        dy: d'y.
        dd: d'd.
    """

    gg: Array
    gg_old: Array
    gy: Array
    yy: Array
    dg: Array
    dy: Array
    dd: Array


Rule = Callable[[InnerProducts], Array]


def fletcher_reeves(p: InnerProducts) -> Array:
    return p.gg / p.gg_old


def polak_ribiere(p: InnerProducts) -> Array:
    return p.gy / p.gg_old


def polak_ribiere_plus(p: InnerProducts) -> Array:
    return jnp.maximum(polak_ribiere(p), 0)


def hestenes_stiefel(p: InnerProducts) -> Array:
    return p.gy / p.dy


def dai_yuan(p: InnerProducts) -> Array:
    return p.gg / p.dy


def hager_zhang(p: InnerProducts) -> Array:
    """Hager and Zhang, SIAM J. Optim. 16 (2005), with their lower bound at η = 0.01."""
    lowest = -1 / (jnp.sqrt(p.dd) * jnp.minimum(0.01, jnp.sqrt(p.gg_old)))
    return jnp.maximum((p.gy - 2 * p.yy * (p.dg / p.dy)) / p.dy, lowest)


Beta = Literal[
    "fletcher_reeves",
    "polak_ribiere",
    "polak_ribiere_plus",
    "hestenes_stiefel",
    "dai_yuan",
    "hager_zhang",
]
# These vanish when the direction is conjugate already, so they can be used with a
# preconditioner that remembers the very last step. The others must leave it out.
SELF_CORRECTING = (polak_ribiere, polak_ribiere_plus, hestenes_stiefel, hager_zhang)
RULES = {r.__name__: r for r in (fletcher_reeves, dai_yuan, *SELF_CORRECTING)}

RestartRule = Literal["periodic", "powell", "descent"]


def must_restart(
    rules: frozenset[str], p: InnerProducts, beta: Array, period_over: Array
) -> Array:
    """Whether to drop the old direction, by the chosen rules or of necessity."""
    slope = beta * p.dg - p.gg
    tests = {
        "periodic": period_over,
        "powell": jnp.abs(p.gg - p.gy) >= 0.2 * p.gg,
        "descent": (slope < -2 * p.gg) | (slope > -0.2 * p.gg),
    }
    restart = ~(jnp.isfinite(beta) & (slope < 0))
    for rule in sorted(rules):
        restart |= tests[rule]
    return restart
