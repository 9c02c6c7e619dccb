"""The table of solvers that the tests of shared behaviour run over.

Each entry solves A x = b and is called like `jcg.cg`.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jcg
from tests.problems import normal
from tests.toy import toy


def projected(A, b, x0=None, **options):
    return jcg.projected_cg(A, b, jcg.Projector(lambda v: v), x0, **options)


def boxed(A, b, x0=None, **options):
    """Within bounds that are too far off to be met."""
    return jcg.projected_cg(A, b, _far_box(b), x0, **options)


def _far_box(b):
    if any(map(jnp.iscomplexobj, jax.tree.leaves(eqx.filter(b, eqx.is_array)))):
        pytest.skip("A Box refuses complex unknowns.")
    return jcg.Box(-1e37, np.inf)


def restarted(A, b, x0=None, **options):
    return jcg.restarted_cg(A, b, x0, period=4, rank=20, **options)


def recycled(A, b, x0=None, **options):
    """With a memory that is full, and of no use, unless it would span nearly all."""
    memory = jcg.Memory.empty(np.zeros(1) if b is None else b, 2)
    junk = jax.tree.map(
        lambda x: x + (x[0].size > 3) * normal(*x.shape).astype(x.dtype), memory
    )
    return jcg.recycled_cg(A, b, junk, x0, **options)


def trust_region(A, b, **options):
    return jcg.trust_region_cg(A, b, np.inf, **options)


def directions(A, b, x0=None, **options):
    """Along the axes, or along b alone if there would be too many."""
    arrays = eqx.filter(b, eqx.is_array)
    n = sum(leaf.size for leaf in jax.tree.leaves(arrays)) or 1
    columns = jax.tree.map(lambda x: x[..., None], arrays)
    if n < 100:
        columns = np.eye(n, dtype="f4")
    return jcg.conjugate_directions(A, b, columns, x0, **options)


def _taken(solution, take):
    return jax.tree.map(lambda x: take(x) if eqx.is_array(x) else x, solution)


def block(A, b, x0=None, **options):
    """Beside a multiple of b, so that the block fails only where b alone would."""

    def columns(v):
        return _taken(v, lambda x: jnp.stack([x, -x / 2], -1))

    solution = jcg.block_cg(A, columns(b), columns(x0), **options)
    return _taken(solution, lambda x: x[..., 0])


def shifted(A, b, **options):
    solution = jcg.shifted_cg(A, b, np.float32([0.5, 0]), **options)
    return _taken(solution, lambda x: x[1])


def two_roots(A, b, **options):
    half = jcg.sqrt_product(A, b, inverse=True, **options)
    solution = jcg.sqrt_product(A, half.x, inverse=True, **options)
    first = jnp.where(half.converged, solution.status, half.status)
    return eqx.tree_at(lambda s: s.status, solution, first)


def with_logdet(A, b, **options):
    return jcg.logdet(A, b, key=jax.random.key(0), probes=2, **options)


def nonlinear(A, b, x0=None, **options):
    def energy(x):
        Ax = A(x) if callable(A) else jnp.matmul(A, x, precision="highest")
        x, Ax, load = eqx.filter((x, Ax, b), eqx.is_inexact_array)
        return jnp.real(optax.tree.vdot(x, Ax) / 2 - optax.tree.vdot(x, load))

    return jcg.nonlinear_cg(energy, _or_zeros(x0, b), **options)


def nonlinear_boxed(A, b, x0=None, **options):
    return nonlinear(A, b, x0, constraint=_far_box(b), **options)


def _residual(A, b):
    def residual(x):
        Ax = A(x) if callable(A) else jnp.matmul(A, x, precision="highest")
        Ax, load = eqx.filter((Ax, b), eqx.is_inexact_array)
        return eqx.combine(optax.tree.sub(load, Ax), x)

    return residual


def by_root(A, b, x0=None, **options):
    return jcg.root(_residual(A, b), _or_zeros(x0, b), **options)


def by_fixed_point(A, b, x0=None, **options):
    def richardson(x):
        step = eqx.filter(_residual(A, b)(x), eqx.is_inexact_array)
        return eqx.apply_updates(x, step)

    return jcg.fixed_point(richardson, _or_zeros(x0, b), **options)


def _or_zeros(x0, b):
    if x0 is not None:
        return x0
    return jax.tree.map(lambda x: jnp.zeros_like(x) if eqx.is_array(x) else x, b)


# Each solver, with what it lacks. "residual" stands for the linear stopping rule and
# statuses, and for operators as arguments. "Krylov" is for steps along residuals.
# "b alone" is for a status that depends on the solve for b, and on no other.
# "definite" is for a solver that must stop at negative curvature, and "symmetric" for
# one that must fail unless A is symmetric and M is definite.
SOLVERS = {
    "cg": (jcg.cg, set()),
    "single_reduction": (functools.partial(jcg.cg, variant="single_reduction"), set()),
    "flexible": (functools.partial(jcg.cg, variant="flexible"), set()),
    "steepest_descent": (jcg.steepest_descent, set()),
    "projected_cg": (projected, set()),
    "projected_cg in a box": (boxed, {"Unrolled"}),
    "restarted_cg": (restarted, set()),
    "recycled_cg": (recycled, {"Unrolled"}),
    "trust_region_cg": (trust_region, {"x0"}),
    "conjugate_directions": (directions, {"M", "Krylov"}),
    "block_cg": (block, {"b", "rtol", "Unrolled"}),
    "shifted_cg": (shifted, {"x0"}),
    "sqrt_product": (two_roots, {"x0", "M", "Krylov", "residual", "b alone"}),
    "logdet": (with_logdet, {"x0", "M", "Krylov", "residual", "b alone", "Unrolled"}),
    "minres": (jcg.minres, {"definite"}),
    "gmres": (jcg.gmres, {"definite", "symmetric"}),
    "bicgstab": (jcg.bicgstab, {"definite", "symmetric"}),
    "least_squares": (jcg.least_squares, {"residual"}),
    "toy": (toy, set()),
    "nonlinear_cg": (nonlinear, {"Unrolled", "residual"}),
    "nonlinear_cg in a box": (nonlinear_boxed, {"Unrolled", "residual"}),
    "root": (by_root, {"Unrolled", "residual", "definite", "symmetric"}),
    "fixed_point": (
        by_fixed_point,
        {"Unrolled", "residual", "definite", "symmetric", "M", "Krylov"},
    ),
}


def solvers(*needs):
    """The solvers that have all of `needs`, by name."""
    return {name: f for name, (f, lacks) in SOLVERS.items() if lacks.isdisjoint(needs)}


def every_solver_with(*needs):
    chosen = solvers(*needs)
    cases = [pytest.param(f, id=k, marks=pytest.mark.sweep) for k, f in chosen.items()]
    return pytest.mark.parametrize("solve", cases)


every_solver = every_solver_with()
