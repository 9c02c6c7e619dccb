"""Each example, run briefly."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

from benchmarks.cantilever import Cantilever, optimise_directly
from examples import (
    bubble,
    conservation,
    deblur,
    equilibrium,
    gaussian_process,
    hessian_free,
    hypergradient,
    implicit_layer,
    plate,
    portfolio,
    topology,
)
from tests.problems import ROOT, assert_close, poisson


@pytest.mark.slow
@pytest.mark.optimised
def test_plate():
    assert plate.main(steps=100) < 0.2


@pytest.mark.slow
def test_matrix_market(tmp_path):
    scipy.io.mmwrite(tmp_path / "grid.mtx", poisson(6))
    whole = gzip.compress((tmp_path / "grid.mtx").read_bytes())
    (tmp_path / "cut.mtx.gz").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "blank.mtx").touch()
    scipy.io.mmwrite(tmp_path / "empty.mtx", poisson(6)[:0, :0])
    bad = [
        tmp_path / name
        for name in ("absent.mtx", "cut.mtx.gz", "blank.mtx", "empty.mtx")
    ]
    script = ROOT / "examples" / "matrix_market.py"
    command = [sys.executable, script, *bad, tmp_path / "grid.mtx"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (
        "= -2.000000" in run.stdout and "nan" not in run.stdout and run.returncode == 1
    )
    assert [line.split(": ")[0] for line in run.stderr.splitlines()] == list(
        map(str, bad)
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_equilibrium():
    assert equilibrium.main(epochs=5) > 0.9


@pytest.mark.slow
def test_implicit_layer(x64):
    results = implicit_layer.main(steps=40)
    assert results["accuracy"] > 0.8 and results["gradient error"] < 1e-6
    assert results["Implicit"][0] == results["Implicit"][1]
    assert results["Unrolled"][1] > 10 * results["Unrolled"][0]


@pytest.mark.slow
def test_conservation():
    results = conservation.main(steps=30)
    assert results["loss ratio"] < 0.3 and results["violation"] < 2e-6


@pytest.mark.slow
@pytest.mark.optimised
def test_deblur(tmp_path):
    blurred, first, learned = deblur.main(picture=tmp_path / "picture.png")
    assert learned > max(blurred, first) + 0.2 and (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_portfolio():
    results = portfolio.main(steps=40)
    assert results["share of the gain"] > 0.7 and results["violation"] < 2e-6


@pytest.mark.slow
def test_hypergradient():
    assert hypergradient.main(steps=25)["test error ratio"] < 0.8


@pytest.mark.slow
def test_hessian_free():
    """It runs on the clock, so only what holds after any number of steps is checked."""
    for losses in hessian_free.main(seconds=0.3).values():
        assert np.isfinite(losses).all() and losses[-1] < losses[0]


@pytest.mark.slow
def test_gaussian_process(tmp_path):
    ours, exact = gaussian_process.main(300, 20, tmp_path / "picture.png")
    assert ours["error"] == pytest.approx(exact["error"], rel=0.02)
    assert ours["log likelihood"] == pytest.approx(exact["log likelihood"], abs=0.03)
    assert (tmp_path / "picture.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.optimised
def test_topology(tmp_path, x64):
    compliances = topology.main((30, 10), tmp_path / "design.png")
    assert_close(compliances / optimise_directly(Cantilever(30, 10)), 1, 1e-3)
    assert compliances[-1] < compliances[0] / 3 and (tmp_path / "design.png").exists()


@pytest.mark.slow
def test_bubble(tmp_path):
    slope, difference = bubble.main(24, tmp_path / "picture.png")
    assert slope == pytest.approx(difference, rel=0.01) and slope > 0.05
    assert (tmp_path / "picture.png").exists()
