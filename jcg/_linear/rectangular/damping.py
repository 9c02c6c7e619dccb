"""What the derivative of a fit needs if its damping is small.

Along a null vector of A, (F'F)⁻¹ divides by the damping. Whatever rounding lies there
would then swamp the derivative, so these forms keep it away from that division.
"""

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.tangents import push_forward
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.rectangular.conditions import Inverse, fit_if, if_needed, preimage
from jcg._linear.rectangular.fit import Fit
from jcg._linear.stalls import ACCUMULATION


def pull_of_damping(policy: Policy, inverse: Inverse, x: Vector) -> Vector:
    """u = (F'F)⁻¹x, which is how fast a positive damping shrinks x.

    The shortest y with F'y = x is (A u, √damping·u). If its second part explains no
    more of x than rounding does, it may be a null vector, and u is fitted to the first.
    """
    rows, root = inverse.pair.rows, inverse.pair.root()
    y = preimage(policy, inverse, x)
    u = vec.divide(y[rows:], jnp.where(root > 0, root, 1))

    inverse, y, root = lax.stop_gradient((inverse, y, root))
    M, settings = inverse.M or (lambda v: v), inverse.plan.settings
    unit = vec.power_of_two(vec.max_abs(x, settings.axis))
    explained = vec.scale(root / unit, y[rows:])
    rounding = vec.divide(inverse.pair.adjoint(vec.scrambled(y[:rows])), unit)
    squares = vec.dots([(v, M(v)) for v in (explained, rounding)], settings.axis)
    is_noisy = squares[0] < (ACCUMULATION * settings.eps) ** 2 * squares[1]
    is_noisy &= inverse.converged
    # The value is replaced, and the derivative is not.
    change = vec.subtract(u, lax.stop_gradient(u))
    fitted = vec.add(fit_if(policy, inverse, is_noisy, y), 1, change)
    return vec.where(is_noisy, fitted, u)


def weigh_damping(
    policy: Policy, inverse: Inverse, b: Vector, x: Vector, r: Vector
) -> tuple[Vector, Array, Array]:
    """A better r, and whether the damping is as good as none, or is all that makes r.

    Along the null space of A, the derivative has r / damping in it. So a small r, which
    is mostly the rounding of b - A x, is made orthogonal to the columns of F.
    """
    pair, b, x, rough = lax.stop_gradient((inverse.pair, b, x, r))
    axis, eps = inverse.plan.settings.axis, inverse.plan.settings.eps
    rows, damping = pair.rows, jnp.asarray(pair.damping)
    is_small = vec.norm(rough[:rows], axis) < eps**0.25 * vec.norm(b, axis)
    slope = vec.scale(is_small & (damping > 0), pair.backward(rough))
    error, _ = if_needed(policy, True, lax.stop_gradient(inverse), slope, b)
    size, misfit = vec.norm(x, axis), vec.norm(vec.subtract(rough, error)[:rows], axis)
    fitted, probe = vec.norm(pair.A(x), axis), vec.irregular(x)
    gain = jnp.nan_to_num(fitted / size)
    is_slight = damping <= eps**1.25 * gain**2
    # The dual form rounds by the long columns, which x may hardly use.
    reach = jnp.maximum(gain, vec.norm(pair.A(probe), axis) / vec.norm(probe, axis))
    is_dual = ~is_slight & (eps**0.4 * misfit * reach <= damping * (fitted / reach))
    return vec.subtract(r, error), is_slight, is_dual


def dual_conditions(
    fit: Fit, moved: Fit, x: Vector, r: Vector, is_dual: Array
) -> tuple[Vector, Vector]:
    """A part of dx, and the g that gives the rest, from x = A'y with y = r / damping.

    This form never divides by the damping a part of a vector that A does not see.
    """
    pair, rows = fit.pair, fit.pair.rows
    y = vec.divide(r[:rows], jnp.where(is_dual, jnp.asarray(pair.damping), 1))

    def conditions(fit: Fit) -> tuple[Vector, Vector]:
        rest = vec.add(vec.subtract(fit.pair.A(x), fit.b[:rows]), fit.pair.damping, y)
        return fit.pair.adjoint(y), rest

    _, (shift, g) = push_forward(conditions, fit, moved)
    return shift, pair.data(vec.add(g, 1, pair.A(shift)), x)
