"""Programs that look alike share compiled code only if they compute the same thing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend import core
from jax.interpreters import mlir

import jcg
from jcg._core.tracing.staging import stage
from tests.problems import ONES, RAMP, G, K, assert_close


@dataclasses.dataclass(unsafe_hash=True)
class Gain:
    """All of these are equal, and have one hash."""

    factor: float = dataclasses.field(compare=False)

    def __call__(self, v):
        return np.float32(self.factor) * v

    def method(self, v):
        return self(v)


class Count(int):
    __hash__ = int.__hash__

    def __eq__(self, other):
        return True


def primitive(apply):
    """A user's primitive, whose parameter `bwd` is read when it is compiled."""
    scale = core.Primitive("scale")
    scale.def_abstract_eval(lambda v, bwd: v)
    lowering = mlir.lower_fun(lambda v, bwd: apply(bwd, v), multiple_results=False)
    mlir.register_lowering(scale, lowering)
    return lambda parameter: lambda v: scale.bind(v, bwd=parameter)


def on_host(function):
    return lambda v: jax.pure_callback(
        function, jax.typeof(v), v, vmap_method="sequential"
    )


by_object = primitive(lambda gain, v: gain(v))
by_sign = primitive(lambda zero, v: float(3 + np.copysign(1, zero)) * v)
ALIKE = {
    "equal parameters": (by_object, Gain(2), Gain(4)),
    "equal integers": (primitive(lambda n, v: int(n) * v), Count(2), Count(4)),
    "signed zeros": (by_sign, -0.0, 0.0),
    "equal callbacks": (on_host, Gain(2), Gain(4)),
    "their methods": (on_host, Gain(2).method, Gain(4).method),
}


@pytest.mark.parametrize("name", ALIKE)
def test_parameters_that_claim_to_be_equal(name):
    make, two, four = ALIKE[name]
    assert_close(jcg.cg(make(two), ONES).x, 0.5, 1e-6)
    assert_close(jcg.cg(make(four), ONES).x, 0.25, 1e-6)


@pytest.mark.parametrize("make", [by_object, on_host], ids=["primitive", "callback"])
def test_a_parameter_that_is_changed_in_place(make):
    gain = Gain(2)
    assert_close(jcg.cg(make(gain), ONES).x, 0.5, 1e-6)
    gain.factor = 4
    assert_close(jcg.cg(make(gain), ONES).x, 0.25, 1e-6)


def test_an_array_that_is_changed_in_place_under_a_new_jit():
    A = K.copy()
    for factor in (1, 2):
        A[:] = factor * K
        x = jcg.cg(lambda v: jax.jit(lambda u: A @ u)(v), ONES).x
        assert_close(x, G / factor, 1e-5)


def with_slope(slope):
    """t itself, with a rule that says otherwise."""
    f = jax.custom_jvp(lambda t: t)
    f.defjvp(lambda p, t: (f(*p), slope() * t[0]))
    return f


@pytest.mark.sweep
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_a_rule_that_captures_an_array_that_is_changed_in_place(wrap):
    slopes = np.ones(20, "f4")
    for slope in (1, 3):
        slopes[:] = slope
        f = wrap(with_slope(lambda: slopes))
        gradient = jax.grad(lambda d, f=f: jcg.cg(lambda v: f(d) * v, ONES).x.sum())
        assert_close(gradient(RAMP), -slope / RAMP**2, 1e-5)


def test_rules_that_are_never_needed_may_do_anything():
    def refuse():
        raise RuntimeError("This has no derivative.")

    reference = jax.new_ref(jnp.float32(2))
    for slope in (refuse, lambda: reference[...]):
        f = with_slope(slope)
        assert_close(jcg.cg(lambda v, f=f: f(RAMP) * v, ONES).x, 1 / RAMP, 1e-5)


def test_a_custom_vjp_whose_forward_rule_calls_the_function():
    cosh = jax.custom_vjp(lambda x: jnp.cosh(x))
    cosh.defvjp(lambda x: (cosh(x), x), lambda x, g: (g * jnp.sinh(x),))

    def total(t):
        return jcg.nonlinear_cg(lambda x: jnp.sum(cosh(x) - t * x), ONES[:2]).x.sum()

    assert_close(jax.grad(total)(0.75), 2 / np.hypot(1, 0.75), 1e-4)


GAIN, BCOO = Gain(2), sparse.BCOO.fromdense(K)
EVERYDAY = {
    "scan": lambda v: lax.scan(lambda u, k: (u + k * (k @ v), None), v, K)[0],
    "while": lambda v: lax.while_loop(lambda u: u[0] < 9, lambda u: K @ u, v),
    "cond": lambda v: lax.cond(v[0] > 0, lambda: K @ v, lambda: v),
    "indices": lambda v: v.at[np.arange(3)].add(v[np.arange(3) * 2]),
    "fft": lambda v: jnp.fft.irfft(jnp.fft.rfft(v)),
    "convolution": lambda v: jnp.convolve(v, RAMP[:3], "same"),
    "factorisations": lambda v: jnp.linalg.solve(K, v) * jnp.linalg.eigvalsh(K),
    "random": lambda v: jax.random.uniform(jax.random.key(0), (20,)) * v,
    "sparse": lambda v: BCOO @ v,
    "new jit": lambda v: jax.jit(lambda u: K @ u)(v),
    "rules": lambda v: jax.nn.relu(v) + jax.nn.softplus(v),
    "hessian": lambda v: jax.jvp(jax.grad(jax.nn.logsumexp), (RAMP,), (v,))[1],
    "checkpoint": lambda v: jax.checkpoint(
        lambda u: K @ u, policy=jax.checkpoint_policies.dots_saveable
    )(v),
    "device_put": lambda v: jax.device_put(v, jax.devices()[0]),
    "callback": lambda v: on_host(GAIN)(v) + on_host(GAIN.method)(v),
    "ffi": lambda v: jax.ffi.ffi_call("f", jax.typeof(v))(v, a=1.5, b=np.ones(2)),
}


@pytest.mark.parametrize("name", EVERYDAY)
def test_everyday_operators_are_recognised(name):
    first, second = (stage(EVERYDAY[name], ONES).program for _ in range(2))
    assert first == second and hash(first) == hash(second)
