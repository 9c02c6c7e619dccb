"""Stopping with no tolerance given: when the Newton step shows that x is in place.

A gradient cannot say that, since it has no natural scale. So the solve goes in rounds.
Each descends until its steps are short, and then reviews the point by a Newton step,
which also starts the next round.

A round that lowers neither f nor the Newton step is idle, and a few of those in a row
end the solve. Any other has taken a step, so `max_steps` bounds the rounds too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core import tree
from jcg._core.loops import while_loop
from jcg._core.operators import Operator
from jcg._core.status import RUNNING, Status, first_status
from jcg._core.stopping import Stopping
from jcg._core.tree import Vector
from jcg._nonlinear import memory, saddle
from jcg._nonlinear.descent import Proposal, dimension
from jcg._nonlinear.model import PROBES, Model
from jcg._nonlinear.newton import Newton, newton_step
from jcg._nonlinear.problem import Minimisation, State
from jcg._nonlinear.ruler import Ruler

_IDLE_ROUNDS = 5
# Steps without a new lowest value or gradient, after which the point is reviewed.
_PATIENCE = 10
# Reviews may take two products for each step of the limit, and this many more.
_SPARE_PRODUCTS = 50
# A Newton step that is near is taken unless f rises by this many times its rounding.
_SLACK = 8


class Review(NamedTuple):
    """What the rounds so far have found.

    Attributes:
        proposal: The step with which the next round starts.
        is_near: Whether that is a whole Newton step, and a short one.
        gain: Twice what f loses along it. Infinite if the step is not whole.
        records: The lowest value, coarse length and fine length that were reviewed.
        wait: The steps to take before the next review, which is then worth its cost.
        tolerance: The gradient that a short step can cause.
    """

    proposal: Proposal
    is_near: Array
    gain: Array
    reach: Array
    records: Array
    idle: Array
    wait: Array
    products: Array
    tolerance: Array


def until_distance_is_small(
    problem: Minimisation, state: State, stopping: Stopping
) -> tuple[State, Review]:
    def one_round(carry: tuple[State, Review]) -> tuple[State, Review]:
        state, review = carry
        state = _descend(problem, state, review, stopping)
        return _review(problem, state, review, stopping)

    x, zero, count = state.here.x, jnp.zeros_like(state.norm), jnp.int32(0)
    reach = Ruler.at(x, 0.0, problem.settings.eps, problem.axis).reach
    review = Review(
        proposal=Proposal(tree.zeros_like(x), zero, zero),
        is_near=jnp.bool_(False),
        gain=zero + jnp.inf,
        reach=reach,
        records=jnp.stack(3 * [zero + jnp.inf]),
        idle=count,
        # Any start but zero may be an earlier answer, and is reviewed at once.
        wait=count + (reach == 0),
        products=count,
        tolerance=zero,
    )
    return while_loop(lambda c: c[0].status == RUNNING, one_round, (state, review))


def _descend(
    problem: Minimisation, state: State, review: Review, stopping: Stopping
) -> State:
    """Follow the proposal, and go on until the point is worth a review."""
    eps = problem.settings.eps

    def goes_on(carry: tuple[State, Array, Array]) -> Array:
        state, taken, is_due = carry
        has_way = (state.norm > 0) | ((taken == 0) & (review.proposal.fall > 0))
        running = (state.status == RUNNING) & ~problem.is_spent(state, stopping)
        return running & has_way & ~is_due

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        old, taken, _ = carry
        state = problem.step(old, 0.0, review.proposal.only_if(taken == 0))
        ruler = Ruler.at(state.here.x, review.reach, eps, problem.axis)
        is_short = ruler.coarse(tree.subtract(state.here.x, old.here.x)) <= eps**0.5
        is_due = (is_short | (state.stalled > _PATIENCE)) & (taken + 1 >= review.wait)
        return state, taken + 1, is_due | review.is_near | (state.past.failures > 1)

    return while_loop(goes_on, step, (state, jnp.int32(0), review.wait == 0))[0]


def _review(
    problem: Minimisation, state: State, old: Review, stopping: Stopping
) -> tuple[State, Review]:
    """Decide whether to stop here, and otherwise where to go."""
    eps, axis, here = problem.settings.eps, problem.axis, state.here
    ruler = Ruler.at(here.x, old.reach, eps, axis)
    model = Model.at(problem, here, ruler)
    is_first, is_spent = old.wait == 0, problem.is_spent(state, stopping)
    left = _products_left(problem, state, old, stopping, model.cost)
    budget = jnp.minimum(
        left, min(10 * dimension(here.x, axis) + _SPARE_PRODUCTS, 2**30)
    )
    # The longer the way here was, the more of a step the noise could be hiding.
    patience = 10 + state.steps // 2
    M = _preconditioner(problem, state)
    newton = newton_step(model, M, budget, patience, is_first | is_spent)

    lengths = [measure(newton.step) for measure in (ruler.coarse, ruler.fine)]
    now = jnp.stack([state.records[0], *lengths])
    margin = jnp.stack([4 * eps * jnp.abs(now[0]), *lengths])
    improved = now + margin < old.records
    idle = jnp.where(jnp.any(improved), 0, old.idle + 1)
    is_stuck = idle >= _IDLE_ROUNDS
    is_near = newton.is_complete & (lengths[0] <= ruler.near)
    arrived = is_near & _has_arrived(model, newton, old, improved[0], is_spent)
    arrived |= is_stuck & _is_at_zero(model, newton)

    # A way down that was tried in vain was no way down.
    looks = arrived & (old.proposal.fall == 0) & (ruler.reach > 0)
    most = jnp.minimum(left - newton.products, saddle.MOST_STEPS)
    escape = saddle.escape(model, looks * most)
    is_saddle = escape.fall > 0
    status = first_status(
        (state.status != RUNNING, state.status),
        (arrived & ~is_saddle & (left > 0), Status.CONVERGED),
        (is_spent | (left <= 0), Status.MAX_STEPS),
        (is_stuck & (state.past.failures > 1), Status.LINE_SEARCH_FAILED),
        (is_stuck, Status.STAGNATED),
    )

    is_near &= ~is_saddle
    step = _as_rounded(here.x, tree.where(is_saddle, escape.step, newton.step))
    slack = is_near * _SLACK * eps * (model.energy + jnp.abs(here.value))
    products = (left > 0) * (PROBES + newton.products + escape.products)
    review = Review(
        proposal=Proposal(step, slack, escape.fall).only_if(
            newton.is_complete | ~is_first
        ),
        is_near=is_near,
        gain=jnp.where(newton.is_complete, newton.gain, jnp.inf),
        reach=ruler.reach,
        records=jnp.minimum(old.records, now),
        idle=idle,
        wait=jnp.where(is_first, 1, PROBES + newton.products),
        products=old.products + products,
        tolerance=ruler.near * tree.max_abs(model.swing, axis),
    )
    evaluations = state.evaluations + (left > 0) + model.cost * products
    import os

    if os.environ.get("DEBUG"):
        import jax

        jax.debug.print(
            "steps {} ev {} f {} g {} lengths {} complete {} products {} idle {} fail {} fall {}",
            state.steps,
            state.evaluations,
            here.value,
            state.norm,
            now[1:],
            newton.is_complete,
            newton.products,
            idle,
            state.past.failures,
            escape.fall,
        )
    return state._replace(status=status, evaluations=evaluations), review


def _has_arrived(
    model: Model, newton: Newton, old: Review, is_falling: Array, is_spent: Array
) -> Array:
    """Whether a Newton step that is near shows that x is in place.

    By itself it does not, unless it is negligible. Beside a narrow valley it leads only
    to the floor, and along a curved one it is one of hundreds. But the step after it
    is much shorter if the model holds, and turns back if both are noise.
    """
    ruler, x, step, last = model.ruler, model.here.x, newton.step, old.proposal.step
    eps, axis, fine = ruler.eps, ruler.axis, ruler.fine(step)
    is_short = (fine <= ruler.near) & (ruler.coarse(step) <= eps**0.5)
    is_shorter, gains_less = 8 * fine <= ruler.fine(last), 8 * newton.gain <= old.gain
    has_turned = tree.dot(*map(ruler.in_sizes, (step, last)), axis) <= 0
    confirmed = jnp.where(is_shorter, is_short & gains_less, has_turned & ~is_falling)
    arrived = (old.is_near & confirmed) | (is_spent & is_short)
    arrived |= (fine <= ruler.negligible) & (gains_less | ~is_falling)

    # Next to a logarithm's pole at zero, the step is tiny although it doubles x.
    gains = [
        jnp.where(abs(p + d) > 1.5 * abs(p), abs(g * d), 0)
        for p, d, g in zip(x, step, model.here.gradient, strict=True)
    ]
    stake = tree.dot(tree.multiply(model.swing, ruler.in_sizes(x)), x, axis)
    is_leaving = tree.max_abs(gains, axis) > eps**0.5 * stake
    return arrived & ~is_leaving


def _is_at_zero(model: Model, newton: Newton) -> Array:
    """Whether x is zero as far as f can tell, and so has no size to be measured by."""
    here, ruler = model.here, model.ruler
    extent = tree.max_abs(here.x + newton.step, ruler.axis)
    is_noise = (extent <= ruler.eps**0.5) & (
        newton.gain <= ruler.eps * jnp.abs(here.value)
    )
    is_gone = tree.max_abs(here.x, ruler.axis) <= ruler.negligible * ruler.floor
    return (is_noise & newton.is_complete) | (is_gone & (ruler.reach > 0))


def _products_left(
    problem: Minimisation, state: State, old: Review, stopping: Stopping, cost: int
) -> Array:
    """The steps of CG that a review may take. If there are none, it does not count."""
    limit = jnp.minimum(stopping.max_steps, problem.max_evaluations).clip(max=2**29)
    left = 2 * limit + _SPARE_PRODUCTS - old.products
    calls = problem.max_evaluations - state.evaluations
    left = jnp.minimum(left, calls - PROBES - 2) if cost else left * (calls > 0)
    return left * (state.status == RUNNING)


def _preconditioner(problem: Minimisation, state: State) -> Operator | None:
    """That of the descent, with its memory, at the scale of M."""
    pairs, M, affine = state.past.pairs, problem.preconditioner(state), problem.affine
    import os

    if pairs is None or os.environ.get("PLAIN"):
        return M

    def apply(v: Vector) -> Vector:
        z = memory.precondition(pairs, M or (lambda v: v), v, problem.axis)
        z = tree.divide(z, tree.power_of_two(pairs.scale))
        return z if affine is None else affine.project(z)

    return apply


def _as_rounded(x: Vector, step: Vector) -> Vector:
    """What rounding would drop from a step must not count in its slope."""
    return tree.subtract(lax.optimization_barrier(tree.add(x, 1, step)), x)
