"""The Newton step within bounds, on a face that the step itself confirms.

Across a stiff valley, the gradient at a bound can owe its sign to the rounding of x. So
an unknown is let go if the gradient at the *end* of the step pulls it off its bound,
and is held if the step would push it through.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Mask, differ
from jcg._constraints.region import Region
from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec
from jcg._nonlinear.model import Model
from jcg._nonlinear.newton import Newton

_MAX_FACES = 4


def newton_on_face(
    region: Region, model: Model, solve: Callable[[Model, Array], Newton]
) -> Newton:
    """`solve(model, products)` finds the step, given the products spent so far."""
    here, axis = model.here, model.norm.axis
    cone, whole = region.limits.cone(here.x), here.pull.whole

    def attempt(carry: tuple[Newton, Mask, Mask, Array]) -> tuple:
        old, free, held, left = carry
        along = region.along(free)
        gradient = vec.scale(-1, along(whole))
        on_face = model._replace(here=here._replace(gradient=gradient), project=along)
        newton = solve(on_face, old.products)
        step = newton.step
        blocked = list(map(lambda p, a, b: (p < a) | (p > b), step, *cone))
        held = list(map(jnp.logical_or, held, blocked))
        later = vec.add(whole, -model.stiffness, model.product(step))
        pulled = region.pull(here.x, later).v
        following = [
            ~h & (f | (newton.is_complete & (p != 0)))
            for f, h, p in zip(free, held, pulled, strict=True)
        ]
        newton = newton._replace(
            products=old.products + newton.products + 1,
            evaluations=old.evaluations + newton.evaluations,
        )
        return newton, following, held, (left - 1) * differ(following, free, axis)

    zero, no = jnp.int32(0), jnp.bool_(False)
    none = Newton(here.x, jnp.zeros_like(model.energy), no, zero, zero)
    nothing = [jnp.zeros_like(part) for part in here.pull.free]
    start = none, here.pull.free, nothing, jnp.int32(_MAX_FACES)
    return nested_loop(lambda carry: carry[3] > 0, attempt, start)[0]
