"""Draw the README's figure from the tables in docs/benchmarks.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"


def speedups(page: str) -> dict[str, list[float]]:
    """For each row of the first table, its ratios under the two JAX versions."""
    first_table = re.search(r"\n\| work \|.*?\n\n", page, re.DOTALL)[0]
    rows = [line.split("|")[1:-1] for line in first_table.strip().splitlines()[2:]]
    return {r[0].strip(): [float(x) for x in re.findall(r"[\d.]+", r[2])] for r in rows}


def main() -> None:
    ratios = speedups((DOCS / "benchmarks.md").read_text())
    figure, axes = plt.subplots(figsize=(8, 4.4), layout="constrained")
    places = np.arange(len(ratios))
    for k, version in enumerate(["JAX 0.10", "JAX 0.12"]):
        widths = [pair[k] for pair in ratios.values()]
        bars = axes.barh(places + 0.4 * k - 0.2, widths, 0.38, label=version)
        axes.bar_label(bars, fmt="%.2f×", fontsize=8, padding=8)
    axes.axvline(1, color="black", lw=0.8)
    axes.set_yticks(places, ratios)
    axes.set(xlabel="speed relative to the best alternative, on two CPU cores")
    axes.margins(x=0.1)
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    figure.savefig(DOCS / "speedups.png", dpi=100)


if __name__ == "__main__":
    main()
