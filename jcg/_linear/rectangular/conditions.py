"""The linear system whose solution is that of a least-squares problem.

With r = b - F x, the solution that is nearest to x0 in the norm of M⁻¹ is x0 + M F'y
for some y. Those conditions, with a w that makes y unique, are one self-adjoint system:

    [M⁻¹  -F'   0    0] [x]   [e]
    [-F    0   -I    0] [y] = [g]
    [ 0   -I    0    F] [r]   [f]
    [ 0    0    F'   0] [w]   [c]

It is solved by least-squares solves with F and F', whatever their rank, and never with
F'F. Those that have nothing to do are skipped, and XLA drops those whose results are
not used.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.members import anywhere
from jcg._core.batching.tiles import tiled
from jcg._core.differentiation.linear_map import as_linear_map
from jcg._core.differentiation.policy import Policy
from jcg._core.differentiation.rules import Rules
from jcg._core.differentiation.tangents import push_forward
from jcg._core.results.failure import Outcome, failed
from jcg._core.results.status import Cause, Status
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.rectangular.fit import Fit, Plan, solve_fit
from jcg._linear.rectangular.pair import Pair

Answer = tuple[Vector, Vector]
# A derivative whose relative error may be above this is NaN.
_DOUBT = 1e-2
solve_tiled = jax.jit(tiled(solve_fit))


class Inverse(NamedTuple):
    """What is shared by the derivative solves of a solve that `converged`, or not."""

    plan: Plan
    pair: Pair
    M: Any
    rules: Rules
    converged: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def preimage(policy: Policy, inverse: Inverse, v: Vector) -> Vector:
    """The shortest y with F'y = v."""
    like = inverse.pair.forward(v)
    return if_needed(policy, True, inverse, v, like)[0]


@functools.partial(preimage.defjvp, symbolic_zeros=True)
def _preimage_jvp(policy: Policy, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    def by_conditions(args: tuple[Inverse, Vector]) -> Vector:
        inverse, v = args
        g, c = vec.zeros_like(inverse.pair.forward(v)), vec.zeros_like(v)
        return solve_conditions(policy, inverse, vec.scale(-1, v), g, c)[1]

    return push_forward(by_conditions, primals, tangents)


def solve_conditions(
    policy: Policy, inverse: Inverse, e: Vector, g: Vector, c: Vector
) -> tuple[Vector, ...]:
    """x, y, r and w, for f = 0."""
    pair, n, m = inverse.pair, len(e), len(g)

    def split(u: Vector) -> tuple[Vector, ...]:
        return u[:n], u[n : n + m], u[n + m : n + 2 * m], u[n + 2 * m :]

    def product(u: Vector) -> Vector:
        """JAX only differentiates this. M is held fixed, so M⁻¹ x is left out."""
        (x, y, r, w), excess = split(u), pair.excess()
        first = vec.scale(-1, vec.add(pair.backward(y), excess, w))
        second = vec.scale(-1, vec.add(pair.forward(x), 1, r))
        third = vec.subtract(pair.forward(w), y)
        return [*first, *second, *third, *vec.add(pair.backward(r), -excess, x)]

    def solve(rhs: Vector) -> tuple[Vector, None]:
        parts = _eliminate(policy, inverse, *split(rhs))
        return [array for part in parts for array in part], None

    rhs = [*e, *g, *vec.zeros_like(g), *c]
    return split(as_linear_map(product, rhs, solve, solve)[0])


@functools.partial(jax.jit, static_argnums=0)
@usual_promotion()
def _eliminate(
    policy: Policy, inverse: Inverse, e: Vector, g: Vector, f: Vector, c: Vector
) -> tuple[Vector, ...]:
    pair, M = inverse.pair, inverse.M or (lambda v: v)
    p, _ = if_needed(policy, True, inverse, c, g)
    # One compiled solve serves both sides.
    sides = jax.tree.map(lambda *v: jnp.stack(v), vec.scale(-1, vec.add(g, 1, p)), f)
    both = lax.map(lambda b: if_needed(policy, False, inverse, b, e), sides)
    (q, dual), (of_f, _) = (jax.tree.map(lambda v, k=k: v[k], both) for k in (0, 1))
    y, _ = _checked(policy, True, inverse, vec.subtract(dual, e))
    w, _ = _checked(policy, False, inverse, y)
    x = M(vec.add(e, 1, pair.backward(y)))
    if pair.damping is not None:
        y = _within_range(policy, inverse, y)
    y = vec.add(y, 1, vec.subtract(pair.forward(of_f), f))
    return x, y, vec.scale(-1, vec.add(g, 1, pair.forward(q))), vec.add(w, 1, of_f)


def _within_range(policy: Policy, inverse: Inverse, y: Vector) -> Vector:
    """y = F w, less the rounding that has left the range of A. It is NaN if in doubt.

    A small damping lets w be huge along a null vector of A, and the rounding of A w may
    then swamp the rest. A damped fit sheds it, but shrinks what it keeps a little.
    """
    pair, settings = inverse.pair, inverse.plan.settings
    top, bottom = y[: pair.rows], y[pair.rows :]
    root, size = pair.root(), vec.norm(top, settings.axis)
    noise = settings.eps * vec.norm(pair.A(vec.scrambled(bottom)), settings.axis) / root
    is_noisy = inverse.converged & (noise > settings.eps**0.5 * size)
    z = fit_if(policy, inverse, is_noisy, y)
    kept = pair.A(z)
    size = vec.norm(kept, settings.axis)
    shrinkage = (root * vec.norm(z, settings.axis)) ** 2 / size
    is_lost = is_noisy & (jnp.minimum(noise, shrinkage) > _DOUBT * size)
    top = vec.where(is_noisy & (shrinkage < noise), kept, top)
    status, cause = map(jnp.int32, (Status.STAGNATED, Cause.ILL_CONDITIONED_FIT))
    outcome = Outcome(status, jnp.int32(0), noise, cause)
    return [*policy.enforce_derivative(top, outcome, is_lost)[0], *bottom]


def fit_if(policy: Policy, inverse: Inverse, is_wanted: Array, y: Vector) -> Vector:
    """The damped fit to the rows of y that belong to A, if it `is_wanted`."""
    rows = inverse.pair.rows
    data = inverse.pair.data(vec.scale(is_wanted, y[:rows]), y[rows:])
    return if_needed(policy, False, inverse, data, y[rows:])[0]


def if_needed(
    policy: Policy, flips: bool, inverse: Inverse, b: Vector, like: Vector
) -> Answer:
    zero = vec.zeros_like(like)
    return lax.cond(
        anywhere(~vec.is_zero(b, inverse.plan.settings.axis)),
        lambda: _checked(policy, flips, inverse, b),
        lambda: (zero, zero),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
@usual_promotion()
def _checked(policy: Policy, flips: bool, inverse: Inverse, b: Vector) -> Answer:
    """A least-squares solve with F, or with F' if it `flips`. A failure gives NaN."""
    plan, pair, M, rules, converged = inverse
    fit = (
        Fit(pair.flipped(), M, None, b, None) if flips else Fit(pair, None, M, b, None)
    )
    stopping = rules.derivative(converged)
    answer, outcome = solve_tiled(plan, fit, stopping)
    is_wrong = failed(outcome.status, stopping.fixed) & ~outcome.extras.will_do
    is_wrong &= converged & ~stopping.fixed | (policy.for_derivatives is not None)
    policy.announce(outcome)
    return policy.enforce_derivative(answer, outcome, is_wrong)[0]
