"""Test and time jcg on the device that JAX finds, and print a report to paste.

Every peer runs on that device too. With `--short` the problems are small, and the times
mean little.
"""

import argparse
import functools
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jcg
from benchmarks.harness import compiled, duration, race, table, times
from benchmarks.workloads import (
    cholesky,
    kernel,
    noise,
    squared_distances,
    with_conditions,
)
from tests.grids import Diffusion, inclusion, source

# The error that a converged solve may have in float32.
PROMISED = 5e-3
TESTS = {
    "the ladder": ["tests/ladder/test_ladder.py", "-k", "f4"],
    "the precision of products": ["tests/core/tracing/test_precision.py"],
}


class Job(NamedTuple):
    name: str
    peer_name: str
    ours: Callable[..., Any]
    peer: Callable[..., Any]
    args: tuple[Any, ...]
    exact: np.ndarray


def solved(A: Any, b: Any, M: Any = None) -> Any:
    return jcg.cg(A, b, M=M, on_failure="nan").x


def batch(count: int, n: int = 64) -> Job:
    A, b = with_conditions(np.geomspace(3, 1000, count), n), noise(count, n)
    exact = np.linalg.solve(A.astype("f8"), b[..., None])[..., 0]
    name = f"{count:,} systems of order {n}"
    return Job(name, "Cholesky", jax.vmap(solved), jax.vmap(cholesky), (A, b), exact)


def regression(n: int) -> Job:
    X, y = noise(n, 2), noise(n)
    K = np.asarray(kernel(squared_distances(X, X), 0.0))
    exact = scipy.linalg.solve(K + 0.1 * np.eye(n), y, assume_a="pos")

    def ours(K: Any, y: Any) -> Any:
        M = jcg.precond.pivoted_cholesky(K, 100, shift=0.1)
        return solved(lambda v: K @ v + 0.1 * v, y, M)

    def peer(K: Any, y: Any) -> Any:
        return cholesky(K + 0.1 * jnp.eye(n), y)

    return Job(f"a kernel on {n:,} points", "Cholesky", ours, peer, (K, y), exact)


def diffusion(side: int) -> Job:
    A = Diffusion.of(inclusion((side, side), 1e3).astype("f4"), "fixed")
    b, diagonal = source((side, side)), A.matrix().diagonal().reshape(side, side)

    def ours(A: Any, b: Any, _: Any) -> Any:
        return solved(A, b, jcg.precond.stencil_multigrid(A, like=b))

    def peer(A: Any, b: Any, diagonal: Any) -> Any:
        return jax.scipy.sparse.linalg.cg(A, b, M=lambda r: r / diagonal)[0]

    name, args = f"diffusion on {side:,}²", (A, b, diagonal)
    return Job(name, "jax.scipy with Jacobi", ours, peer, args, A.solved(b))


def timed(job: Job, passed: list[bool]) -> list[str]:
    args = jax.device_put(job.args)
    both = ours, peer = compiled(job.ours, *args), compiled(job.peer, *args)
    race(both, rounds=5)
    size = np.linalg.norm(job.exact)
    errors = [np.linalg.norm(each.result - job.exact) / size for each in both]
    passed.append(errors[0] <= PROMISED)
    gain = ours.over(peer)
    return [
        job.name,
        job.peer_name,
        duration(ours.seconds),
        times(gain.speedup),
        gain.first_calls,
        gain.repaid,
        " / ".join(f"{error:.0e}" for error in errors),
    ]


def tested(is_short: bool, passed: list[bool]) -> Iterator[list[str]]:
    """Each in a process of its own, before this one claims the device's memory."""
    for name, arguments in TESTS.items():
        command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *arguments]
        command += ["-m", "not slow"] * is_short
        run = subprocess.run(command, capture_output=True, text=True)
        passed.append(run.returncode == 0)
        if run.returncode:
            print(run.stdout, run.stderr, file=sys.stderr)
        yield [name, "".join(run.stdout.splitlines()[-1:])]


def main(short: bool) -> bool:
    passed: list[bool] = []
    table("Tests", ["tests", "result"], list(tested(short, passed)))
    sizes = (64, 300, 48) if short else (2048, 6000, 1024)
    jobs = map(lambda make, n: make(n), (batch, regression, diffusion), sizes)
    header = ["job", "peer", "time", "speed", "first call, jcg / peer"]
    header += ["calls to get ahead", "error, jcg / peer"]
    rows = map(functools.partial(timed, passed=passed), jobs)
    table("Solves in float32, with default settings", header, rows)
    device = jax.devices()[0]
    print(
        f"\n{'All is well' if all(passed) else 'SOMETHING FAILED'} on "
        f"{device.device_kind} ({device.platform}), with jcg {version('jcg')}, "
        f"JAX {jax.__version__} and Python {platform.python_version()}."
    )
    return all(passed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="use small problems")
    sys.exit(not main(parser.parse_args().short))
