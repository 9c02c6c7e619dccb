"""Draw the opening table of docs/benchmarks.md, for that page and the README."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
TICKS = (0.1, 0.3, 1, 3, 10)


def opening_table(page: str) -> list[list[str]]:
    """The cells of the first table, without its heading, links or emphasis."""
    block = next(block for block in page.split("\n\n") if block.startswith("|"))
    return [
        [cell.split("](")[0].strip(" *[").replace("`", "") for cell in cells[1:-1]]
        for cells in (line.split("|") for line in block.splitlines()[2:])
    ]


def main() -> None:
    rows = [row[:3] for row in opening_table((DOCS / "benchmarks.md").read_text())]
    jobs, _, labels = zip(*rows, strict=True)
    ratios = np.array([float(label.rstrip("×")) for label in labels])
    figure, axes = plt.subplots(figsize=(9, 1 + len(rows) / 4), layout="constrained")
    colours = np.where(ratios >= 1, "tab:blue", "tab:orange")
    axes.barh(jobs, ratios - 1, left=1, color=colours)
    for place, ((_, peer, label), ratio) in enumerate(zip(rows, ratios, strict=True)):
        side, align = (4, "left") if ratio < 1 else (-4, "right")
        axes.annotate(
            f"{label} {peer}",
            (1, place),
            (side, 0),
            textcoords="offset points",
            ha=align,
            va="center",
            fontsize=9,
        )
    axes.axvline(1, color="black", lw=0.8)
    axes.set(xscale="log", xlabel="jcg's speed relative to the best alternative")
    axes.set_xticks(TICKS, [f"{tick}×" for tick in TICKS])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speedups.png", dpi=100)


if __name__ == "__main__":
    main()
