"""When a call compiles, and what it may share with an earlier one."""

import functools
import gc

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jcg
from tests.problems import ONES, RAMP, G, K, assert_close
from tests.solvers import every_solver


def test_traced_tolerances():
    steps = jax.vmap(lambda t: jcg.cg(K, RAMP, rtol=t, atol=t).steps)
    assert (np.diff(steps(np.array([1e-1, 1e-3, 1e-5]))) > 0).all()


@every_solver
def test_eager_calls_compile_once(solve, compilations):
    def call(k):
        A = k * K
        solution = solve(lambda v: A @ v * jax.nn.relu(1.0), ONES, rtol=1e-5 * k)
        assert_close(solution.x, G / k, 1e-3)

    call(1)
    compilations.clear()
    for k in range(1, 5):
        call(k)
    assert not compilations


def test_a_changed_closure_is_never_stale():
    factor = 2.0

    def A(v):
        return factor * v

    assert_close(jcg.cg(A, ONES).x, 0.5, 1e-6)
    factor = 4.0
    assert_close(jcg.cg(A, ONES).x, 0.25, 1e-6)


@pytest.mark.slow
def test_no_tracer_is_kept():
    with jax.checking_leaks():
        x = jax.jit(lambda A: jcg.cg(lambda v: A @ v, ONES, rtol=1e-6).x)(K)
    assert_close(x, G, 1e-5)


@pytest.mark.slow
@every_solver
def test_strict_promotion(solve):
    gradient = jax.vmap(jax.grad(lambda b: solve(K, b).x.sum()))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(gradient, np.ones((30, 20), "f4")).dtype == "f4"


def test_strict_promotion_still_binds_the_users_operator():
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="dtypes"):
        jcg.cg(lambda v: jnp.arange(1, 21) * v, ONES)


def test_debug_nans_is_not_set_off():
    with jax.debug_nans(True):
        assert jcg.trust_region_cg(K, ONES, 100.0, on_failure="nan").converged


def operator_with(number, p=1.0):
    return lambda v: K @ v + number * jax.nn.relu(p) * v


def shifted_hessian(number):
    return jcg.optim.hessian(lambda w: w @ K @ w / 2, ONES, shift=number)


def shifted_gauss_newton(number):
    return jcg.optim.gauss_newton(
        lambda w: w, lambda y: y @ K @ y / 2, ONES, shift=number
    )


def preconditioned(make, number):
    return jcg.cg(operator_with(number), ONES, M=make(K, 3, shift=number)).x


SWEEPS = {
    "in A": lambda t: jcg.cg(operator_with(t), ONES).x,
    "in a dense call": lambda t: jcg.cg(K + t * np.eye(20), ONES, rtol=1e-5 * t).x,
    "hessian": lambda t: jcg.cg(shifted_hessian(t), ONES).x,
    "gauss_newton": lambda t: jcg.cg(shifted_gauss_newton(t), ONES).x,
    "pivoted_cholesky": functools.partial(preconditioned, jcg.precond.pivoted_cholesky),
    "nystrom": functools.partial(
        preconditioned, functools.partial(jcg.precond.nystrom, key=jax.random.key(0))
    ),
    "objective": lambda t: (
        jcg.nonlinear_cg(lambda x: x @ (K @ x + t * x) / 2 - x.sum(), RAMP).x
    ),
    "gradient": lambda t: jax.grad(lambda b: jcg.cg(operator_with(t), b).x.sum())(RAMP),
    "gradient in a trust region": lambda t: jax.grad(
        lambda b: jcg.trust_region_cg(operator_with(t), b, 100 * t).x.sum()
    )(RAMP),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_over_a_python_float_compiles_once(name, compilations):
    for t in (1.0, 0.5, 2.0, 3.25):
        x = np.asarray(SWEEPS[name](t))
        assert_close(x, np.linalg.solve(K + t * np.eye(20), ONES), 1e-4)
        assert t == 1 or not compilations
        compilations.clear()


@pytest.mark.slow
def test_repeated_gradients_keep_no_memory():
    def objects_after(sweep):
        for t in sweep:
            jax.grad(lambda p, t=t: jcg.cg(operator_with(t, p), ONES).x.sum())(2.0)
        gc.collect()
        return sum(isinstance(o, jax.extend.core.Jaxpr) for o in gc.get_objects())

    assert objects_after([1.5, 2.5]) >= objects_after([3.5, 4.5, 5.5, 6.5])


def test_a_warm_call_does_not_ignore_a_mask():
    for _ in range(3):
        jcg.cg(K, RAMP)
    with pytest.raises(ValueError, match="masked"):
        jcg.cg(K, np.ma.array(RAMP, mask=RAMP > 1.5))


def test_operators_that_differ_only_in_a_setting_share_no_program():
    def diagonal(is_partitionable):
        with jax.threefry_partitionable(is_partitionable):
            return 1 + jax.random.uniform(jax.random.key(0), (20,))

    for setting in (True, False):
        x = jcg.cg(lambda v, setting=setting: diagonal(setting) * v, ONES).x
        assert_close(x, 1 / diagonal(setting), 1e-4)


LOGDET_PRECONDITIONERS = {
    "jacobi": lambda A, key: jcg.precond.jacobi(A),
    "nystrom": lambda A, key: jcg.precond.nystrom(A, 3, key=key, shift=1.0),
    "a shift for each": lambda A, key: jcg.precond.pivoted_cholesky(A, 3, shift=RAMP),
}


@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("complex64", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", LOGDET_PRECONDITIONERS)
def test_preconditioned_logdet_without_rank_promotion(name, dtype):
    def logdet(A, key):
        return jcg.logdet(A, key=key, M=LOGDET_PRECONDITIONERS[name](A, key)).logdet

    with jax.numpy_rank_promotion("raise"):
        gradient = jax.eval_shape(jax.grad(logdet), K.astype(dtype), jax.random.key(0))
    assert gradient.shape == K.shape
