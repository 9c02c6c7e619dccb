"""Climb the ladder, and count silent faults, false alarms and waste.

A rung's line has its name, n and status; steps/the textbook's steps, the error, the
estimate of it and the textbook's error; the same for the gradient; and its faults.
"""

import argparse
import collections
import math
import statistics
import sys
import time

import jax

from benchmarks.data import DATA
from tests.ladder.judge import FAULTS
from tests.ladder.problems import DTYPES, RUNGS
from tests.ladder.trial import trial


def run(substrings=(), dtype=None, largest=math.inf, verbose=False):
    """Try the rungs whose names hold any of the substrings. True if all is well."""
    rungs = [
        rung
        for rung in RUNGS
        if any(part in rung.name for part in substrings or [""])
        and dtype in (None, rung.dtype)
        and rung.n <= largest
    ]
    if not rungs:
        print("No rung matches.")
        return False
    results, began = [], time.perf_counter()
    for rung in rungs:
        if rung.needs_data and not DATA.exists():
            print(f"{rung.name} skipped: the public test data is absent; set JCG_DATA")
            continue
        started = time.perf_counter()
        results.append(trial(rung))
        extra = _details(results[-1], time.perf_counter() - started) if verbose else ""
        print(line(rung, results[-1]) + extra, flush=True)
        if len(results) % 100 == 0:  # A process has only so many memory mappings.
            jax.clear_caches()
    print(f"\n{len(results)} rungs in {time.perf_counter() - began:.0f} s")
    return _totals(results)


def line(rung, result):
    def columns(comparison, estimate=""):
        ours, book, _ = comparison
        steps = f"{ours.steps}/{book.steps}{'' if book.success else '+'}"
        return f"{steps:>12} {ours.error:7.1e}{estimate} {book.error:7.1e}"

    estimate = "       -" if result.estimate is None else f" {result.estimate:7.1e}"
    faults = result.answer.faults + [f"gradient {f}" for f in result.gradient.faults]
    return (
        f"{rung.name:58} {rung.n:6} {result.status[:9]:9}"
        f"{columns(result.answer, estimate)} |{columns(result.gradient)}"
        f"  {', '.join(faults).upper()}"
    ).rstrip()


def _details(result, seconds):
    if result.loose is None:
        return f"  [{seconds:.1f} s]"
    estimate, error = result.loose
    return (
        f"  [{seconds:.1f} s; loose rtol: error {error:.1e}, estimate {estimate:.1e}]"
    )


def _totals(results):
    good = True
    for part in ("answer", "gradient"):
        tally = collections.Counter(f for r in results for f in getattr(r, part).faults)
        print(f"{part}s:", ", ".join(f"{fault} {tally[fault]}" for fault in FAULTS))
        good &= not tally
    default = [(r.estimate, r.answer.ours.error, r.dense) for r in results]
    loose = [(*r.loose, True) for r in results if r.loose]
    good &= _estimates("by default", default)
    # A loose tolerance stops before the small eigenvalues show, so this only informs.
    _estimates("at a loose rtol", loose)
    return good


def _estimates(title, cases):
    """Whether `solution.error` is seldom far too low, and not usually far too high."""
    ratios = [
        (estimate / error, dense)
        for estimate, error, dense in cases
        if estimate is not None and 0 < error < math.inf
    ]
    if not ratios:
        print(f"estimate {title}: no cases")
        return True
    low = sum(not ratio >= 0.1 for ratio, _ in ratios)
    on_dense = [ratio for ratio, dense in ratios if dense]
    median = statistics.median(on_dense) if on_dense else math.nan
    good = 50 * low <= len(ratios) and (not on_dense or 0.1 <= median <= 10)
    print(
        f"estimate {title}: under a tenth of the error in {low} of {len(ratios)};"
        f" {median:.2g} times it at the median of {len(on_dense)} dense problems"
        + ("" if good else "  MISSED")
    )
    return good


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("substrings", nargs="*", help="of the names of rungs to try")
    parser.add_argument("--dtype", choices=DTYPES)
    parser.add_argument("--largest", type=int, default=math.inf, help="most unknowns")
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="add times and loose-rtol trials"
    )
    sys.exit(not run(**vars(parser.parse_args())))
