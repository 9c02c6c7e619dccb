"""The optimisers among the other parts of optax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jcg
from tests.optim.test_optimisers import START, valley
from tests.problems import assert_close, conditioned, normal

MAKERS = {
    "nonlinear_cg": jcg.optim.nonlinear_cg,
    "damped": jcg.optim.hessian_free,
    "trust region": lambda **options: jcg.optim.hessian_free(radius=1.0, **options),
}
every_optimiser = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def train(optimiser, loss, params, count, state=None, given=lambda g: (g, g)):
    """`given` makes the updates and `grad` of what `jax.grad` returns."""

    def step(_, carry):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, grad = given(grad)
        updates, state = optimiser.update(
            updates, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    state = optimiser.init(params) if state is None else state
    return lax.fori_loop(0, count, step, (params, state))


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["nonlinear_cg", "damped"])
def test_every_complex_convention(name):
    centre = np.array([1 + 2j, -1j, 3], "c8")

    def loss(z):
        return jnp.arange(1, 4) @ ((z - centre).real ** 2 + (z - centre).imag ** 2)

    def run(flags):
        def given(g):
            return [jnp.where(flag, g.conj(), g) for flag in flags]

        return train(MAKERS[name](), loss, jnp.zeros(3, "c8"), 15, given=given)[0]

    flags = np.array([[0, 0], [1, 0], [1, 1]])
    assert_close(jax.jit(jax.vmap(run))(flags), np.tile(centre, (3, 1)), 1e-5)


@pytest.mark.sweep
@every_optimiser
def test_frozen_parameters_stay(make):
    def run(frozen, params, state):
        optimiser = optax.chain(
            optax.transforms.freeze({"x": frozen, "y": False}), make()
        )
        fresh = optimiser.init(params)
        state = fresh if state is None else (fresh[0], state[1])
        return train(optimiser, valley, params, 20 if frozen else 3, state)

    moved, state = run(False, START, None)
    params, _ = run(True, moved, state)
    assert params["x"] == moved["x"]
    assert_close(params["y"], moved["x"] ** 2, 1e-5)


def test_a_preconditioner_moves_no_frozen_parameter():
    inner = jcg.optim.nonlinear_cg(M=np.array([[2, 1], [1, 2]], "f4"))
    optimiser = optax.chain(optax.transforms.freeze({"x": True, "y": False}), inner)
    params, _ = train(optimiser, valley, START, 5, given=lambda g: (g, None))
    assert params["x"] == -1 and params["y"] == pytest.approx(1, rel=1e-5)


@pytest.mark.sweep
@every_optimiser
def test_a_clip_that_binds(make):
    def run(norm, entry):
        clips = optax.clip_by_global_norm(norm), optax.clip(entry)
        return train(optax.chain(*clips, make()), valley, START, 100)[0]

    norms, entries = np.array([[1, 1e-3, 1e9], [1e9, 1e9, 1]], "f4")
    assert_close(jax.jit(jax.vmap(run))(norms, entries), {"x": 2, "y": 4}, 1e-4)


def test_hessian_free_needs_no_grad_after_a_clip():
    optimiser = optax.chain(optax.clip_by_global_norm(1), jcg.optim.hessian_free())
    params, _ = train(optimiser, valley, START, 100, given=lambda g: (g, None))
    assert_close(params, {"x": 2, "y": 4}, 1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("has_grad", [False, True])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
@pytest.mark.parametrize("name", ["nonlinear_cg", "damped", "given curvature"])
def test_a_learning_rate_before_it_does_not_stop_the_descent(name, unit, has_grad):
    weights, centre = np.array([1, 2, 3], "f4"), unit * jnp.array([1.0, -2, 3])

    def loss(x):
        return weights @ ((x - centre) * (x - centre).conj()).real

    inner = MAKERS.get(name, jcg.optim.hessian_free)()
    if name == "given curvature":
        update = functools.partial(inner.update, curvature=lambda v: 2 * weights * v)
        inner = optax.GradientTransformationExtraArgs(inner.init, update)
    optimiser = optax.chain(optax.sgd(0.1), inner)
    x, _ = train(
        optimiser, loss, 0 * centre, 15, given=lambda g: (g, g if has_grad else None)
    )
    assert_close(x, centre, 1e-5)


def test_a_fault_in_the_gradient_of_value_fn_is_not_swallowed():
    loss = jax.custom_vjp(lambda z: jnp.sum(abs(z) ** 2))
    loss.defvjp(lambda z: (loss(z), z), lambda z, t: ({}["missing"],))
    optimiser, z = jcg.optim.hessian_free(), jnp.ones(2, "c8")
    extra = {"value": 2.0, "value_fn": loss, "curvature": lambda v: 2 * v}
    with pytest.raises(KeyError, match="missing"):
        optimiser.update(2 * z, optimiser.init(z), z, **extra)


def test_a_given_curvature_needs_no_derivative_of_value_fn():
    def loss(x):
        return jax.pure_callback(lambda x: np.sum(np.square(x)), x.sum(), x)

    optimiser, x = jcg.optim.hessian_free(damping=2.0), jnp.ones(2)
    extra = {"value": 2.0, "value_fn": loss, "curvature": lambda v: 2 * v}
    assert_close(optimiser.update(2 * x, optimiser.init(x), x, **extra)[0], -0.5, 1e-6)


def test_earlier_links_steer():
    scaling = optax.stateless(lambda g, _: g * np.array([1, 0.01], "f4"))
    optimiser = optax.chain(scaling, jcg.optim.nonlinear_cg())
    x, _ = train(optimiser, lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), 1)
    assert x[1] / x[0] == pytest.approx(0.01, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["damped", "trust region"])
def test_a_long_rest_and_then_a_new_batch(x64, name):
    optimiser, A = MAKERS[name](rtol=1e-8), conditioned(4, 10)

    def run(first, rest):
        def loss(centre):
            return lambda x: 5 * (x - centre) @ A @ (x - centre)

        x, state = train(optimiser, loss(first), jnp.ones(4), rest)
        return train(optimiser, loss(first + 1), x, 8, state)[0]

    centres = np.r_[normal(6, 4), np.ones((1, 4)), np.zeros((1, 4))]
    assert_close(jax.jit(jax.vmap(run))(centres, 250 + np.arange(8)), centres + 1, 1e-6)


def test_a_stored_state_with_a_huge_damping_recovers(x64):
    optimiser, x = jcg.optim.hessian_free(), jnp.ones(3)
    state = optimiser.init(x)._replace(damping=jnp.float64(2e123))
    x, _ = train(optimiser, lambda x: 10 * jnp.sum((x - 2) ** 2), x, 8, state)
    assert_close(x, 2.0, 1e-6)


@pytest.mark.parametrize("dtype", [None, "bfloat16"])
def test_low_precision_with_values_from_the_state(dtype):
    def loss(w):
        return jnp.sum((w.astype(dtype or "f4") - 3) ** 2)

    def step(_, carry):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = optimiser.update(grad, state, w, value=value, value_fn=loss)
        return optax.apply_updates(w, updates), state

    optimiser, w = jcg.optim.nonlinear_cg(value_dtype=dtype), jnp.ones(2, "bfloat16")
    w, _ = lax.fori_loop(0, 5, step, (w, optimiser.init(w)))
    assert w.dtype == "bfloat16" and (w == 3).all()


@pytest.mark.sweep
@pytest.mark.parametrize("make", [jcg.optim.nonlinear_cg, jcg.optim.hessian_free])
def test_injected_hyperparameters(make):
    optimiser = optax.inject_hyperparams(make)(rank=2)
    params, _ = train(optimiser, valley, START, 100)
    assert_close(params, {"x": 2, "y": 4}, 1e-3)


def test_masked_works_or_names_the_remedy():
    optimiser = optax.masked(jcg.optim.nonlinear_cg(), {"x": False, "y": True})
    state, grad = optimiser.init(START), jax.grad(valley)(START)
    extra = {"value": valley(START), "grad": grad}
    with pytest.raises(TypeError, match=r"optax\.freeze"):
        optimiser.update(grad, state, START, value_fn=valley, **extra)
    updates, _ = optimiser.update(
        grad, state, START, value_fn=lambda p: valley(p | {"x": -1}), **extra
    )
    assert updates["y"] == pytest.approx(-1, rel=1e-4)


def test_a_misspelt_curvature_is_refused():
    optimiser = jcg.optim.hessian_free()
    state = optimiser.init(START)
    with pytest.raises(TypeError, match="Did you mean curvature"):
        optimiser.update(START, state, START, value=1.0, value_fn=valley, curvatur=1)
