"""Multigrid from a function: its answers beside direct ones, and its steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jcg
from jcg.precond import stencil_multigrid
from tests.grids import WALLS, Diffusion, inclusion, laplacian, source
from tests.precond.dense import assert_definite
from tests.problems import assert_close, may_fail

SHAPE, SMALL = (45, 38), (13, 10)


@functools.partial(jax.jit, static_argnames=("rtol", "spacing"))
def solve(A, b, rtol=1e-8, spacing=None):
    M = stencil_multigrid(A, like=b, spacing=spacing)
    return jcg.cg(A, b, M=M, rtol=rtol, max_steps=200)


def dense(A, like):
    flat, unravel = ravel_pytree(like)
    column = jax.vmap(lambda v: ravel_pytree(A(unravel(v)))[0], 1, 1)
    return np.asarray(jax.jit(column)(np.eye(len(flat), dtype=flat.dtype)))


def assert_solves(A, b, most, solver=jcg.cg, **options):
    def run(b):
        return solver(A, b, M=stencil_multigrid(A, like=b, **options), rtol=1e-9)

    solution = jax.jit(run)(b)
    exact = np.linalg.solve(dense(A, b), ravel_pytree(b)[0])
    assert_close(ravel_pytree(solution.x)[0], exact, 1e-6)
    assert solution.converged and solution.steps <= most


@pytest.mark.parametrize("contrast", [1, 1e-4, 1e4])
@pytest.mark.parametrize("walls", [*WALLS, ("periodic", "free"), ("free", "fixed")])
def test_walls_and_jumps(x64, walls, contrast):
    A, b = Diffusion.of(inclusion(SHAPE, contrast), walls), source(SHAPE)
    solution = solve(A, b)
    assert_close(solution.x, A.solved(b), 1e-6)
    assert solution.converged and solution.steps <= 20


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("diagonal", [0, 1])
def test_masked_cells(x64, walls, diagonal):
    """A masked cell has an empty row, or that of the identity."""
    k = inclusion(SHAPE, 0)
    A = Diffusion.of(k, walls)
    A = A._replace(leak=A.leak + diagonal * (1 - k))
    b = A(source(SHAPE))
    solution = solve(A, b)
    assert_close(A.matrix() @ solution.x.ravel(), b.ravel(), 1e-7)
    assert solution.converged and solution.steps <= 16


def test_regions_that_are_cut_off_from_each_other(x64):
    k = np.ones(SHAPE)
    k[20], k[:, 11] = 0, 0
    A = Diffusion.of(k, "free")
    solution = solve(A, A(source(SHAPE)))
    assert solution.converged and solution.steps <= 16


@pytest.mark.parametrize(
    "spacing", [None, pytest.param((1, 10), marks=pytest.mark.slow)]
)
def test_stretched_cells(x64, spacing):
    A, b = Diffusion.of(inclusion(SHAPE, 100), "fixed"), source(SHAPE)
    A.links[0] *= 100
    solution = solve(A, b, spacing=spacing)
    assert_close(solution.x, A.solved(b), 1e-6)
    assert solution.steps <= 25


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(301,), (9, 14, 11), (200, 4), (2, 3), (1, 50, 1)])
def test_shapes(x64, shape):
    for walls in WALLS:
        A, b = Diffusion.of(inclusion(shape, 1e3), walls), source(shape)
        solution = solve(A, b)
        x = solution.x - (walls != "fixed") * solution.x.mean()
        assert_close(x, A.solved(b), 1e-6)
        assert solution.converged and solution.steps <= 25


@pytest.mark.slow
@pytest.mark.optimised
def test_steps_hardly_grow(x64):
    for walls in WALLS:
        small, large = (
            solve(Diffusion.of(inclusion(shape, 1e3), walls), source(shape)).steps
            for shape in (SHAPE, (512, 512))
        )
        assert large <= min(1.5 * small, 20)


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_with_no_tolerance():
    """The mean of b is a rounding error, as that of a divergence would be."""
    shape = 256, 200
    i, j = np.indices(shape)
    b = (source(shape) + 1e-6).astype("f4")
    for k in inclusion(shape, 1e4), 1e3 ** ((i // 37 + j // 29) % 2):
        for walls in WALLS:
            A = Diffusion.of(k.astype("f4"), walls)
            solution = solve(A, b, rtol=None)
            exact = A.solved(b - (walls != "fixed") * b.astype("f8").mean())
            assert_close(solution.x, exact, 1e-4)
            assert solution.converged and solution.steps <= 40


def test_cycle_is_symmetric_and_definite(x64):
    make = jax.jit(lambda A: stencil_multigrid(A, like=A.leak))
    apply = jax.jit(jax.vmap(lambda M, r: M(r), (None, 0)))
    rough = np.exp(2 * source(SMALL))
    for k in rough, rough * inclusion(SMALL, 0):
        for walls in WALLS:
            units = np.eye(k.size).reshape(-1, *SMALL)
            M = apply(make(Diffusion.of(k, walls)), units)
            assert_definite(np.reshape(M, (k.size, k.size)))


def nine_point(u):
    v = jnp.pad(u, 1)
    return laplacian(u) + u - (v[2:, 2:] + v[:-2, :-2]) / 2


def fourth_order(u):
    v = jnp.pad(u, 2)
    far = 4 * u - v[4:, 2:-2] - v[:-4, 2:-2] - v[2:-2, 4:] - v[2:-2, :-4]
    return 4 / 3 * laplacian(u) - far / 12


def staggered_elasticity(w):
    u, v = w
    div = jnp.diff(u, axis=0, prepend=0, append=0) + jnp.diff(v, prepend=0, append=0)
    return laplacian(u) - jnp.diff(div, axis=0), laplacian(v) - jnp.diff(div)


def coupled(u):
    return jax.vmap(laplacian, 2, 2)(u) + 50 * (u - u[..., ::-1])


def upwind(u):
    return laplacian(u) + jnp.diff(u, axis=0, prepend=0)


def rows_of_the_identity(u):
    """Boundary values as unknowns, with the Laplacian's own sign and scale inside."""
    return u.at[1:-1, 1:-1].set(-400 * laplacian(u)[1:-1, 1:-1])


def free_walls_as_rows(u):
    """In other units than the rest. The last column is fixed."""
    out = u.at[1:-1, 1:-1].set(1e4 * laplacian(u)[1:-1, 1:-1])
    out = out.at[0, 1:-1].add(-u[1, 1:-1]).at[-1, 1:-1].add(-u[-2, 1:-1])
    return out.at[1:-1, 0].add(-u[1:-1, 1])


def scaled_rows(u):
    return inclusion(u.shape, 1e3) * laplacian(u)


B = source((25, 20))
STENCILS = {
    "staggered": (staggered_elasticity, (B[1:], B[:, 1:]), 25, jcg.cg, 1),
    "diagonal neighbours": (nine_point, B, 15, jcg.cg, 1),
    "fourth order": (fourth_order, B, 15, jcg.cg, 2),
    "two unknowns": (coupled, source((21, 20, 2)), 15, jcg.cg, 1),
    "complex": (laplacian, B + 1j * B[::-1], 15, jcg.cg, 1),
    "negative": (lambda u: -laplacian(u), B, 15, jcg.minres, 1),
    "upwind": (upwind, B, 20, jcg.gmres, 1),
    "free walls as rows": (free_walls_as_rows, B, 25, jcg.gmres, 1),
    "scaled rows": (scaled_rows, B, 20, jcg.gmres, 1),
    "identity rows": (rows_of_the_identity, B, 20, jcg.gmres, 1),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", STENCILS)
def test_stencils(x64, name):
    A, b, most, solver, reach = STENCILS[name]
    assert_solves(A, b, most, solver, reach=reach)


@pytest.mark.slow
def test_negative_and_singular_through_compat():
    A, b = Diffusion.of(inclusion(SHAPE, 1e-3).astype("f4"), "free"), source(SHAPE)

    def poisson(u):
        return -A(u)

    M = stencil_multigrid(poisson, like=b)
    x, _ = jcg.compat.cg(poisson, b.astype("f4"), M=M, maxiter=15)
    assert_close(x, -A.solved(b), 1e-4)


@pytest.mark.slow
def test_gradients_of_a_batch(x64):
    A, b = Diffusion.of(inclusion(SMALL, 100), "fixed"), source(SMALL)
    shifts = np.array([0, 0.1, 10])

    def energy(shift):
        return jnp.vdot(b, solve(A._replace(leak=A.leak + shift), b).x)

    exact = [-np.sum(A._replace(leak=A.leak + s).solved(b) ** 2) for s in shifts]
    assert_close(jax.jit(jax.vmap(jax.grad(energy)))(shifts), np.array(exact), 1e-6)


@pytest.mark.slow
def test_as_the_preconditioner_of_a_root(x64):
    """The adjoint of a convective problem needs the adjoint of the cycle."""
    M = stencil_multigrid(upwind, like=B)

    def total(b):
        u = jcg.root(lambda u: upwind(u) + u**3 / 10 - b, 0 * b, M=M).x
        return u.sum(), u

    gradient, u = jax.jit(jax.grad(total, has_aux=True))(B)
    assert_close(upwind(u) + u**3 / 10, B, 1e-8)
    J = dense(upwind, B) + np.diag(0.3 * u.ravel() ** 2)
    assert_close(gradient.ravel(), np.linalg.solve(J.T, np.ones(B.size)), 1e-6)
    (transposed,) = jax.linear_transpose(lambda r: M(r), B)(u)
    assert np.vdot(transposed, B) == pytest.approx(np.vdot(u, M(B)), rel=1e-10)


@may_fail
def test_too_short_a_reach_is_named():
    b = source((40,)).astype("f4")

    def A(u):
        return 4.01 * u - sum(jnp.roll(u, by) for by in (-3, -1, 1, 3))

    with pytest.warns(UserWarning, match="reach"):
        M = stencil_multigrid(A, like=b)
    failed = jcg.cg(A, b, M=M, max_steps=2)
    assert not failed.converged and "reach" in failed.message


def test_bad_arguments():
    with pytest.raises(ValueError, match="reach"):
        stencil_multigrid(laplacian, like=B, reach=0)
    with pytest.raises(ValueError, match="spacing"):
        stencil_multigrid(laplacian, like=B, spacing=(1, 2, 3))
    with pytest.raises(TypeError, match="not a shape"):
        stencil_multigrid(laplacian, like=B.shape)
    with pytest.raises(ValueError, match="one grid"):
        stencil_multigrid(lambda u: u, like=(B, B[0]))
    with pytest.raises(ValueError, match="made for arrays of shapes"):
        jax.eval_shape(lambda b: stencil_multigrid(laplacian, like=b)(b.T), B)
