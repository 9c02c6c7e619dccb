"""The quadratic model of the objective at one point, and its level of rounding."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.tracing.staging import Staged
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Operator, Vector
from jcg._nonlinear.componentwise import ComponentwiseNorm
from jcg._nonlinear.descent import Evaluation
from jcg._nonlinear.linearise import NO_DERIVATIVE, hessian_at
from jcg._nonlinear.problem import Minimisation

# The random vectors that measure H. With only one, some entries cancel by chance.
PROBES = 2
# The most by which their energies differ by chance.
_IMBALANCE = 16


class Model(NamedTuple):
    """The Hessian H at a point, which is `stiffness` times `product`.

    Attributes:
        project: The projection along the constraint, if there is one.
        sizes: Those of the unknowns, with a floor for any that is near zero.
        row_sums: About |H| times the sizes. Rounding x changes g by eps times this.
        energy: About |x|'|H||x|. Rounding changes f by up to eps times this.
        cost: The evaluations of the objective that a product takes.
    """

    evaluate: Callable[[Vector], Evaluation]
    here: Evaluation
    norm: ComponentwiseNorm
    product: Operator
    stiffness: Array
    project: Operator | None
    sizes: Vector
    row_sums: Vector
    energy: Array
    cost: int

    @classmethod
    def at(cls, problem: Minimisation, here: Evaluation) -> "Model":
        norm = ComponentwiseNorm.at(here.x, problem.settings.eps, problem.axis)
        # Zero has no size, but if it is stationary it may be a saddle to be left.
        is_idle = (norm.reach == 0) & (vec.max_abs(here.gradient, problem.axis) == 0)
        norm = norm._replace(reach=jnp.where(is_idle, 1, norm.reach))
        axis, (H, cost) = problem.axis, _hessian(problem, norm)
        project: Operator | None
        project = None if problem.affine is None else problem.affine.project
        if problem.region is not None:
            project = problem.region.along(here.pull.free)
        sizes, row_sums, energy = _row_sums(H, project, norm)
        largest = vec.max_abs(row_sums, axis) / vec.max_abs(sizes, axis)
        stiffness = vec.power_of_two(jnp.where(largest > 0, largest, 1))

        def product(v: Vector) -> Vector:
            # Where H is infinite, as for |x|^1.5 at 0, a product with 0 is still 0.
            pairs = zip(v, vec.divide(H(v), stiffness), strict=True)
            return [jnp.where((p == 0) & jnp.isnan(q), 0, q) for p, q in pairs]

        return cls(
            problem.evaluate,
            here,
            norm,
            product,
            stiffness,
            project,
            sizes,
            row_sums,
            energy,
            cost,
        )

    def scale_of(self, d: Vector) -> Array:
        """What d'`product`(d) would be if no terms cancelled, or somewhat less."""
        pairs = zip(self.row_sums, self.norm.sizes(self.norm.reach), strict=True)
        diagonal = [w / self.stiffness / size for w, size in pairs]
        return vec.dot(d, vec.multiply(diagonal, d), self.norm.axis)


def _hessian(problem: Minimisation, norm: ComponentwiseNorm) -> tuple[Operator, int]:
    """The Hessian, by differences if JAX cannot give it, and the cost of a product."""
    with contextlib.suppress(*NO_DERIVATIVE):
        H = hessian_at(problem.gradient, norm.x)
        # A gradient that is supplied through `stop_gradient` seems to have no Hessian.
        if not (H.program.is_reverse_only or H.is_constant):
            return functools.partial(_call, H), 0
    here, region = problem.gradient(norm.x), problem.region

    def difference(v: Vector) -> Vector:
        length = norm.coarse(v) / norm.eps**0.5
        length = jnp.where((length > 0) & jnp.isfinite(length), length, 1)
        ahead, start = vec.add(norm.x, 1 / length, v), here
        if region is not None:  # Both ends are shifted, to lie within the bounds.
            ahead = region.limits.clip(ahead)
            start = problem.gradient(region.limits.clip(vec.add(ahead, -1 / length, v)))
        return vec.scale(length, vec.subtract(problem.gradient(ahead), start))

    return difference, 1 if region is None else 2


# Jitted so that the loops that use H share one trace of it.
_call = jax.jit(Staged.__call__)


def _row_sums(
    H: Operator, project: Operator | None, norm: ComponentwiseNorm
) -> tuple[Vector, Vector, Array]:
    """The sizes, |H| sizes and |x|'|H||x|, as products with random signs show them."""

    def magnitude(v: Vector) -> Vector:
        Hv = [jnp.where(jnp.isfinite(part), part, 0) for part in H(v)]
        pairs = zip(Hv, Hv if project is None else project(Hv), strict=True)
        return [jnp.maximum(jnp.abs(p), jnp.abs(q)) for p, q in pairs]

    sizes = [list(map(jnp.abs, norm.x)), norm.sizes(norm.floor)]
    probes = [random_like(norm.x, sizes[seed], seed) for seed in range(PROBES)]
    found = lax.map(magnitude, jax.tree.map(lambda *v: jnp.stack(v), *probes))
    plain, floored = ([part[k] for part in found] for k in range(PROBES))
    energy, whole = vec.dots([(plain, sizes[0]), (floored, sizes[1])], norm.axis)
    # For an unknown that is tiny by nature the floor is huge, and would drown the rest.
    share = jnp.sqrt(_IMBALANCE * energy) / jnp.sqrt(whole)
    share = jnp.where(share > 0, jnp.minimum(share, 1), 1)
    row_sums = [jnp.maximum(p, share * q) for p, q in zip(plain, floored, strict=True)]
    return norm.sizes(share * norm.floor), row_sums, energy


def random_like(x: Vector, sizes: Vector, seed: Array | int) -> Vector:
    """An irregular vector with the dtypes of x, and entries of about these sizes."""
    typed = [size.astype(part.dtype) for size, part in zip(sizes, x, strict=True)]
    return vec.scrambled(typed, seed)
