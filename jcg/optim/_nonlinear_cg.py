"""Nonlinear CG, one step at a time."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jcg._core.arguments import check_size
from jcg._core.operators.kinds import packed
from jcg._core.results.failure import poison
from jcg._core.room import check_room
from jcg._core.tracing.placement import is_traced, vary, varying_axes
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.space import representable
from jcg._core.vectors.vec import Vector
from jcg._nonlinear.beta import Beta, RestartRule, Rule
from jcg._nonlinear.descent import Descent, Evaluation, Scheme, begin, descend
from jcg._nonlinear.line_search import Found, Kind, LineSearch
from jcg._nonlinear.objective import stage_objective
from jcg.optim._arguments import Steering, space_of, with_its_arguments


class NonlinearCGState(NamedTuple):
    """The state of `nonlinear_cg`.

    Attributes:
        count: The number of updates made.
        value: The objective after the last update. Infinite before the first.
        grad: Its gradient there.
        evaluations: The calls of `value_fn` in the last line search.
        accepted: Whether the last line search succeeded. If it fails twice in a row,
            the objective is as low as rounding allows, or is not smooth.
        past: What the next direction is made from.
    """

    count: Array  # type: ignore[assignment]
    value: Array
    grad: Any
    evaluations: Array
    accepted: Array
    past: Descent


def nonlinear_cg(
    *,
    beta: Beta | Rule = "hager_zhang",
    line_search: Kind | LineSearch = "approximate_wolfe",
    restart: RestartRule | Collection[RestartRule] | None = ("periodic", "powell"),
    M: Any = None,
    rank: int | None = 12,
    axis_name: Hashable | None = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`jcg.nonlinear_cg` as an optax optimiser, with the same arguments.

    It is called like `optax.lbfgs`, and like that is for objectives that do not change
    between steps. Earlier links of a chain steer the direction, and may freeze some
    parameters. The line search uses `value`, `grad` and `value_fn`. Further keywords of
    `update` go to `value_fn` if it takes them.

    Args:
        value_dtype: That of the state's `value`, by default float32 or wider.
            `optax.value_and_grad_from_state` needs it to be that of the objective, so
            give it if the objective returns a narrower type.

    Examples:
        >>> import jax.numpy as jnp, jcg, optax
        >>> def loss(w):
        ...     return jnp.sum(jnp.cosh(w - jnp.arange(1.0, 4)))
        >>> optimiser, w = jcg.optim.nonlinear_cg(), jnp.zeros(3)
        >>> state = optimiser.init(w)
        >>> for _ in range(8):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     updates, state = optimiser.update(
        ...         grad, state, w, value=value, grad=grad, value_fn=loss
        ...     )
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(2))
        [1. 2. 3.]
    """
    # Under jit, `optax.inject_hyperparams` traces the rank. The state then tells it.
    given = Scheme.of(beta, line_search, restart, None, axis_name)
    if rank is not None and not is_traced(rank):
        check_size(rank, "rank")

    def init(params: Any) -> NonlinearCGState:
        space = space_of(params).without_passengers()
        zero = vec.zeros_like(space.pack(params, "params"))
        size = None if rank is None else check_size(rank, "rank")
        if size is not None:
            check_room("rank", size, zero, vectors=2 * size)
        state = NonlinearCGState(
            count=jnp.int32(0),
            value=jnp.full((), jnp.inf, value_dtype or space.real_dtype),
            grad=space.unpack(zero),
            evaluations=jnp.int32(0),
            accepted=jnp.bool_(True),
            past=begin(dataclasses.replace(given, rank=size), zero),
        )
        return vary(vec.copied(state), varying_axes(params))

    def update(
        updates: Any,
        state: NonlinearCGState,
        params: Any = None,
        *,
        value: Array,
        value_fn: Callable[..., Array],
        grad: Any = None,
        **extra: Any,
    ) -> tuple[Any, NonlinearCGState]:
        space, function = space_of(params), with_its_arguments(value_fn, extra)
        x, pairs = space.pack(params, "params"), state.past.pairs
        scheme = dataclasses.replace(given, rank=pairs and len(pairs.weights))
        arrays = space.without_passengers()
        steering = Steering.of(
            space,
            updates,
            grad,
            function,
            params,
            state.past.d,
            axis_name,
            last_gradient=arrays.pack(state.grad, "state.grad"),
        )
        objective, _ = stage_objective(function, space, x, False)
        operator = None if M is None else stage(packed(M, "M", space), x)
        value = jnp.asarray(value, space.real_dtype)
        step, past, found = _step(
            scheme, space.dtypes, objective, operator, state.past, x, value, steering
        )
        state = NonlinearCGState(
            count=optax.safe_increment(state.count),
            value=found.point.value.astype(value_dtype or space.real_dtype),
            grad=arrays.unpack(vec.conj(found.point.extras)),
            evaluations=found.evaluations,
            accepted=found.accepted,
            past=past,
        )
        return arrays.unpack(step), vary(state, varying_axes(params))

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1))
@usual_promotion()
def _step(
    scheme: Scheme,
    dtypes: tuple[Any, ...],
    objective: Staged,
    M: Staged | None,
    past: Descent,
    x: Vector,
    value: Array,
    steering: Steering,
) -> tuple[Vector, Descent, Found]:
    """One step in the parameters that are free. The extras are the whole gradient."""

    def evaluation(x: Vector, value: Array, gradient: Vector) -> Evaluation:
        return Evaluation(x, value, steering.free(gradient), gradient)

    def evaluate(x: Vector) -> Evaluation:
        x = representable(x, dtypes)
        return evaluation(x, *objective(x)[:2])

    def precondition(v: Vector) -> Vector:
        v = steering.weigh(v)
        return steering.weigh(v if M is None else M(v))

    # The memory would go on moving a parameter that has just been frozen.
    axis, here = scheme.axis, evaluation(x, value, steering.gradient)
    stale = vec.max_abs(vec.subtract(past.d, steering.free(past.d)), axis) > 0
    past = past._replace(age=jnp.where(stale, 0, past.age))
    budget = jnp.int32(scheme.line_search.max_evaluations)
    past, found = descend(scheme, evaluate, precondition, past, here, budget, 0.0)
    step = steering.free(vec.subtract(found.point.x, x))
    return poison(step, ~jnp.isfinite(value) | steering.is_lost), past, found
