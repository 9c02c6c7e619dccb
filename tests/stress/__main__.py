"""Solve random problems at default settings, and compare with dense float64 answers."""

import argparse
import collections
import sys

import jax

from tests.stress.trial import FAMILIES, FAULTS, family_number, trial

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*", type=int, default=range(FAMILIES))
parser.add_argument("--count", type=int, default=3125, help="problems in each family")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

total = collections.Counter()
for index in arguments.families:
    tally, faults = trial(index, arguments.count, arguments.seed)
    jax.clear_caches()
    total += tally
    print(index, family_number(index, arguments.seed), dict(tally), flush=True)
    for line in faults[:5]:
        print("   ", line, flush=True)

for finding in ("problems", "converged", "NaN derivatives", *FAULTS):
    print(f"{finding}: {total[finding]:,}")
sys.exit(any(total[fault] for fault in FAULTS))
