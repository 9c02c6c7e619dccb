"""Several devices, several processes, and other platforms."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jcg
from examples import distributed
from tests.problems import ROOT, K, poisson
from tests.solvers import solvers

PARTS = ["one_system", "shard_map", "batch"]


@pytest.mark.slow
@pytest.mark.parametrize("part", [*PARTS, f"not ({' or '.join(PARTS)})"])
def test_on_four_devices(part, pytestconfig):
    """The number of devices is fixed when JAX starts, so these need a process."""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "pytest", "-q", "tests/on_devices.py", "-k", part]
    command.append(f"--thin={pytestconfig.getoption('thin', 1)}")
    if jax.__version_info__ < (0, 12):  # Its cached programs can deadlock on CPU.
        command += ["-p", "no:cacheprovider"]
    run = subprocess.run(
        command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=1200
    )
    assert run.returncode == 0, run.stdout


@pytest.mark.slow
def test_two_processes_agree_with_the_fourier_solution():
    source = np.asarray(jax.random.normal(jax.random.key(0), (8, 8, 8)), "f8")
    waves = 2 - 2 * np.cos(np.arange(8) * np.pi / 4)
    values = 0.05 + waves + waves[:, None] + waves[:, None, None]
    power = abs(np.fft.fftn(source, norm="ortho")) ** 2
    for result in distributed.launch(side=8).values():
        assert result["energy"] == pytest.approx(np.sum(power / values), rel=1e-4)
        assert result["slope"] == pytest.approx(-np.sum(power / values**2), rel=1e-3)


def large_sparse_rows(A, b):
    rows = scipy.sparse.csr_array(poisson(30)[:400], dtype="f4")
    constraint = jcg.Equality(rows, jnp.resize(b, 400))
    return jcg.projected_cg(lambda v: A[0, 0] * v, jnp.resize(b, 900), constraint)


EXPORTED = solvers() | {
    "preconditioned": lambda A, b: jcg.cg(A, b, M=jcg.precond.pivoted_cholesky(A, 3)),
    "equality": lambda A, b: jcg.projected_cg(A, b, jcg.Equality(A[:2], b[:2])),
    "sparse equality": large_sparse_rows,
    "simplex": lambda A, b: jcg.projected_cg(
        A, b, jcg.Box(0.0, b**2, jcg.Equality(A[:2], b[:2])), M=A
    ),
    "nonlinear simplex": lambda A, b: jcg.nonlinear_cg(
        lambda x: jnp.sum(A * jnp.cosh(x - b)),
        b,
        constraint=jcg.Box(0.0, None, jcg.Equality(A[:1], b[:1])),
    ),
    "finite radius": lambda A, b: jcg.trust_region_cg(A, b, 1),
    "few directions": lambda A, b: jcg.conjugate_directions(A, b, A[:, :3]),
    "not quadratic": lambda A, b: jcg.nonlinear_cg(
        lambda x: jnp.sum(A * jnp.cosh(x - b)), b
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", EXPORTED)
def test_lowers_for_accelerators(x64, name):
    gradient = jax.grad(lambda A, b: EXPORTED[name](A, b).x.sum(), (0, 1))
    text = jax.export.export(jax.jit(gradient), platforms=["cuda", "tpu"])(
        K, K[0]
    ).mlir_module()
    assert "callback" not in text and "f64>" not in text
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "stablehlo.dot_general" in line
    )


def test_tiles_are_for_the_cpu_alone():
    batch = (
        jax.ShapeDtypeStruct((1000, 64, 64), "f4"),
        jax.ShapeDtypeStruct((1000, 64), "f4"),
    )

    def multiplies_the_whole_batch(platform):
        exported = jax.export.export(jax.jit(jax.vmap(jcg.cg)), platforms=[platform])(
            *batch
        )
        lines = exported.mlir_module().splitlines()
        return any("dot_general" in line and "1000x64x64" in line for line in lines)

    assert multiplies_the_whole_batch("cuda") and not multiplies_the_whole_batch("cpu")
