"""Timing that survives a noisy machine, and the tables it is reported in."""

import dataclasses
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax

PRODUCTS = 100


@dataclasses.dataclass
class Entrant:
    """One library's way to do a job, ready to run.

    Attributes:
        compile_seconds: Tracing, lowering and compiling. None for NumPy code.
        peak_bytes: The temporaries and results that XLA allocates for one call.
        first_seconds: The first call from cold caches, with any compilation.
    """

    run: Callable[[], Any]
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    first_seconds: float | None = None
    result: Any = None
    times: list[float] = dataclasses.field(default_factory=list)

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    def speedup_over(self, other: "Entrant") -> float:
        """The median over the rounds of the ratio within a round."""
        pairs = zip(other.times, self.times, strict=True)
        return statistics.median(theirs / ours for theirs, ours in pairs)

    def over(self, other: "Entrant") -> "Gain":
        firsts = self.first_seconds, other.first_seconds
        return Gain(self.speedup_over(other), self.seconds, *firsts)

    def afresh(self) -> "Entrant":
        """The same entrant, for another race."""
        return dataclasses.replace(self, times=[])


class Gain(NamedTuple):
    """How jcg compares with a peer, in repeated calls and in the first."""

    speedup: float
    seconds: float
    first_seconds: float
    peer_first_seconds: float

    @classmethod
    def mean(cls, gains: Iterable["Gain"]) -> "Gain":
        return cls(*map(statistics.geometric_mean, zip(*gains, strict=True)))

    @property
    def first_calls(self) -> str:
        return f"{duration(self.first_seconds)} / {duration(self.peer_first_seconds)}"

    @property
    def repaid(self) -> str:
        """The number of calls from which jcg is ahead, with the first counted."""
        if self.speedup <= 1:
            return "never"
        debt = self.first_seconds - self.peer_first_seconds
        calls = 1 + max(0, math.ceil(debt / (self.seconds * (self.speedup - 1))))
        return f"{float(f'{calls:.2g}'):,.0f}"

    def __str__(self) -> str:
        return f"{times(self.speedup)} ({self.first_calls}; {self.repaid})"


def compiled(function: Callable[..., Any], *args: Any) -> Entrant:
    """Compile `function` from cold caches."""
    jax.clear_caches()
    jitted = jax.jit(function)
    start = time.perf_counter()
    executable = jitted.lower(*args).compile()
    seconds = time.perf_counter() - start
    memory = executable.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Entrant(lambda: jax.block_until_ready(executable(*args)), seconds, peak)


def race(entrants: Iterable[Entrant], rounds: int = 9, pause: float = 0.0) -> None:
    """Time the entrants in alternation, so that all meet the same noise.

    A `pause` before each lets the threads of the one before it fall asleep. Put jcg
    first, so that its first call gains nothing from what another has traced.
    """
    entrants = list(entrants)
    jax.clear_caches()
    for entrant in entrants:
        start = time.perf_counter()
        entrant.result = entrant.run()
        seconds = time.perf_counter() - start
        if entrant.first_seconds is None:
            entrant.first_seconds = (entrant.compile_seconds or 0) + seconds
        if seconds < 0.5:
            entrant.run()
    for _ in range(rounds):
        for entrant in entrants:
            time.sleep(pause)
            count = int(0.05 / entrant.times[-1]) if entrant.times else 1
            entrant.times.append(_time(entrant.run, max(1, count)))


def race_apart(ours: Entrant, numpy: list[Entrant], rounds: int) -> Entrant:
    """The threads of SciPy's BLAS go on spinning, and would slow whatever is next."""
    again = ours.afresh()
    race([again, *numpy], rounds, pause=0.2)
    return again


def products_alone(apply: Callable[[Any, Any], Any], data: Any, v: Any) -> Entrant:
    """The limit of this machine: a loop of `apply(data, v)`, to race with a solve."""

    def loop(data: Any, v: Any) -> Any:
        def step(_: int, v: Any) -> Any:
            return jax.tree.map(lambda x: x / 128, apply(data, v))

        return jax.lax.fori_loop(0, PRODUCTS, step, v)

    return compiled(loop, data, v)


def over_limit(entrant: Entrant, limit: Entrant, products: Any) -> str:
    """An entrant's time over that of its `products`, at the pace of `limit`."""
    return f"{limit.speedup_over(entrant) * PRODUCTS / float(products):.1f}"


def _time(run: Callable[[], Any], count: int) -> float:
    start = time.perf_counter()
    for _ in range(count):
        run()
    return (time.perf_counter() - start) / count


def duration(seconds: float) -> str:
    for unit, name in ((1, "s"), (1e-3, "ms")):
        if seconds >= unit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds * 1e6:.3g} µs"


def times(ratio: float) -> str:
    return f"{ratio:.2f}×" if ratio < 10 else f"{ratio:.0f}×"


def megabytes(count: int | None) -> str:
    return "–" if count is None else f"{count / 1e6:.3g}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
