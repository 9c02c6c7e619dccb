"""Multigrid on elasticity, in float64, to 1e-6: design loops, and how they scale."""

import functools
import sys
import time
import tracemalloc
from collections.abc import Iterator
from typing import Any

import cvxopt
import cvxopt.cholmod
import jax
import numpy as np
import pyamg

import jcg
from benchmarks.cantilever import Cantilever, on_host, optimise_directly
from benchmarks.direct import cholmod, for_cholmod
from benchmarks.harness import Entrant, compiled, duration, race, table
from examples.topology import VOLUME, compliance, optimise

RTOL = 1e-6


def name_of(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def with_pyamg(A: Any, beam: Cantilever) -> int:
    """The steps that it takes, with a new hierarchy. A is in blocks."""
    residuals: list[float] = []
    modes = jcg.precond.rigid_body_modes(beam.nodes)
    solver = pyamg.smoothed_aggregation_solver(A, modes, max_coarse=50)
    solver.solve(beam.load, tol=RTOL, maxiter=999, accel="cg", residuals=residuals)
    return len(residuals) - 1


def in_blocks(A: Any, beam: Cantilever) -> Any:
    A = A.tobsr(2 * (len(beam.shape),))
    A.indices, A.indptr = A.indices.astype("int32"), A.indptr.astype("int32")
    return A


def numeric_cholmod(A: Any, b: np.ndarray) -> Entrant:
    """The ordering and the symbolic factorisation are made once, outside the race."""
    A = for_cholmod(A)
    factor = cvxopt.cholmod.symbolic(A)

    def run() -> np.ndarray:
        x = cvxopt.matrix(b)
        cvxopt.cholmod.numeric(A, factor)
        cvxopt.cholmod.solve(factor, x)
        return np.ravel(x)

    return Entrant(run)


def refreshed(density: Any, beam: Cantilever, M: Any) -> tuple[Any, Any]:
    A = beam.matrix(density)
    u = jcg.cg(A, beam.load, M=M.refresh(A), rtol=RTOL, on_failure="nan")
    return beam.load @ u.x, u.steps


def last_design_rows() -> Iterator[list[Any]]:
    for shape in ((240, 80), (40, 20, 16)):
        beam = Cantilever(*shape)
        density, M = optimise(shape)[0], beam.multigrid()
        A, args = on_host(beam, density), (density, jax.device_put(beam), M)
        ours = {
            "stencil": compiled(jax.value_and_grad(compliance, has_aux=True), density),
            "algebraic": compiled(jax.value_and_grad(refreshed, has_aux=True), *args),
        }
        exact = numeric_cholmod(A, beam.load)
        amg = Entrant(functools.partial(with_pyamg, in_blocks(A, beam), beam))
        race([*ours.values(), exact, amg], rounds=9, pause=0.5)
        for kind, each in ours.items():
            (value, steps), _ = each.result
            np.testing.assert_allclose(value, beam.load @ exact.result, rtol=1e-6)
            cells = duration(each.seconds), each.over(exact), each.over(amg)
            yield [name_of(shape), kind, steps, amg.result, *cells]


def last_design() -> None:
    header = ["elements", "multigrid", "steps", "pyamg's", "time"]
    header += ["vs CHOLMOD", "vs pyamg"]
    table("The last design", header, last_design_rows())


def whole_loop() -> None:
    beam = Cantilever(240, 80)
    ours = optimise(beam.shape)[1][-1]
    exact = optimise_directly(beam, lambda A, b: cholmod(for_cholmod(A), b))[-1]
    row = [f"{ours:.4f}", f"{exact:.4f}"]
    table("The compliance after 25 rounds, on 240 × 80", ["jcg", "CHOLMOD"], [row])


def growth_rows() -> Iterator[list[Any]]:
    for shape in ((75, 25), (150, 50), (240, 80), (300, 100), (759, 253)):
        beam = Cantilever(*shape)
        density = np.full(shape, VOLUME)
        A, blocks = beam.matrix(density), in_blocks(on_host(beam, density), beam)
        tracemalloc.start()
        beam.multigrid()
        host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        start, M = time.perf_counter(), beam.multigrid()
        set_up = time.perf_counter() - start
        refresh = compiled(lambda M, A: M.refresh(A), M, A)
        race([refresh], rounds=5)
        steps = jcg.cg(A, beam.load, M=M, rtol=RTOL).steps, with_pyamg(blocks, beam)
        n = len(beam.load)
        seconds = (f"{1e6 * each / n:.3g}" for each in (set_up, refresh.seconds))
        memory = (f"{each / n:,.0f}" for each in (host, refresh.peak_bytes or 0))
        yield [f"{n:,}", *steps, *seconds, *memory]


def growth() -> None:
    header = ["unknowns", "steps", "pyamg's", "set-up, µs", "refresh, µs"]
    header += ["set-up, bytes", "refresh, bytes"]
    table("A uniform cantilever, for each unknown", header, growth_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["last_design", "whole_loop", "growth"]:
        globals()[part]()
