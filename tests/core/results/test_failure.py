"""The failure policy, and errors for misuse."""

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import jcg
from jcg import Status
from tests.problems import ONES, RAMP, ROOT, K
from tests.solvers import SOLVERS, every_solver, every_solver_with


@every_solver
def test_warns_only_outside_transformations(solve):
    with pytest.warns(jcg.ConvergenceWarning, match="MAX_STEPS after 2") as caught:
        solve(K, RAMP, max_steps=2)
    assert caught[0].filename.startswith(str(ROOT / "tests"))
    assert jax.jit(lambda: solve(K, RAMP, max_steps=2))().status == Status.MAX_STEPS


@every_solver_with("b alone")
def test_nan_policy(solve):
    solutions = jax.vmap(lambda b: solve(K, b, max_steps=2, on_failure="nan"))
    x = solutions(np.stack([RAMP, 0 * RAMP])).x
    assert np.isnan(x[0]).all() and not x[1].any()


@every_solver
def test_raise_policy(solve):
    def run(b):
        return solve(K, b, max_steps=2, on_failure="raise").x

    for f in (run, jax.jit(run)):
        with pytest.raises(RuntimeError, match="MAX_STEPS"):
            jax.block_until_ready(f(RAMP))


@pytest.mark.slow
@pytest.mark.parametrize(("primal", "derivative"), [(100, 1), (1, 100)])
def test_policy_holds_for_derivatives(primal, derivative):
    def gradient(on_failure):
        implicit = jcg.Implicit(max_steps=derivative)
        options = {
            "max_steps": primal,
            "derivative": implicit,
            "on_failure": on_failure,
        }
        return jax.jit(jax.grad(lambda b: jcg.cg(K, b, **options).x.sum()))(RAMP)

    # Under "status", only the derivative of a solve that converged is checked.
    assert np.isnan(gradient("status")).all() == (primal == 100)
    assert np.isnan(gradient("nan")).all()
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        jax.block_until_ready(gradient("raise"))


@pytest.mark.slow
@every_solver
def test_a_fixed_budget_is_no_failure(solve):
    def run(b, on_failure):
        return solve(K, b, rtol=0, atol=0, max_steps=3, on_failure=on_failure)

    solution = run(RAMP, "status")
    assert solution.steps == 3 and solution.status == Status.MAX_STEPS
    assert np.isfinite(jax.grad(lambda b: run(b, "nan").x.sum())(RAMP)).all()


MISUSE = [
    ({"A": K[:5]}, ValueError, r"A must be a square matrix; got shape \(5, 20\)"),
    ({"A": K[:5, :5]}, ValueError, "A is 5×5"),
    ({"A": K.tolist()}, TypeError, "A must be a function"),
    ({"A": lambda v: v[:3]}, ValueError, r"result of A must have the same shape"),
    ({"A": lambda v: (v, v)}, ValueError, "result of A must have the same shape"),
    ({"A": aslinearoperator(K)}, TypeError, "SciPy LinearOperator"),
    ({"A": lambda v: np.dot(K, v)}, TypeError, "written with jax.numpy"),
    ({"M": ONES}, ValueError, "For a diagonal"),
    ({"M": np.eye(3)}, ValueError, "M is 3×3"),
    ({"b": None}, TypeError, "b must be an array"),
    ({"x0": ONES[:3]}, ValueError, r"x0 must have the same shape as b, \(20,\); got"),
    ({"b": {"u": ONES}, "x0": {"v": ONES}}, ValueError, "x0 must have the same tree"),
    ({"b": {"u": ONES}, "x0": {"u": K}}, ValueError, r"same shape as b\['u'\]"),
    ({"rtol": -1e-3}, ValueError, "rtol must be zero or positive"),
    ({"atol": float("nan")}, ValueError, "atol must be zero or positive"),
    ({"rtol": ONES}, TypeError, "rtol must be a real scalar"),
    ({"max_steps": -1}, ValueError, "max_steps must be zero or positive"),
    ({"max_steps": 2.5}, TypeError, "max_steps must be an integer"),
    ({"on_failure": "ignore"}, ValueError, "on_failure must be one of"),
    ({"derivative": jcg.Unrolled}, TypeError, "derivative must be"),
    ({"history": True, "max_steps": 10**9}, ValueError, "too much memory"),
    ({"tol": 1e-3}, TypeError, "unexpected keyword argument 'tol'"),
]


@pytest.mark.parametrize("name", SOLVERS)
def test_misuse_raises_while_tracing(name):
    solve, lacks = SOLVERS[name]
    absent = lacks | ({"A", "b", "x0"} if "residual" in lacks else set())
    for arguments, error, message in MISUSE:
        if absent.isdisjoint(arguments):
            with pytest.raises(error, match=message):
                jax.eval_shape(lambda a=arguments: solve(**{"A": K, "b": ONES, **a}))


def test_other_misuse():
    with pytest.raises(ValueError, match="too much memory"):
        jcg.cg(K, ONES, derivative=jcg.Unrolled(), max_steps=10**9)
    with pytest.raises(ValueError, match="variant must be one of"):
        jcg.cg(K, ONES, variant="fast")
    with pytest.raises(ValueError, match=r"Implicit\.rtol"):
        jcg.Implicit(rtol=-1)
    with pytest.raises(TypeError, match="max_steps must be a Python integer"):
        jax.jit(lambda k: jcg.cg(K, ONES, max_steps=k, history=True))(3)


@pytest.mark.slow
def test_solution_reads_well():
    assert "status=CONVERGED, steps=" in repr(jcg.cg(K, ONES))
    batch = jax.vmap(lambda b: jcg.cg(K, b))(np.stack([ONES, ONES, np.nan * ONES]))
    assert "x=f32[3,20], status={CONVERGED: 2, NONFINITE: 1}" in repr(batch)
    assert Status.NONFINITE.message in batch.message
    assert "status=" in repr(jax.eval_shape(jcg.cg, K, ONES))
    assert Status(batch.status[2]) is Status.NONFINITE
    assert f"{Status(batch.status[2])} {Status.NONFINITE:d}" == "NONFINITE 5"
    assert len({status.message for status in Status}) == len(Status)
