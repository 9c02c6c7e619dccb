"""A short look for negative curvature, at a point where the gradient has vanished.

From a symmetric start, such as equal weights, every step keeps the symmetry, and so the
descent can end at a saddle. Only a direction that owes nothing to g can show that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.region import Region
from jcg._core import recurrence
from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import Control, Operators
from jcg._core.results.status import Status
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._nonlinear.componentwise import HORIZON
from jcg._nonlinear.model import PROBES, Model, random_like

MOST_STEPS = 8


class Escape(NamedTuple):
    """A step, and the `fall` in f that the model gives it: zero if none was found."""

    step: Vector
    fall: Array
    products: Array


def escape(model: Model, budget: Array, region: Region | None) -> Escape:
    """Run CG on a random vector, for at most `budget` steps."""
    norm, x, axis = model.norm, model.here.x, model.norm.axis
    project = model.project or (lambda v: v)
    # H is scaled to a diagonal of about 1, so that small terms are seen too.
    pairs = zip(model.row_sums, model.sizes, strict=True)
    diagonal = [jnp.where(w > 0, w / model.stiffness / s, 1) for w, s in pairs]

    def precondition(v: Vector) -> Vector:
        return project([p / w for p, w in zip(v, diagonal, strict=True)])

    def goes_on(carry: tuple[recurrence.State, Control, Array]) -> Array:
        cg, control, _ = carry
        return control.is_running & (control.steps < budget) & (cg.rr > norm.eps * rr)

    def advance(carry: tuple[recurrence.State, Control, Array]) -> tuple:
        operators = Operators(model.product, precondition, axis, model.project)
        cg, move = recurrence.step(operators, *carry[:2])
        return cg, carry[1].after(move), move.line.curvature

    r = project(random_like(x, list(map(jnp.sqrt, diagonal)), PROBES))
    rr = vec.dot(r, r, axis)
    start = recurrence.start(r, rr), Control.new(), jnp.zeros_like(rr)
    cg, control, curvature = nested_loop(goes_on, advance, start)

    scale = vec.dot(cg.d, vec.multiply(diagonal, cg.d), axis)
    found = control.status == Status.NEGATIVE_CURVATURE
    found &= curvature < -(norm.eps**0.5) * scale
    is_uphill = vec.dot(cg.d, model.here.gradient, axis) > 0
    if region is not None:  # From a bound, only one of the two ways may be open.
        cone = region.limits.cone(x)
        ahead, behind = (vec.norm(cone.clip(vec.scale(a, cg.d)), axis) for a in (1, -1))
        is_uphill = jnp.where(ahead == behind, is_uphill, ahead < behind)
    t = vec.either(is_uphill, -HORIZON, HORIZON) / norm.coarse(cg.d)
    fall = jnp.where(found, -(t * curvature) * (t * model.stiffness) / 2, 0)
    return Escape(vec.scale(t, cg.d), fall, control.steps + ~control.is_running)
