"""A size that cannot fit is refused at once, and one that could is not."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jcg

N, MANY = 10**6, 10**5
B, KEY = np.ones(N, "f4"), np.zeros(2, "u4")


def A(v):
    return 2 * v


def kernel():
    return jcg.kernel_operator(lambda x, y: x * y, B)


def energy(x):
    return x @ x


TOO_LARGE = [
    ("rank", lambda: jcg.Memory.empty(B, MANY)),
    ("rank", lambda: jcg.recycled_cg(A, B[:2], jcg.Memory.empty(B[:2], N))),
    ("rank", lambda: jcg.restarted_cg(A, B, period=5, rank=MANY)),
    ("period", lambda: jcg.restarted_cg(A, B, period=MANY, rank=5)),
    ("rank", lambda: jcg.precond.nystrom(A, MANY, key=KEY, like=B)),
    ("rank", lambda: jcg.precond.pivoted_cholesky(kernel(), MANY)),
    ("size", lambda: jcg.precond.block_jacobi(scipy.sparse.eye_array(N), MANY)),
    ("restart", lambda: jcg.gmres(A, B, restart=MANY)),
    ("probes", lambda: jcg.logdet(A, B, key=KEY, probes=MANY)),
    ("columns", lambda: jcg.block_cg(A, np.ones((2, N), "f4"))),
    ("shifts", lambda: jcg.shifted_cg(A, B, B[:MANY])),
    ("max_steps", lambda: jcg.cg(A, B, history="iterates", max_steps=MANY)),
    ("max_steps", lambda: jcg.minres(A, B, derivative=jcg.Unrolled(), max_steps=MANY)),
    ("rank", lambda: jcg.nonlinear_cg(energy, B, rank=MANY)),
    ("rank", lambda: jcg.optim.nonlinear_cg(rank=MANY).init(B)),
    ("rank", lambda: jcg.optim.hessian_free(rank=MANY).init(B)),
    ("rank", lambda: jcg.nn.QuadraticLayer(N, MANY, key=KEY)),
]


@pytest.mark.parametrize(("name", "call"), TOO_LARGE)
def test_the_argument_and_the_memory_are_named(name, call):
    with pytest.raises(ValueError, match=rf"{name}.* about [\d.,]+ [GT]B .* 256 GB"):
        call()


def test_what_a_large_device_holds_is_not_refused():
    memory = jax.eval_shape(lambda b: jcg.Memory.empty(b, 40_000), B)
    assert memory.directions.shape == (40_000, N)
    history = jax.eval_shape(
        lambda b: jcg.cg(A, b, history="iterates", max_steps=10_000).history, B
    )
    assert history.direction.shape == (10_000, N)


def test_the_default_limit_leaves_room_for_a_history():
    b = jax.ShapeDtypeStruct((10**8,), "f4")
    history = jax.eval_shape(lambda b: jcg.cg(A, b, history=True).history, b)
    assert history.alpha.shape == (10**7,)


def test_the_limit_is_for_each_device():
    mesh = jax.sharding.AbstractMesh((64,), ("i",))
    with jax.sharding.use_abstract_mesh(mesh):
        memory = jax.eval_shape(lambda b: jcg.Memory.empty(b, MANY), B)
    assert memory.directions.shape == (MANY, N)
