"""One step of nonlinear CG: choose a direction, and search along it.

Both `jcg.nonlinear_cg` and the optax optimiser are loops over `descend`.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import only
from jcg._core.arguments import at_most, check_choice, check_size
from jcg._core.tracing.placement import check_axis, is_symbolic
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._nonlinear import quasi_newton
from jcg._nonlinear.beta import (
    RULES,
    SELF_CORRECTING,
    Beta,
    InnerProducts,
    RestartRule,
    Rule,
    must_restart,
)
from jcg._nonlinear.bounded import Path, StartingFace
from jcg._nonlinear.line_search import (
    Found,
    Kind,
    LineSearch,
    Probe,
    Trial,
    search,
    secant,
)

# The first trial moves x by this fraction of its size.
_FIRST_MOVE = 0.01
# The weight of the past in the running size of the objective.
_DECAY = 0.7


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The user's choices, checked."""

    beta: Rule
    line_search: LineSearch
    restart: frozenset[str]
    rank: int | None
    axis: Axis = None

    @classmethod
    def of(
        cls,
        beta: Beta | Rule,
        line_search: Kind | LineSearch,
        restart: RestartRule | Collection[RestartRule] | None,
        rank: int | None,
        axis: Axis = None,
    ) -> "Scheme":
        if not callable(beta):
            check_choice(beta, Beta, "beta")
            beta = RULES[beta]
        if not isinstance(line_search, LineSearch):
            line_search = LineSearch(line_search)
        many = isinstance(restart, Collection) and not isinstance(restart, str)
        rules: Any = restart if many else () if restart is None else (restart,)
        for rule in rules:
            check_choice(rule, RestartRule, "restart")
        rank = None if rank is None else check_size(rank, "rank")
        return cls(beta, line_search, frozenset(rules), rank, axis)

    @property
    def remembers_last_step(self) -> bool:
        return self.rank is not None and self.beta in SELF_CORRECTING

    def can_span(self, x: Vector) -> bool:
        """Whether the memory is known to have a step for each unknown."""
        return not is_symbolic(x) and dimension(x, self.axis) <= (self.rank or 0)


class Evaluation(NamedTuple):
    """The objective at x. `extras` go along for the caller.

    Within bounds the gradient is the projected one, which comes from the `pull`.
    """

    x: Vector
    value: Array
    gradient: Vector
    extras: Any = None
    pull: Any = None


class Descent(NamedTuple):
    """What a step leaves for the next. Values and gradients are multiples of `unit`.

    Attributes:
        x, g, z, d: The point, its gradient, P g and the direction taken from there.
        gain: The decrease that the tangent there promised at the line's minimum.
        level: The recent size of the objective, which sets its rounding error.
        noise: Any larger error in the objective that failed searches have revealed.
        age: The steps since the last restart. Zero if there is no past to use.
        failures: The line searches that have failed in a row.
    """

    x: Vector
    g: Vector
    z: Vector
    d: Vector
    pairs: quasi_newton.Pairs | None
    unit: Array
    gain: Array
    level: Array
    noise: Array
    age: Array
    failures: Array


class Proposal(NamedTuple):
    """A step to search along in place of the method's own, unless it is zero.

    Attributes:
        slack: If positive, the step is taken whole unless f rises by more than this.
        fall: What f is expected to lose along it, if its slope does not show that.
    """

    step: Vector
    slack: Array
    fall: Array

    def only_if(self, condition: Array) -> "Proposal":
        return vec.where(condition, self, jax.tree.map(jnp.zeros_like, self))


def begin(scheme: Scheme, like: Vector) -> Descent:
    zero, number = vec.zeros_like(like), jnp.zeros((), vec.real_dtype(like))
    pairs = None if scheme.rank is None else quasi_newton.no_pairs(like, scheme.rank)
    count = jnp.int32(0)
    return Descent(
        zero, zero, zero, zero, pairs, number, number, number, number, count, count
    )


def descend(
    scheme: Scheme,
    evaluate: Callable[..., Evaluation],
    M: Operator | None,
    past: Descent,
    here: Evaluation,
    budget: Array,
    aim: Array | float,
    proposal: Proposal | None = None,
    face: StartingFace | None = None,
) -> tuple[Descent, Found]:
    """Take one step from `here`. The point found is `here` if none is lower.

    The search ends early at a gradient no larger than `aim`. Within bounds, the step
    starts from a `face`, to which M must be confined.
    """
    axis, fresh = scheme.axis, past.age == 0
    size = vec.power_of_two(vec.max_abs(here.gradient, axis))
    unit = jnp.where(fresh, size, past.unit)
    g = vec.divide(here.gradient if face is None else face.gradient, unit)
    pairs, z, d, age = _direction(scheme, M or (lambda v: v), past, here.x, g, face)
    proposed, slack = jnp.bool_(False), None
    if proposal is not None:
        proposed = (vec.dot(proposal.step, g, axis) < 0) | (proposal.fall > 0)
        d = vec.where(proposed, proposal.step, d)
        slack = jnp.where(proposed, proposal.slack / unit, 0)

    if face is not None:
        d = face.admissible(d)

    def trial(t: Array, point: Evaluation) -> tuple[Trial, Evaluation]:
        slope = vec.dot(d, vec.divide(point.gradient, unit), axis)
        return Trial(t, point.value / unit, slope), point

    zero, _ = trial(jnp.zeros_like(unit), here)
    if face is not None:
        zero = zero._replace(slope=vec.dot(d, g, axis))
    if proposal is not None:
        zero = zero._replace(slope=zero.slope - proposal.fall / unit)
    reach, stride = vec.max_abs(here.x, axis), 1 / vec.max_abs(d, axis)
    t = jnp.where(reach > 0, _FIRST_MOVE * reach, 1) * stride
    guess = past.gain / -zero.slope
    if pairs is not None:
        guess = jnp.where(jnp.any(pairs.weights > 0), 1, guess)
    t = jnp.where(~fresh & (guess > 0) & jnp.isfinite(guess), guess, t)
    t = jnp.where(proposed, 1, t)

    chosen = scheme.line_search.curvature
    strict, loose = (jnp.full_like(unit, chosen or default) for default in (0.1, 0.9))
    curvature = jnp.where(fresh | (not scheme.remembers_last_step), strict, loose)
    level = jnp.maximum(jnp.abs(here.value), _DECAY * past.level)
    noise = max(1e-6, 100 * float(jnp.finfo(unit.dtype).eps)) * level + past.noise

    def phi(t: Array, _: Array) -> Probe:
        return Probe(*trial(t, evaluate(vec.add(here.x, t, d))))

    path = None
    if face is not None:
        decrease = scheme.line_search.decrease
        path = Path(face, here, evaluate, d, zero, unit, noise / unit, decrease)
    found = search(
        scheme.line_search,
        phi if path is None else path.probe,
        (zero, here),
        t,
        curvature=curvature,
        # Exact steps let a memory that can span the space learn a quadratic in n steps.
        exact_on_parabolas=scheme.can_span(here.x),
        sufficient=lambda point: vec.max_abs(point.gradient, axis) <= aim,
        noise=noise / unit,
        slack=slack,
        stride=stride,
        budget=budget,
    )
    best_t = jnp.minimum(secant(zero, found.trial), 10 * found.trial.t)
    descent = Descent(
        here.x,
        g,
        z,
        d,
        pairs,
        unit,
        gain=best_t * -zero.slope,
        level=level,
        noise=jnp.clip(10 * unit * found.jump, past.noise, 1000 * noise),
        age=jnp.where(found.accepted, age + 1, 0),
        failures=jnp.where(found.accepted, 0, past.failures + 1),
    )
    return descent, found


def dimension(x: Vector, axis: Axis) -> int:
    """The number of real unknowns."""
    local = sum(part.size * (2 if jnp.iscomplexobj(part) else 1) for part in x)
    return local * check_axis(axis)


def _direction(
    scheme: Scheme,
    M: Operator,
    past: Descent,
    x: Vector,
    g: Vector,
    face: StartingFace | None,
) -> tuple[quasi_newton.Pairs | None, Vector, Vector, Array]:
    """The new memory, P g, the direction, and its age."""
    axis, fresh = scheme.axis, past.age == 0
    s, y = vec.subtract(x, past.x), vec.subtract(g, past.g)
    pairs = used = past.pairs and quasi_newton.remember(
        past.pairs, s, y, M, fresh, axis
    )
    if face is not None:
        g, y = only(face.free, g), only(face.free, y)
        used = used and quasi_newton.confined(used, face.free, M, axis)
    if used is not None and not scheme.remembers_last_step:
        used = used._replace(weights=used.weights.at[0].set(0))
    z = M(g) if used is None else quasi_newton.precondition(used, M, g, axis)
    if face is not None:
        z = face.along(z)
    Py = s if scheme.remembers_last_step else vec.subtract(z, past.z)

    def dot(u: Vector, v: Vector) -> Array:
        return vec.dot(u, v, axis)

    products = InnerProducts(
        gg=dot(g, z),
        gg_old=dot(past.g, past.z),
        gy=dot(z, y),
        yy=dot(y, Py),
        dg=dot(past.d, g),
        dy=dot(past.d, y),
        dd=dot(past.d, past.d),
    )
    beta = jnp.asarray(scheme.beta(products), products.gg.dtype)
    if beta.shape != ():
        raise TypeError(f"beta must return a real scalar; got shape {beta.shape}.")
    period_over = past.age >= at_most(dimension(x, axis))
    restart = fresh | must_restart(scheme.restart, products, beta, period_over)
    if face is not None:  # Conjugacy is lost when the face changes.
        restart |= face.meets(x, past.d) | face.meets(x, g)
    d = vec.scale(-1, z)
    d = vec.where(restart, d, vec.add(d, beta, past.d))
    return pairs, z, d, jnp.where(restart, 0, past.age)
