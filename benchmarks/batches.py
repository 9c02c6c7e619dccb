"""The gain on a batch: across sizes, beside other work, and on several devices."""

import contextlib
import multiprocessing
import sys
from collections.abc import Iterator
from multiprocessing.connection import Connection

import jax
import numpy as np

from benchmarks.harness import Entrant, compiled, duration, race, table, times
from benchmarks.linear import RTOL, posed, with_jax, with_jcg
from benchmarks.workloads import Workload, batch, many_leaves, mixed_batch

PROCESSES = multiprocessing.get_context("spawn")


def both(work: Workload, *args: jax.Array) -> list[Entrant]:
    """jcg and jax.scipy, checked to reach the tolerance."""
    entrants = [compiled(posed(work, f), *args) for f in (with_jcg, with_jax)]
    if not max(work.residual(e.run()) for e in entrants) <= 1.5 * RTOL:
        raise SystemExit(f"{work.name}: a solver missed the tolerance.")
    return entrants


def worst_of_five(ours: Entrant, theirs: Entrant) -> str:
    ours, theirs = ours.afresh(), theirs.afresh()
    race([ours, theirs], rounds=5)
    return times(np.divide(theirs.times, ours.times).min())


def sweep_the_cache(started: Connection) -> None:
    arrays = np.ones((2, 10_000_000))
    started.send(None)
    while True:
        arrays[0] = arrays[1]


@contextlib.contextmanager
def busy_cache() -> Iterator[None]:
    ours, its = PROCESSES.Pipe()
    process = PROCESSES.Process(target=sweep_the_cache, args=(its,), daemon=True)
    process.start()
    ours.recv()
    yield
    process.terminate()


def size_rows() -> Iterator[list[str]]:
    for n in (32, 48, 64, 96):
        works = [mixed_batch(count, n) for count in (1000, 4000)]
        pairs = [both(work, work.data, work.b) for work in works]
        quiet = [worst_of_five(*pair) for pair in pairs]
        with busy_cache():
            yield [str(n), *quiet, *(worst_of_five(*pair) for pair in pairs)]


def sizes() -> None:
    header = [
        "order",
        "1,000 systems",
        "4,000",
        "1,000, busy cache",
        "4,000, busy cache",
    ]
    table("Mixed batches vs jax.scipy, the worst of five runs", header, size_rows())


def serve(count: int, orders: Connection) -> None:
    """In a process with `count` devices, run each solve whenever told to."""
    jax.config.update("jax_num_cpu_devices", count)
    mixed = mixed_batch(2048, 64)
    works = [mixed, batch("κ = 100", np.full(8192, 100.0), 16), many_leaves()]
    jobs = {w.name: compiled(posed(w, with_jcg), w.data, w.b) for w in works}
    orders.send(list(jobs))
    if count == 2:
        mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
        split = jax.device_put(
            (mixed.data, mixed.b), jax.NamedSharding(mesh, jax.P("i"))
        )
        jobs["jcg"], jobs["jax.scipy"] = both(mixed, *split)
    while True:
        jobs[orders.recv()].run()
        orders.send(None)


def devices() -> None:
    """The count of devices is fixed when JAX starts, so processes race each other."""
    pipes = {}
    for count in (1, 2, 4):
        pipes[count], its = PROCESSES.Pipe()
        PROCESSES.Process(target=serve, args=(count, its), daemon=True).start()
    names, *_ = [pipe.recv() for pipe in pipes.values()]

    def raced(*jobs: tuple[int, str]) -> list[Entrant]:
        entrants = [
            Entrant(lambda pipe=pipes[count], name=name: pipe.send(name) or pipe.recv())
            for count, name in jobs
        ]
        race(entrants, rounds=15)
        return entrants

    ours, theirs = raced((2, "jcg"), (2, "jax.scipy"))
    row = [names[0], duration(ours.seconds), times(ours.speedup_over(theirs))]
    table("Sharded over two devices", ["work", "jcg", "vs jax.scipy"], [row])
    rows = []
    for name in names:
        one, *more = raced(*((count, name) for count in pipes))
        rows.append([name, *(f"{one.speedup_over(e):.2f}" for e in more)])
    table("Not sharded: time ÷ that with one device", ["work", "2", "4"], rows)
    for process in PROCESSES.active_children():
        process.terminate()


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sizes", "devices"]:
        globals()[part]()
