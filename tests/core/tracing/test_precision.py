"""The precision of products, read from the program that is lowered for a TPU."""

import gc
import re
import weakref

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax

import jcg
from jcg._core.tracing.precision import at_full_precision
from jcg._core.tracing.staging import stage
from tests.problems import ONES, RAMP, G, K, assert_close


def precisions(function, *args, platform="tpu"):
    """The precision of each product in the lowered program."""
    traced = jax.jit(function).trace(*args)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = re.findall(
        r"(?:stablehlo\.(?:dot|convolution)|chlo\.ragged_dot).*", text
    )
    found = (re.search(r"HIGHEST|HIGH|algorithm", line) for line in products)
    return [match[0] if match else "DEFAULT" for match in found]


def total(solve):
    return lambda A: solve(A).x.sum()


MODES = {
    "grad": lambda f: jax.value_and_grad(f),
    "value": lambda f: f,
    "jvp": lambda f: lambda A: jax.jvp(f, (A,), (A,)),
}

jitted = jax.jit(lambda A, v: A @ v)


@jax.custom_jvp
def with_jvp(A, v):
    return A @ v


with_jvp.defjvp(lambda p, t: (with_jvp(*p), t[0] @ p[1] + jitted(p[0], t[1])))


@jax.custom_vjp
def with_vjp(A, v):
    return A @ v


with_vjp.defvjp(
    lambda A, v: (A @ v, (A, v)),
    lambda saved, g: (g[:, None] @ saved[1][None], jitted(saved[0].T, g)),
)


@jax.custom_jvp
def only_in_its_rule(A, v):
    return (A * v).sum(1)


only_in_its_rule.defjvp(lambda p, t: (p[0] @ p[1], t[0] @ p[1] + p[0] @ t[1]))


def cached_jit(A):
    jitted(A, ONES)
    return lambda v: jitted(A, v)


def in_while(A):
    def step(carry):
        return carry[0] + 1, A @ carry[1]

    return lambda v: lax.while_loop(lambda carry: carry[0] < 2, step, (0, v))[1]


def transposed(A):
    transpose = jax.linear_transpose(lambda v: A @ v, ONES)
    return lambda v: transpose(v)[0]


def pulled_back(A):
    _, pull_back = jax.vjp(lambda v: jitted(A, v), ONES)
    return lambda v: pull_back(v)[0]


def linear_call(A):
    return lambda v: A[0] * jax.custom_derivatives.linear_call(jnp.dot, jnp.dot, K, v)


def linear_solve(A):
    return lambda v: lax.custom_linear_solve(
        lambda x: A @ x, v, lambda _, r: A @ r, symmetric=True
    )


def ragged(A):
    return lambda v: lax.ragged_dot(v[None], A[None], jnp.ones(1, int))[0]


def model(w, A):
    return jnp.tanh(jitted(A, jnp.tanh(A @ w)))


def kernel(A):
    points = jnp.tile(A, 4)  # With fewer features the product would be unrolled.
    return jcg.kernel_operator(lambda x, y: jnp.exp(x @ y), points, noise=1.0)


OPERATORS = {
    "plain": lambda A: lambda v: A @ v,
    "convolution": lambda A: lambda v: jnp.convolve(v, A[1, :3], "same"),
    "cached jit": cached_jit,
    "custom_jvp": lambda A: lambda v: with_jvp(A, v),
    "custom_vjp": lambda A: lambda v: with_vjp(A, v),
    "linearize": lambda A: jax.linearize(lambda v: jitted(A, v), ONES)[1],
    "scan": lambda A: lambda v: lax.scan(lambda v, _: (A @ v, None), v, length=2)[0],
    "while": in_while,
    "cond": lambda A: lambda v: lax.cond(A[0, 0] > 0, jnp.dot, jitted, A, v),
    "checkpoint": lambda A: jax.checkpoint(lambda v: A @ v),
    "only in a rule": lambda A: lambda v: only_in_its_rule(A, v),
    "custom_jvp in jit": lambda A: jax.jit(lambda v: with_jvp(A, v)),
    "custom_vjp in jit": lambda A: jax.jit(lambda v: with_vjp(A, v)),
    "linear_call": linear_call,
    "custom_linear_solve": linear_solve,
    "ragged": ragged,
    "vjp": pulled_back,
    "linear_transpose": transposed,
    "lineax": lambda A: lx.FunctionLinearOperator(
        lambda v: A @ v, jax.ShapeDtypeStruct((20,), "f4")
    ),
    "hessian": lambda A: jcg.optim.hessian(lambda w: model(w, A).sum(), RAMP),
    "gauss_newton": lambda A: jcg.optim.gauss_newton(model, lambda y: y @ y, RAMP, A),
    "gauss_newton of a custom_vjp": lambda A: jcg.optim.gauss_newton(
        lambda w: with_vjp(A, w), lambda y: y @ y, RAMP
    ),
    "kernel": kernel,
}
QUICK = {(name, "grad") for name in list(OPERATORS)[:6]} | {("while", "value")}
# JAX has no such derivatives.
IMPOSSIBLE = {("while", "grad"), ("custom_vjp", "jvp"), ("custom_vjp in jit", "jvp")}


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
        for case in ((name, mode) for name in OPERATORS for mode in MODES)
        if case not in IMPOSSIBLE
    ],
)
def test_products_in_the_operator(name, mode):
    function = total(lambda A: jcg.cg(OPERATORS[name](A), RAMP))
    assert set(precisions(MODES[mode](function), K)) == {"HIGHEST"}


def with_nystrom(A):
    operator = OPERATORS["linearize"](A)
    M = jcg.precond.nystrom(operator, 3, key=jax.random.key(0), like=ONES)
    return jcg.cg(operator, RAMP, M=M)


SOLVES = {
    "M": lambda A: jcg.cg(A, RAMP, M=lambda r: A @ r),
    "nystrom": with_nystrom,
    "projected_cg": lambda A: jcg.projected_cg(
        lambda v: A @ v, RAMP, jcg.Equality(lambda x: A[:2] @ x, ONES[:2])
    ),
    "minres": lambda A: jcg.minres(lambda v: A @ v, RAMP),
    "gmres": lambda A: jcg.gmres(lambda v: A @ v, RAMP, M=lambda r: A @ r),
    "least_squares": lambda A: jcg.least_squares(lambda v: A @ v, RAMP, x0=ONES),
    "nonlinear_cg": lambda A: jcg.nonlinear_cg(lambda x: x @ with_jvp(A, x), RAMP),
}


@pytest.mark.parametrize(
    "mode",
    ["value", *(pytest.param(m, marks=pytest.mark.slow) for m in ("grad", "jvp"))],
)
@pytest.mark.parametrize("name", SOLVES)
def test_products_in_other_functions(name, mode):
    assert set(precisions(MODES[mode](total(SOLVES[name])), K)) == {"HIGHEST"}


def in_context(A, v):
    with jax.default_matmul_precision("bfloat16"):
        return jitted(A, v)


NAMED = {
    "default": (lambda A, v: jnp.dot(A, v, precision="default"), "DEFAULT"),
    "high": (lambda A, v: jnp.dot(A, v, precision=lax.Precision.HIGH), "HIGH"),
    "algorithm": (lambda A, v: jnp.dot(A, v, precision="F32_F32_F32"), "algorithm"),
    "context": (in_context, "DEFAULT"),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", NAMED)
def test_a_named_precision_stands(name):
    product, expected = NAMED[name]
    function = total(lambda A: jcg.cg(lambda v: product(A, v), RAMP))
    assert set(precisions(jax.grad(function), K)) - {"HIGHEST"} == {expected}


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["custom_vjp", "hessian"])
def test_a_setting_stands(name):
    def through_the_operator(A):
        return stage(OPERATORS[name](A), ONES)(RAMP).sum()

    with jax.default_matmul_precision("high"):
        assert set(precisions(jax.grad(through_the_operator), K)) == {"HIGH"}


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="sums are in any order")
@pytest.mark.optimised
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_cpu_may_add_in_any_order(batch):
    solve = jnp.vectorize(lambda A: jcg.cg(A, RAMP).x, signature="(n,n)->(n)")
    A = jnp.broadcast_to(K, batch + K.shape)
    assert "algorithm" in precisions(solve, A, platform="cpu")
    assert set(precisions(solve, A)) == {"HIGHEST"}
    assert_close(solve(A).reshape(-1, len(K))[0], np.linalg.solve(K, RAMP), 1e-4)


def test_the_users_own_calls_are_as_they_were():
    stage(lambda v: jitted(K, v), ONES)
    assert precisions(jitted, K, ONES) == ["DEFAULT"]


def test_a_program_without_products_is_left_alone():
    jaxpr = jax.make_jaxpr(lambda v: jnp.roll(v, 1) + jax.jit(jnp.sin)(v))(ONES).jaxpr
    assert at_full_precision(jaxpr) is jaxpr


def test_a_rewritten_program_goes_with_its_function():
    staged = stage(jax.jit(lambda v: with_vjp(K, v)), ONES)
    inner = weakref.ref(staged.program.jaxpr.eqns[-1].params["jaxpr"])
    del staged
    jax.clear_caches()
    gc.collect()
    assert inner() is None


@pytest.mark.sweep
@pytest.mark.parametrize(
    "product",
    [jax.jit(with_vjp), jitted, with_jvp, with_vjp, jax.jit(with_jvp)],
    ids=["custom_vjp in jit", "jit", "custom_jvp", "custom_vjp", "custom_jvp in jit"],
)
def test_eager_gradients_are_right_and_compile_once(product, compilations):
    function = total(lambda A: jcg.cg(lambda v: product(A, v), ONES))
    for k in (1, 2, 3):
        compilations.clear()
        gradient = np.asarray(jax.grad(function)(k * K))
        assert_close(gradient, -np.outer(G, G) / k**2, 1e-4)
    assert not compilations
