"""The optax optimisers and the curvature operators."""

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jcg
from tests.problems import assert_close, normal

START = {"x": jnp.float32(-1), "y": jnp.full(1, 2, "f4")}
OPTIMISERS = {
    "nonlinear_cg": jcg.optim.nonlinear_cg(),
    "memoryless, chained": optax.chain(
        optax.clip_by_global_norm(1e3), jcg.optim.nonlinear_cg(rank=None)
    ),
    "damped": jcg.optim.hessian_free(),
    "recycled": jcg.optim.hessian_free(rank=2),
    "trust region": jcg.optim.hessian_free(radius=1.0),
}


def valley(p, a=2.0):
    return jnp.sum(50 * (p["y"] - p["x"] ** 2) ** 2 + (a - p["x"]) ** 2)


def stepper(optimiser, loss, **extra):
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params, **extra)
        updates, state = optimiser.update(
            grad,
            state,
            params,
            value=value,
            grad=grad,
            value_fn=loss,
            unused=1,
            **extra,
        )
        return optax.apply_updates(params, updates), state

    return jax.jit(step)


@pytest.mark.sweep
@pytest.mark.parametrize("name", OPTIMISERS)
def test_converges_compiles_once_and_stays_finite(name, compilations):
    optimiser = OPTIMISERS[name]
    step = stepper(optimiser, valley, a=1.5)
    params, state = step(START, optimiser.init(START))
    compilations.clear()
    for _ in range(400):
        params, state = step(params, state)
    assert not compilations
    assert_close(params, {"x": 1.5, "y": 2.25}, 1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert np.isnan(step(params | {"x": jnp.float32(np.nan)}, state)[0]["y"]).all()


def test_same_steps_as_the_solver_and_values_from_the_state(x64):
    optimiser, start = jcg.optim.nonlinear_cg(), jax.tree.map(np.float64, START)

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(valley)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=valley
        )
        return optax.apply_updates(params, updates), state

    params, state = start, optimiser.init(start)
    for _ in range(6):
        params, state = step(params, state)
    assert_close(params, jcg.nonlinear_cg(valley, start, rtol=0, max_steps=6).x, 1e-8)
    assert_close((state.value, state.grad), jax.value_and_grad(valley)(params), 1e-8)


@pytest.mark.parametrize("name", ["nonlinear_cg", "damped"])
def test_complex_parameters(name):
    def loss(z):
        return jnp.sum((z.real - 1) ** 2 + (z.imag - 2) ** 2) + z[0].real ** 2

    z = jnp.zeros(2, "c8")
    step, state = stepper(OPTIMISERS[name], loss), OPTIMISERS[name].init(z)
    for _ in range(20):
        z, state = step(z, state)
    assert_close(z, np.array([0.5 + 2j, 1 + 2j]), 1e-4)


def test_stored_states_keep_their_leaves():
    """These are in users' checkpoints, so the lists below must never change."""

    def leaves(optimiser):
        state = optimiser.init(jnp.zeros(5))
        return " ".join(eqx.tree_pformat(leaf) for leaf in jax.tree.leaves(state))

    assert leaves(jcg.optim.nonlinear_cg(rank=3)) == (
        "i32[] f32[] f32[5] i32[] bool[] f32[5] f32[5] f32[5] f32[5] f32[3,5] f32[3,5] "
        "f32[3] f32[] f32[] f32[] f32[] f32[] i32[] i32[]"
    )
    assert leaves(jcg.optim.hessian_free(rank=3)) == (
        "i32[] f32[] f32[5] f32[3,5] f32[4,5] i32[] i32[] f32[]"
    )


@pytest.mark.slow
def test_curvature_operators_of_a_model(x64):
    model = eqx.nn.MLP(2, 3, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_array)
    flat, unravel = jax.flatten_util.ravel_pytree(arrays)

    def outputs(flat):
        return eqx.combine(unravel(flat), rest)(jnp.ones(2))

    v, loss = normal(flat.size), jax.nn.logsumexp
    J, H = jax.jacobian(outputs)(flat), jax.hessian(lambda p: loss(outputs(p)))(flat)
    G = J.T @ jax.hessian(loss)(outputs(flat)) @ J + 0.1 * np.eye(flat.size)
    hessian = jcg.optim.hessian(lambda m, x: loss(m(x)), model, jnp.ones(2))
    newton = jcg.optim.gauss_newton(lambda m: m(jnp.ones(2)), loss, model, shift=0.1)
    assert_close(jax.jit(lambda H: H(unravel(v)))(hessian), unravel(H @ v), 1e-10)
    natural = jcg.cg(newton, unravel(v), rtol=1e-10).x
    assert_close(natural, unravel(np.linalg.solve(G, v)), 1e-8)
    with pytest.raises(ValueError, match="was made for arrays like"):
        hessian(v)


def test_misuse():
    with pytest.raises(ValueError, match="rank cannot be used with radius"):
        jcg.optim.hessian_free(radius=1.0, rank=2)
    optimiser = jcg.optim.nonlinear_cg()
    with pytest.raises(ValueError, match="needs the parameters"):
        optimiser.update(START, optimiser.init(START), value=0.0, value_fn=valley)


def test_first_states_can_be_donated():
    w = jnp.ones(3)
    double = jax.jit(lambda s: jax.tree.map(lambda x: x + x, s), donate_argnums=0)
    optimisers = jcg.optim.nonlinear_cg(), jcg.optim.hessian_free(rank=2)
    for state in (*(o.init(w) for o in optimisers), jcg.cg_init(jnp.eye(3), w)):
        double(state)
    assert w.sum() == 3
