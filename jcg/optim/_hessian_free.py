"""Truncated Newton: each update is a few CG steps on a quadratic model."""

import difflib
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jcg._core.arguments import check_size, check_tolerance
from jcg._core.operators.kinds import packed
from jcg._core.results.failure import ConvergenceWarning, poison
from jcg._core.results.solution import Solution
from jcg._core.results.status import Status
from jcg._core.tracing.placement import is_traced, vary, varying_axes
from jcg._core.tracing.precision import call_at_full_precision
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Operator, Vector
from jcg._linear.methods.cg import cg
from jcg._linear.methods.recycled import Memory, recycled_cg
from jcg._linear.methods.trust_region import trust_region_cg
from jcg._nonlinear.objective import real_scalar
from jcg.optim._arguments import Steering, space_of, taken_by, with_its_arguments
from jcg.optim._caution import Attempt, in_range
from jcg.optim._curvature import hessian


class HessianFreeState(NamedTuple):
    """The state of `hessian_free`.

    Attributes:
        count: The number of updates made.
        damping: The multiple of the identity added to the curvature, or None.
        radius: The radius of the trust region, or None.
        previous: The last step, with one array for each array of the parameters.
        memory: The recycled directions, or None.
        cg_steps: The CG steps of the last update.
        status: The `Status` of its solve. `MAX_STEPS` is normal.
        ratio: Its actual decrease over the predicted one. It was rejected, and zero
            returned, unless this is positive.
    """

    count: Array  # type: ignore[assignment]
    damping: Array | None
    radius: Array | None
    previous: Vector
    memory: Memory | None
    cg_steps: Array
    status: Array
    ratio: Array


def hessian_free(
    *,
    damping: ArrayLike = 1.0,
    radius: ArrayLike | None = None,
    rtol: ArrayLike = 1e-2,
    max_steps: int = 50,
    warm_start: float = 0.9,
    rank: int | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Truncated Newton as an optax optimiser, with no learning rate to tune.

    Call it like `optax.lbfgs`: `update(grad, state, params, value=, value_fn=)`. It
    uses the Hessian of `value_fn`, unless `update` is given `curvature=`, an operator
    such as `gauss_newton(...)`, which suits neural networks better. `update` also takes
    a preconditioner `M=`. Each update evaluates `value_fn` once to judge the step, and
    rejects one that does not lower it. The batch may change between updates.
    Earlier links of a chain steer the step, and may freeze some parameters.

    The state keeps no gradient, since the next batch may differ. So get `value` and
    `grad` from `jax.value_and_grad`, and not from `optax.value_and_grad_from_state`.

    Args:
        damping: The first multiple of the identity to add to the curvature. It is
            adapted by the Levenberg-Marquardt rule.
        radius: The first radius of a trust region, to use in place of damping.
        rtol: The tolerance of each solve.
        max_steps: The most CG steps in each.
        warm_start: The multiple of the last step from which a damped solve starts.
        rank: The number of directions to recycle between damped solves, if any.
        axis_name: As for `jcg.nonlinear_cg`.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg, optax
        >>> def loss(w):
        ...     return jnp.sum(jnp.cosh(w - jnp.arange(1.0, 4)))
        >>> optimiser, w = jcg.optim.hessian_free(radius=1.0), jnp.zeros(3)
        >>> state = optimiser.init(w)
        >>> for _ in range(8):
        ...     value, grad = jax.value_and_grad(loss)(w)
        ...     updates, state = optimiser.update(
        ...         grad, state, w, value=value, value_fn=loss
        ...     )
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(2))
        [1. 2. 3.]

    Reference:
        Martens, Deep learning via Hessian-free optimization, ICML (2010).
    """
    for number, name in (
        (damping, "damping"),
        (rtol, "rtol"),
        (warm_start, "warm_start"),
    ):
        check_tolerance(number, name)
    if radius is not None:
        check_tolerance(radius, "radius")
        if rank is not None:
            raise ValueError(
                "rank cannot be used with radius: recycling needs damping."
            )
    # Under jit, `optax.inject_hyperparams` traces the rank, which only `init` needs.
    if rank is not None and not is_traced(rank):
        check_size(rank, "rank")

    def first_setting(dtype: Any) -> Array:
        return in_range(jnp.asarray(damping if radius is None else radius, dtype))

    def init(params: Any) -> HessianFreeState:
        space = space_of(params)
        zero = vec.zeros_like(space.pack(params, "params"))
        first = first_setting(space.real_dtype)
        state = HessianFreeState(
            count=jnp.int32(0),
            damping=first if radius is None else None,
            radius=None if radius is None else first,
            previous=zero,
            memory=None if rank is None else Memory.empty(zero, rank),
            cg_steps=jnp.int32(0),
            status=jnp.int32(Status.CONVERGED),
            ratio=jnp.ones_like(first),
        )
        return vary(vec.copied(state), varying_axes(params))

    def solve(
        H: Operator, b: Vector, x0: Vector, M: Operator | None, state: HessianFreeState
    ) -> Solution:
        options: Any = {
            "M": M,
            "rtol": rtol,
            "max_steps": max_steps,
            "axis_name": axis_name,
        }
        if state.radius is not None:
            return trust_region_cg(H, b, state.radius, **options)

        def damped(v: Vector) -> Vector:
            return vec.add(H(v), state.damping, v)

        if state.memory is None:
            return cg(damped, b, x0, **options)
        return recycled_cg(damped, b, state.memory, x0, **options)

    def update(
        updates: Any,
        state: HessianFreeState,
        params: Any = None,
        *,
        value: Array,
        value_fn: Callable[..., Array],
        grad: Any = None,
        curvature: Any = None,
        M: Any = None,
        **extra: Any,
    ) -> tuple[Any, HessianFreeState]:
        space, objective = space_of(params), with_its_arguments(value_fn, extra)
        if curvature is None:
            _refuse_misspelt_curvature(extra.keys() - taken_by(value_fn, extra).keys())
        steering = Steering.of(
            space,
            updates,
            grad,
            objective,
            params,
            state.previous,
            axis_name,
            recomputes=curvature is None,
        )
        x, gradient = space.pack(params, "params"), steering.free(steering.gradient)
        curvature = hessian(objective, params) if curvature is None else curvature
        H, weigh = packed(curvature, "curvature", space), steering.weigh
        b = poison(weigh(vec.scale(-1, gradient)), steering.is_lost)
        x0 = steering.free(vec.scale(warm_start, state.previous))
        # A truncated solve is the intent, and the ratio below judges it.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            M = None if M is None else packed(M, "M", space)
            solution = solve(
                lambda v: steering.free(weigh(H(weigh(v)))), b, x0, M, state
            )

        step = weigh(solution.x)
        model = steering.free(vec.add(gradient, 0.5, call_at_full_precision(H, step)))
        after = objective(space.unpack(vec.add(x, 1, step)))
        before, after = (real_scalar(v, space.real_dtype) for v in (value, after))
        trial = Attempt.of(
            x, step, gradient, model, (before, after), space.eps, axis_name
        )
        first, ratio = first_setting(space.real_dtype), trial.ratio
        step = vec.where(ratio > 0, step, vec.zeros_like(step))
        lost = (solution.status == Status.NONFINITE) | ~jnp.isfinite(before)
        state = HessianFreeState(
            count=optax.safe_increment(state.count),
            damping=None
            if state.damping is None
            else trial.damping(state.damping, first),
            radius=None
            if state.radius is None
            else trial.radius(state.radius, first, solution.status),
            previous=step,
            memory=getattr(solution, "memory", None),
            cg_steps=solution.steps,
            status=solution.status,
            ratio=ratio,
        )
        updates = space.without_passengers().unpack(poison(step, lost))
        return updates, vary(state, varying_axes(params))

    return optax.GradientTransformationExtraArgs(init, update)


def _refuse_misspelt_curvature(unused: set[str]) -> None:
    """Keywords for other links are ignored, but this one would be missed in silence."""
    for name in difflib.get_close_matches("curvature", unused, n=1, cutoff=0.88):
        raise TypeError(
            f"update got the keyword {name!r}, which neither hessian_free nor value_fn "
            "takes. Did you mean curvature?"
        )
