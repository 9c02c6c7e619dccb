"""What works in `jax.scipy.sparse.linalg.cg` works here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax

import jcg
from tests.problems import ONES, RAMP, G, K, assert_close, normal
from tests.solvers import every_solver, every_solver_with, solvers


@pytest.mark.slow
@every_solver_with("residual")
def test_an_operator_that_sums_over_a_named_batch(solve):
    """The batch is large enough for tiles, which would each see only a part of it."""
    rows = normal(300, 20, dtype="f4") / 10

    def total(row, b):
        return solve(lambda v: v + lax.psum(row * (row @ v), "rows"), b).x.sum()

    gradient = jax.vmap(jax.value_and_grad(total, 1), axis_name="rows")
    values, gradients = jax.jit(gradient)(rows, np.tile(RAMP, (300, 1)))
    truth = np.linalg.solve(np.eye(20) + rows.T @ rows, ONES)
    assert_close((values, gradients.mean(0)), (truth @ RAMP, truth), 1e-4)


@every_solver_with("residual")
def test_a_gradient_from_outside_a_named_batch(solve):
    terms = np.stack([k * K for k in (0.1, 0.2, 0.3, 0.4)])

    def one(term):
        return solve(lambda v: lax.psum(term @ v, "terms"), ONES).x

    def total(terms):
        return jax.vmap(one, axis_name="terms")(terms).mean(0).sum()

    def symmetric(gradient):
        return (gradient + gradient.mT) / 2

    for f in (total, jax.jit(total)):
        value, gradient = jax.jit(jax.value_and_grad(f))(terms)
        expected = G.sum(), np.tile(-np.outer(G, G), (4, 1, 1))
        assert_close((value, symmetric(gradient)), expected, 1e-3)


def test_an_objective_that_sums_over_a_named_batch_is_refused():
    def fit(c):
        return jcg.nonlinear_cg(lambda x: lax.psum((x - c) ** 2, "i"), 0.0).x

    with pytest.raises(ValueError, match="only its share"):
        jax.vmap(fit, axis_name="i")(RAMP)


def test_one_system_over_a_named_batch():
    d = np.linspace(1, 9, 600, dtype="f4").reshape(300, 2)
    solve = jax.vmap(
        lambda d: jcg.cg(lambda v: d * v, d**2, axis_name="i"), axis_name="i"
    )
    solution = solve(d)
    assert_close(d * solution.x, d**2, 1e-5)
    assert len(np.unique(solution.steps)) == 1


@pytest.mark.slow
@every_solver
def test_an_operator_that_reads_a_reference(solve):
    reference = jax.new_ref(jnp.asarray(K))

    def total(b):
        return solve(lambda v: reference[...] @ v, b).x.sum()

    gradient = jax.jit(jax.vmap(jax.grad(total)))
    assert_close(gradient(RAMP[None])[0], G, 1e-4)
    reference[...] *= 2
    assert_close(gradient(RAMP[None])[0], G / 2, 1e-4)


@pytest.mark.slow
def test_references_outside_and_inside_jit():
    reference, count = jax.new_ref(jnp.float32(2)), jax.new_ref(jnp.int32(0))
    for value in (2.0, 4.0):
        reference[...] = value
        assert_close(jcg.cg(lambda v: reference[...] * v, ONES).x, 1 / value, 1e-6)

    jitted = jax.jit(lambda v: reference[...] * v)
    gradient = jax.jit(jax.grad(lambda b: jcg.cg(jitted, b).x.sum()))
    assert_close(gradient(ONES), 1 / 4, 1e-6)

    def counting(v):
        count[...] += 1
        return v

    with pytest.raises(TypeError, match="writes"):
        jcg.cg(counting, ONES)


def exported(function, *shapes):
    scope = export.SymbolicScope()
    types = (
        jax.ShapeDtypeStruct(export.symbolic_shape(s, scope=scope), "f4")
        for s in shapes
    )
    return export.export(jax.jit(function))(*types).call


@every_solver
def test_export_with_a_symbolic_batch(solve):
    call = exported(jax.vmap(lambda b: solve(K, b).x), "m, 20")
    assert_close(call(np.stack([ONES, 2 * ONES])), np.stack([G, 2 * G]), 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["cg", "projected", "trust", "nonlinear", "compat"])
def test_export_with_a_symbolic_size(name):
    solve = {
        "cg": lambda A, b: jcg.cg(A, b, M=jcg.precond.jacobi(A)).x,
        "projected": lambda A, b: jcg.projected_cg(A, b, jcg.Projector(lambda v: v)).x,
        "trust": lambda A, b: jcg.trust_region_cg(A, b, 100.0).x,
        "nonlinear": lambda A, b: solvers()["nonlinear_cg"](A, b).x,
        "compat": lambda A, b: jcg.compat.cg(A, {"b": b})[0]["b"],
    }[name]
    call = exported(jax.grad(lambda A, b: solve(A, b).sum(), 1), "n, n", "n")
    assert_close(call(K, RAMP), G, 1e-4)
