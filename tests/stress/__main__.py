"""Climb the ladder of ordinary problems, and then solve small and hostile ones."""

import argparse
import collections
import sys

import jax

from tests.ladder.__main__ import run
from tests.stress.trial import FAMILIES, FAULTS, family_number, trial

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*", type=int, help="these alone, and no ladder")
parser.add_argument("--count", type=int, default=500, help="problems in each family")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

is_climbed = bool(arguments.families) or run()
total = collections.Counter()
for index in arguments.families or range(FAMILIES):
    tally, faults = trial(index, arguments.count, arguments.seed)
    jax.clear_caches()
    total += tally
    print(index, family_number(index, arguments.seed), dict(tally), flush=True)
    for line in faults[:5]:
        print("   ", line, flush=True)

for finding in ("problems", "converged", "NaN derivatives", *FAULTS):
    print(f"{finding}: {total[finding]:,}")
# On a singular matrix, rounding can look just like a small eigenvalue. The verdict then
# errs on the safe side, so a rare false alarm is no fault of the tree.
silent, alarms = (
    sum(total[fault] for fault in pair) for pair in (FAULTS[:2], FAULTS[2:])
)
sys.exit(not is_climbed or silent > 0 or 2000 * alarms > total["problems"])
