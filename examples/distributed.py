"""Solve and differentiate a 3-D Poisson problem that is split over several processes.

With no arguments this starts two processes on this machine, and checks their answer
against that of one. On a cluster, run `distributed.py --worker` on every host.
"""

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jcg

VARIANTS = ("standard", "single_reduction")


def poisson(u: Array, shift: Array) -> Array:
    """The seven-point Laplacian plus a shift, on a grid that wraps around."""
    neighbours = sum(jnp.roll(u, k, axis) for axis in range(3) for k in (-1, 1))
    return (6 + shift) * u - neighbours


def energy(shift: Array, source: Array, variant: Any) -> tuple[Array, Array]:
    options = {"rtol": 1e-5, "variant": variant, "on_failure": "nan"}
    solution = jcg.cg(lambda u: poisson(u, shift), source, **options)
    return jnp.sum(solution.x * source), solution.steps


def work(side: int) -> dict[str, Any]:
    """What every process runs. The grid is cut into slabs, one for each device."""
    mesh = jax.make_mesh((jax.device_count(),), ("z",), (jax.sharding.AxisType.Auto,))
    source = jax.jit(
        lambda: jax.random.normal(jax.random.key(0), 3 * (side,)),
        out_shardings=jax.NamedSharding(mesh, jax.P("z")),
    )()
    run = jax.jit(jax.value_and_grad(energy, has_aux=True), static_argnums=2)
    results, times = {}, {variant: [] for variant in VARIANTS}
    for _ in range(4):  # The first round compiles.
        for variant in VARIANTS:
            start = time.perf_counter()
            (value, steps), slope = jax.block_until_ready(run(0.05, source, variant))
            times[variant].append(time.perf_counter() - start)
            results[variant] = {
                "energy": float(value),
                "slope": float(slope),
                "steps": int(steps),
                "seconds": statistics.median(times[variant][-3:]),
            }
    return results


def launch(side: int, count: int = 2, timeout: float = 240) -> dict[str, Any]:
    """Run `count` workers on loopback, and leave none behind."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, __file__, "--worker", f"--side={side}"]
    command += [f"--coordinator={address}", f"--count={count}"]
    # A proxy in the environment would be asked for the loopback address too.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env["JAX_PLATFORMS"] = "cpu"
    workers = []
    try:
        for rank in range(count):
            output = subprocess.DEVNULL if rank else subprocess.PIPE
            arguments = [*command, f"--rank={rank}"]
            workers.append(subprocess.Popen(arguments, stdout=output, env=env))
        printed, _ = workers[0].communicate(timeout=timeout)
        if any(worker.wait(timeout=30) for worker in workers):
            raise RuntimeError("A worker failed; its message is above.")
        return json.loads(printed.splitlines()[-1])
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32, help="points along each edge")
    parser.add_argument("--worker", action="store_true", help="be one of the processes")
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--count", type=int, help="the number of processes")
    parser.add_argument("--rank", type=int, help="the number of this process")
    args = parser.parse_args()
    if args.worker:
        # Under Slurm, Open MPI and on Cloud TPU, JAX finds these three by itself.
        jax.distributed.initialize(args.coordinator, args.count, args.rank)
        results = work(args.side)
        if jax.process_index() == 0:
            print(json.dumps(results))
        return
    two, one = launch(args.side), work(args.side)
    for variant in VARIANTS:
        for name, result in (
            ("one process", one[variant]),
            ("two processes", two[variant]),
        ):
            print(
                f"{variant}, {name}:",
                *(f"{k} {v:.6g}" for k, v in result.items()),
                sep="  ",
            )
        for key in ("energy", "slope"):
            if not abs(two[variant][key] / one[variant][key] - 1) < 1e-4:
                raise SystemExit(
                    f"The {key} of {variant} differs between the two runs."
                )


if __name__ == "__main__":
    main()
