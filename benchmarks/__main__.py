"""Run the benchmarks, each in a process of its own, and print Markdown tables."""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

SUITES = [
    "linear",
    "batches",
    "sparse",
    "defaults",
    "compiling",
    "calls",
    "projected",
    "bounded",
    "inverse",
    "unsymmetric",
    "nonlinear",
    "no_tolerance",
    "equilibrium",
    "preconditioners",
    "stencil",
    "design",
    "recycling",
    "many",
    "gaussian",
    "unattended",
    "scaling",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("suites", nargs="*", help=f"any of {SUITES}; all by default")
suites = parser.parse_args().suites or SUITES
if unknown := set(suites) - set(SUITES):
    parser.error(f"no such suite: {', '.join(sorted(unknown))}")
print(
    f"JAX {version('jax')}, SciPy {version('scipy')}, "
    f"Python {platform.python_version()}, {os.cpu_count()} cores\n"
    "A comparison reads: jcg's speed (first call, jcg / peer; calls to get ahead).",
    flush=True,
)
for suite in suites:
    subprocess.run([sys.executable, "-m", f"benchmarks.{suite}"], check=True)
