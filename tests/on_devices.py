"""Tests that need several devices. `test_distributed.py` runs them with four."""

import contextlib
import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import P, lax
from jax.sharding import AxisType

import jcg
from tests.grids import Diffusion, inclusion, source
from tests.problems import assert_close, conditioned, normal

N = 4000
SPECTRUM, B = np.linspace(1, 20, N, dtype="f4"), normal(N, dtype="f4")
ROWS = normal(2, N, seed=1, dtype="f4")


def mesh_of(kind):
    return jax.make_mesh((4,), ("i",), axis_types=(kind,))


def collectives(text):
    """The collectives of a compiled program, by the computation that they are in."""
    pattern = r"= (\(.*?\)|\S+) (all-gather|all-reduce|all-to-all)(?:-start)?\("
    return [re.findall(pattern, computation) for computation in text.split("\n\n")]


def minimise(a, b, **options):
    def total(v):
        axis = options.get("axis_name")
        return jnp.sum(v) if axis is None else lax.psum(jnp.sum(v), axis)

    return jcg.nonlinear_cg(lambda x: total(a * x**2 / 2 - b * x), 0 * b, **options)


def centred(a, b, **options):
    def centre(v):
        axis = options.get("axis_name")
        return v - (v.mean() if axis is None else lax.pmean(v.mean(), axis))

    return jcg.projected_cg(lambda v: a * v, b, jcg.Projector(centre), **options)


def constrained(a, b, **options):
    constraint = jcg.Equality(ROWS[:, : b.size], np.ones(2, "f4"))
    return jcg.projected_cg(lambda v: a * v, b, constraint, **options)


def on_simplex(a, b, **options):
    box = jcg.Box(0.0, equality=jcg.Equality(np.ones((1, b.size), "f4"), b.size / 16))
    return jcg.projected_cg(lambda v: a * v, b, box, **options)


def first_of(solution, axis):
    return jax.tree.map(
        lambda leaf: jax.lax.index_in_dim(leaf, 0, axis, False), solution
    )


SOLVERS = {
    "cg": lambda a, b, **options: jcg.cg(
        lambda v: a * v, b, history=True, max_steps=99, **options
    ),
    "single_reduction": lambda a, b, **options: jcg.cg(
        lambda v: a * v, b, variant="single_reduction", **options
    ),
    "flexible": lambda a, b, **options: jcg.cg(
        lambda v: a * v, b, M=lambda r: r / a**0.5, variant="flexible", **options
    ),
    "recycled_cg": lambda a, b, **options: jcg.recycled_cg(
        lambda v: a * v, b, jcg.Memory.empty(b, 3), **options
    ),
    "block_cg": lambda a, b, **options: first_of(
        jcg.block_cg(lambda v: a * v, jnp.stack([b, b**2], -1), **options), -1
    ),
    "shifted_cg": lambda a, b, **options: first_of(
        jcg.shifted_cg(lambda v: a * v, b, np.float32([0, 1]), **options), 0
    ),
    "sqrt_product": lambda a, b, **options: jcg.sqrt_product(
        lambda v: a**2 * v, b, inverse=True, **options | {"rtol": 1e-4}
    ),
    "logdet": lambda a, b, **options: jcg.logdet(
        lambda v: a * v, b, key=jax.random.key(0), probes=2, **options
    ),
    "minres": lambda a, b, **options: jcg.minres(lambda v: a * v, b, **options),
    "gmres": lambda a, b, **options: jcg.gmres(lambda v: a * v, b, **options),
    "bicgstab": lambda a, b, **options: jcg.bicgstab(lambda v: a * v, b, **options),
    "least_squares": lambda a, b, **options: jcg.least_squares(
        lambda v: a * v, b, **options | {"rtol": 1e-6}
    ),
    "root": lambda a, b, **options: jcg.root(lambda x: a * x - b, 0 * b, **options),
    "fixed_point": lambda a, b, **options: jcg.fixed_point(
        lambda x: x + (b - a * x) / 20, 0 * b, **options
    ),
    "projector": centred,
    "equality": constrained,
    "nonlinear_cg": minimise,
    "box": lambda a, b, **options: jcg.projected_cg(
        lambda v: a * v, b, jcg.Box(0.0), **options
    ),
    "nonlinear box": functools.partial(minimise, constraint=jcg.Box(0.0)),
    "simplex": on_simplex,
}


def with_gradient(solve):
    def loss(a, b):
        x = solve(a, b)
        return jnp.sum(x**2), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def exact(name):
    """The solution of the KKT equations, by their Schur complement."""
    rows, d = {"projector": (np.ones((1, N)), 0), "equality": (ROWS, 1)}.get(
        name, (None, 0)
    )

    def solve(a, b):
        if name.endswith("box"):
            return jax.nn.relu(b / a)
        if name == "simplex":
            free = b > -jnp.inf
            for _ in range(12):
                level = (jnp.sum(free * b / a) - b.size / 16) / jnp.sum(free / a)
                free = b > level
            return free * (b - level) / a
        if rows is None:
            return b / a
        C = rows[:, : b.size]
        return (b - C.T @ jnp.linalg.solve((C / a) @ C.T, C @ (b / a) - d)) / a

    return solve


@pytest.mark.sweep
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", SOLVERS)
def test_one_system_split_over_devices(name, kind):
    truth = with_gradient(exact(name))(SPECTRUM, B)
    with jax.set_mesh(mesh_of(kind)):
        args = jax.device_put((SPECTRUM, B), P("i"))
        run = with_gradient(lambda a, b: SOLVERS[name](a, b, rtol=1e-5).x)
        compiled = run.lower(*args).compile()
        result = compiled(*args)
    assert_close(result, truth, 1e-3)
    assert all(x.sharding.spec == P("i") for x in jax.tree.leaves(result))
    for shape, operation in itertools.chain(*collectives(compiled.as_text())):
        assert operation == "all-reduce" and not re.search(r"\d{4}", shape)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    "name",
    ["cg", "recycled_cg", "equality", "nonlinear_cg", "simplex", "root", "fixed_point"],
)
def test_batch_split_over_devices(name, kind):
    args = SPECTRUM.reshape(8, 500), B.reshape(8, 500)
    truth = with_gradient(jax.vmap(exact(name)))(*args)
    with jax.set_mesh(mesh_of(kind)):
        args = jax.device_put(args, P("i"))
        run = with_gradient(jax.vmap(lambda a, b: SOLVERS[name](a, b, rtol=1e-5).x))
        compiled = run.lower(*args).compile()
        result = compiled(*args)
    assert_close(result, truth, 1e-3)
    assert all(x.sharding.spec[0] == "i" for x in jax.tree.leaves(result))
    for shape, operation in itertools.chain(*collectives(compiled.as_text())):
        assert operation == "all-reduce", shape


def test_batch_split_with_no_mesh_set():
    args = SPECTRUM.reshape(40, 100), B.reshape(40, 100)
    rows = jax.NamedSharding(mesh_of(AxisType.Explicit), P("i"))
    x = jax.jit(jax.vmap(SOLVERS["cg"]))(*jax.device_put(args, rows)).x
    assert_close(x, args[1] / args[0], 1e-3)


def mixed_batch(count=384, n=24):
    conditions = np.where(np.arange(count) % 23 == 5, 300, 1 + np.arange(count) % 7)
    A = [conditioned(n, c, seed, dtype="f4") for seed, c in enumerate(conditions)]
    return np.stack(A), normal(count, n, dtype="f4")


def multiplied_shapes(text):
    return set(re.findall(r"= f32\[([\d,]*)\]\S* dot\(", text))


def layered(A, v):
    """A v, by way of a loop, a branch, a custom rule, a gather and a constant."""
    back = np.arange(len(v))[::-1]
    v = lax.fori_loop(
        0, 2, lambda _, v: v[back], v * jax.nn.relu(np.ones(len(v), "f4"))
    )
    return lax.cond(True, lambda: A @ jnp.pad(v, 1)[1:-1], lambda: A @ -v)


@pytest.mark.parametrize("product", [jnp.matmul, layered])
@pytest.mark.parametrize(
    "placement",
    [
        "nowhere",
        "automatic",
        "explicit",
        "two axes",
        "in_shardings",
        "own",
        "mesh set",
        "whole",
    ],
)
def test_batch_is_tiled_wherever_it_is(placement, product):
    A, b = args = mixed_batch()
    solve = jax.vmap(lambda A, b: jcg.cg(functools.partial(product, A), b, rtol=1e-5).x)
    kind = AxisType.Explicit if placement in ("explicit", "whole") else AxisType.Auto
    mesh, options = mesh_of(kind), {}
    if placement == "two axes":
        mesh = jax.make_mesh((2, 2), ("i", "j"), axis_types=(kind, kind))
    rows = jax.NamedSharding(mesh, P("i"))
    if placement == "in_shardings":
        options = {"in_shardings": rows}
    elif placement not in ("nowhere", "mesh set", "whole"):
        args = jax.device_put(args, rows)
    if placement == "own":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    is_set = placement in ("explicit", "mesh set", "whole")
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        compiled = jax.jit(solve, **options).lower(*args).compile()
    truth = np.linalg.solve(A.astype("f8"), b[..., None])[..., 0]
    assert_close(compiled(*args), truth, 1e-3)
    assert not any(collectives(compiled.as_text()))
    if placement != "in_shardings":
        assert not {"384,24", "96,24"} & multiplied_shapes(compiled.as_text())


@pytest.mark.parametrize("is_seen", [True, False])
def test_batch_with_a_shared_matrix_shrinks_within_each_shard(is_seen):
    A, b = conditioned(40, 100, dtype="f4"), normal(384, 40, dtype="f4")
    b[np.arange(384) % 9 > 0] = np.linalg.eigh(A)[1][:, -1]
    rows = jax.NamedSharding(mesh_of(AxisType.Auto), P("i"))
    given = jax.device_put(b, rows) if is_seen else b
    solve = jax.vmap(lambda A, b: jcg.cg(A, b, rtol=1e-5).x, (None, 0))
    compiled = jax.jit(solve, in_shardings=(None, rows)).lower(A, given).compile()
    assert_close(compiled(A, given), np.linalg.solve(A, b.T).T, 1e-3)
    assert {"24,40", "40,24"} & multiplied_shapes(compiled.as_text())
    for shape, operation in itertools.chain(*collectives(compiled.as_text())):
        assert operation == "all-reduce" and not re.search(r"\[\d", shape)


@pytest.mark.parametrize("shardy", [True, False])
@pytest.mark.parametrize("is_given", [True, False])
def test_batch_split_where_no_type_shows_it(shardy, is_given):
    rows, (A, b) = jax.NamedSharding(mesh_of(AxisType.Auto), P("i")), mixed_batch()

    def solve(A, b):
        x = jax.vmap(lambda A, b: jcg.cg(A, b, rtol=1e-5).x)(A, b)
        return lax.with_sharding_constraint(x, rows)

    jax.config.update("jax_use_shardy_partitioner", shardy)
    try:
        x = jax.jit(solve, **{"in_shardings": rows} if is_given else {})(A, b)
    finally:
        jax.config.update("jax_use_shardy_partitioner", True)
    assert_close(x, np.linalg.solve(A, b[..., None])[..., 0], 1e-3)


def test_batch_of_systems_that_are_each_split():
    mesh = mesh_of(AxisType.Auto)
    a = jax.device_put(SPECTRUM, jax.NamedSharding(mesh, P("i")))
    b = jax.device_put(
        normal(128, N, dtype="f4"), jax.NamedSharding(mesh, P(None, "i"))
    )
    solve = jax.vmap(lambda a, b: jcg.cg(lambda v: a * v, b, rtol=1e-5).x, (None, 0))
    compiled = jax.jit(solve).lower(a, b).compile()
    assert_close(compiled(a, b), b / a, 1e-3)
    assert {op for _, op in itertools.chain(*collectives(compiled.as_text()))} == {
        "all-reduce"
    }


def test_batch_split_by_jit_keeps_keys_and_precision():
    def solve(key, b):
        def A(v):
            return jax.random.uniform(key, v.shape, "f4", 1, 2) * v

        return A(jcg.cg(A, b, rtol=1e-12).x)

    rows = jax.NamedSharding(mesh_of(AxisType.Auto), P("i"))
    with jax.enable_x64():
        args = jax.random.split(jax.random.key(0), 600), normal(600, 5)
        lowered = jax.jit(jax.vmap(solve), in_shardings=rows).lower(*args)
    compiled = lowered.compile()
    with jax.enable_x64():
        assert_close(compiled(*args), args[1], 1e-11)


def test_small_leaves_are_joined_unless_they_are_split():
    def products(b):
        solve = jax.jit(lambda b: jcg.cg(lambda v: v, b, rtol=1e-5).x)
        return solve.lower(b).as_text().count("tensor<24xf32>")

    b = [B[:8], B[8:24]]
    split = jax.device_put(b, jax.NamedSharding(mesh_of(AxisType.Auto), P("i")))
    assert products(b) and not products(split)


@pytest.mark.sweep
@pytest.mark.parametrize("name", SOLVERS)
def test_shard_map(name):
    mesh = mesh_of(AxisType.Auto)

    def local(a, b):
        return SOLVERS[name](a, b, rtol=1e-5).x

    def together(a, b):
        solution = SOLVERS[name](a, b, rtol=1e-5, axis_name="i")
        return solution.x, solution.converged

    def by_shard(a, b):
        return jax.vmap(exact(name))(a.reshape(4, -1), b.reshape(4, -1)).ravel()

    apart = jax.shard_map(local, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    whole = jax.shard_map(together, mesh=mesh, in_specs=P("i"), out_specs=(P("i"), P()))
    assert_close(
        with_gradient(apart)(SPECTRUM, B), with_gradient(by_shard)(SPECTRUM, B), 1e-3
    )
    if name in ("equality", "simplex"):
        with pytest.raises(ValueError, match="must be a Projector"):
            whole(SPECTRUM, B)
        return
    result = with_gradient(lambda a, b: whole(a, b)[0])(SPECTRUM, B)
    assert_close(result, with_gradient(exact(name))(SPECTRUM, B), 1e-3)


def test_shard_map_with_a_shared_right_hand_side():
    def solve(a):
        solution = jcg.cg(lambda v: a * v, B[:1000], rtol=1e-5)
        return solution.x, solution.steps[None]

    mapped = jax.shard_map(
        solve, mesh=mesh_of(AxisType.Auto), in_specs=P("i"), out_specs=P("i")
    )
    x, steps = jax.jit(mapped)(SPECTRUM)
    assert_close(x, np.tile(B[:1000], 4) / SPECTRUM, 1e-3)
    assert steps[0] > steps[3]


@pytest.mark.parametrize(
    ("variant", "preconditioned", "count"),
    [("standard", False, 2), ("standard", True, 3), ("single_reduction", True, 1)],
)
def test_all_reduces_in_a_step(variant, preconditioned, count):
    def solve(a, b):
        def A(v):
            return jax.tree.map(lambda x: a * x, v)

        return jcg.cg(A, [b, 2 * b], M=A if preconditioned else None, variant=variant).x

    with jax.set_mesh(mesh_of(AxisType.Auto)):
        text = (
            jax.jit(solve)
            .lower(*jax.device_put((SPECTRUM, B), P("i")))
            .compile()
            .as_text()
        )
    # The review of the steps is a branch of its own, and is seldom taken.
    bodies = re.findall(r"body=(%[\w.-]+)", text)
    in_inner_loops = [
        len(found)
        for found, computation in zip(
            collectives(text), text.split("\n\n"), strict=True
        )
        if found and " while(" not in computation and computation.split()[0] in bodies
    ]
    assert in_inner_loops == [count]


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_matrices_on_sharded_vectors_with_no_mesh_set(kind):
    A = conditioned(64, 10, dtype="f4")
    rows = jax.NamedSharding(mesh_of(kind), P("i"))
    b, dense = jax.device_put((B[:64], A), rows)
    for matrix in (dense, jcg.sparse_operator(scipy.sparse.csr_array(A))):
        x = jax.jit(
            lambda A, b: jcg.cg(A, b, B[:64], M=jcg.precond.jacobi(np.ones(64))).x
        )(matrix, b)
        assert_close(x, np.linalg.solve(A, B[:64]), 1e-2)
        assert x.sharding.spec == P("i")


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sparse_products_of_sharded_vectors(kind):
    banded = np.eye(64, dtype="f4") * 3 - np.eye(64, k=1) - np.eye(64, k=-1)
    ragged = normal(30, 64) * (normal(30, 64, seed=1) > np.linspace(-1, 2, 30)[:, None])
    b = jax.device_put(B[:64], jax.NamedSharding(mesh_of(kind), P("i")))
    for matrix in (ragged, banded):
        A = jcg.sparse_operator(matrix)
        assert_close(A @ b, matrix @ B[:64], 1e-5)
    solve = jax.jit(lambda b: jcg.cg(A, b, rtol=1e-5).x).lower(b).compile()
    assert_close(solve(b), np.linalg.solve(banded, B[:64]), 1e-3)
    assert solve(b).sharding.spec == P("i")
    # One exchange with each neighbour, in the step and in the recomputed residual.
    assert len(re.findall(r" (all-gather|collective-permute)\(", solve.as_text())) == 4


def train(make, a, b, axis_name=None):
    optimiser = make(axis_name=axis_name)

    def loss(x):
        total = jnp.sum(a * x**2 / 2 - b * x)
        return total if axis_name is None else lax.psum(total, axis_name)

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x, updates), state

    return lax.fori_loop(0, 30, step, (0 * b, optimiser.init(b)))[0]


@pytest.mark.parametrize("kind", ["automatic", "explicit", "manual"])
@pytest.mark.parametrize("make", [jcg.optim.nonlinear_cg, jcg.optim.hessian_free])
def test_optimisers(make, kind):
    run = functools.partial(train, make)
    if kind == "manual":
        run = jax.shard_map(
            functools.partial(run, axis_name="i"), in_specs=P("i"), out_specs=P("i")
        )
    with jax.set_mesh(
        mesh_of(AxisType.Explicit if kind == "explicit" else AxisType.Auto)
    ):
        args = jax.device_put((SPECTRUM, B), P("i"))
        compiled = jax.jit(run).lower(*args).compile()
        x = compiled(*args)
    assert_close(x, B / SPECTRUM, 1e-2)
    assert x.sharding.spec == P("i") and "all-gather" not in compiled.as_text()


@pytest.mark.parametrize("kind", ["explicit", "manual"])
def test_minimisation_with_no_tolerance(kind):
    def run(a, b, **options):
        solution = minimise(a, b, **options)
        return solution.x, solution.converged

    if kind == "manual":
        specs = {"in_specs": P("i"), "out_specs": (P("i"), P())}
        run = jax.shard_map(functools.partial(run, axis_name="i"), **specs)
    with jax.set_mesh(
        mesh_of(AxisType.Explicit if kind == "explicit" else AxisType.Auto)
    ):
        args = jax.device_put((SPECTRUM, B), P("i"))
        compiled = jax.jit(run).lower(*args).compile()
        x, converged = compiled(*args)
    assert_close(x, B / SPECTRUM, 1e-5)
    assert converged and "all-gather" not in compiled.as_text()


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_stencil_multigrid_on_a_split_grid(kind):
    shape, mesh = (64, 24), mesh_of(kind)
    A = Diffusion.of(inclusion(shape, 100).astype("f4"), ("fixed", "periodic"))
    b = source(shape).astype("f4")

    def energy(b):
        def product(u):  # Under explicit axes, a roll must be left to the compiler.
            if kind == AxisType.Auto:
                return A(u)
            return jax.sharding.auto_axes(lambda u: A(u), out_sharding=P("i"))(u)

        M = jcg.precond.stencil_multigrid(product, like=b)
        solution = jcg.cg(product, b, M=M)
        return jnp.sum(b * solution.x) / 2, solution

    with jax.set_mesh(mesh):
        split = jax.device_put(b, P("i"))
        run = jax.jit(jax.grad(energy, has_aux=True)).lower(split).compile()
        gradient, solution = run(split)
    assert_close(gradient, A.solved(b), 1e-4)
    assert solution.steps < 15 and solution.x.sharding.spec[0] == "i"
    gathered = [shape for found in collectives(run.as_text()) for shape, _ in found]
    assert not any("64,24]" in shape for shape in gathered)
