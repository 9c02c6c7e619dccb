"""Pictures of solves made with a history. They need matplotlib.

Each takes one `Solution`, a batch of them from vmap, a list, or a dictionary from
labels to any of these. It draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jcg import diagnostics
from jcg._core.arguments import check_choice
from jcg._core.operators.kinds import as_function
from jcg._core.optional import require
from jcg._core.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "paths", "spectrum"]

Quantity = Literal["residual", "error"]


def convergence(
    solutions: Any,
    ax: "Axes | None" = None,
    *,
    quantity: Quantity = "residual",
    condition: float | None = None,
) -> "Axes":
    """Plot progress against steps, relative to the start, on a logarithmic scale.

    Args:
        solutions: Solves with `history=True`. For `nonlinear_cg` the gradient is shown.
        ax: The axes to draw on.
        quantity: "residual", or "error" for `diagnostics.error_estimates`.
        condition: A condition number for which to draw CG's bound. That on the residual
            is √κ times that on the error.
    """
    check_choice(quantity, Quantity, "quantity")
    ax, longest, name = _axes(ax), 1, "estimated A-norm error"
    for label, solution in _labelled(solutions):
        if quantity == "error":
            values: Any = diagnostics.error_estimates(solution)
        elif hasattr(solution.history, "gradient_norm"):
            values, name = solution.history.gradient_norm, "‖gradient‖∞"
        else:
            values, name = solution.history.residual_norm, "residual"
        steps = int(np.max(solution.steps))
        curves = np.asarray(values, float).reshape(np.size(solution.steps), -1)[
            :, : steps + 1
        ]
        first = curves[:, :1]
        _draw(ax, label, [(c,) for c in curves / np.where(first > 0, first, np.nan)])
        longest = max(longest, steps)
    ax.set(yscale="log", xlabel="step", ylabel=f"{name} ÷ its first value")
    if condition is not None:
        k, factor = np.arange(longest + 1), 1 if quantity == "error" else condition**0.5
        bound = factor * diagnostics.chebyshev_bound(condition, k)
        bottom = ax.get_ylim()[0]
        ax.plot(k, bound, "k--", lw=1, label=f"CG's bound for κ = {condition:.3g}")
        ax.set_ylim(bottom=bottom)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _with_legend(ax)


def spectrum(
    solutions: Any, ax: "Axes | None" = None, *, eigenvalues: Any = None
) -> "Axes":
    """Plot the Ritz values of each solve in a row, on a logarithmic scale.

    Args:
        solutions: Linear solves with `history=True`.
        ax: The axes to draw on.
        eigenvalues: The true ones, to show in a row of their own.
    """
    ax, rows = _axes(ax), []
    if eigenvalues is not None:
        rows.append(("eigenvalues", np.ravel(eigenvalues)))
    for label, solution in _labelled(solutions):
        rows.append((label or "Ritz values", diagnostics.ritz_values(solution).ravel()))
    for height, (_, values) in enumerate(rows):
        ax.plot(values, np.full(len(values), height), "|", markersize=18)
    ax.set_yticks(range(len(rows)), [label for label, _ in rows])
    ax.set(xscale="log", xlabel="eigenvalue", ylim=(len(rows) - 0.5, -0.5))
    return ax


def paths(A: Any, b: Any, solutions: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot iterates over the contours of x'Ax/2 - b'x, for two real unknowns.

    A star marks the solution.

    Args:
        A: The matrix of the system.
        b: Its right-hand side.
        solutions: Its solves, made with `history="iterates"`.
        ax: The axes to draw on.
    """
    if np.shape(b) != (2,) or np.iscomplexobj(b):
        raise ValueError(f"b must be a real vector of shape (2,); got {np.shape(b)}.")
    ax, matrix = _axes(ax), np.asarray(jax.vmap(as_function(A, "A"))(np.eye(2)))
    centre = np.linalg.lstsq(matrix, b)[0]
    points = [centre[None]]
    for label, solution in _labelled(solutions):
        if getattr(solution.history, "x", None) is None:
            raise ValueError("paths needs solves made with history='iterates'.")
        members = np.reshape(solution.history.x, (np.size(solution.steps), -1, 2))
        _draw(ax, label, [member.T for member in members], marker="o", markersize=3.5)
        points.append(members.reshape(-1, 2))
    low, high = (f(np.vstack(points), axis=0) for f in (np.nanmin, np.nanmax))
    reach = 0.7 * (np.max(high - low) or 1) * np.linspace(-1, 1, 150)
    grid = np.stack(np.meshgrid(*((low + high) / 2 + reach[:, None]).T), -1)
    energy = np.sum((grid - centre) @ matrix * (grid - centre), -1)
    heights = np.sign(energy) * np.sqrt(abs(energy))
    ax.contour(
        *grid.transpose(2, 0, 1), heights, 14, colors="0.8", linewidths=0.8, zorder=0
    )
    ax.plot(*centre, "k*", markersize=10)
    ax.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    return _with_legend(ax)


def _axes(ax: "Axes | None") -> "Axes":
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _labelled(solutions: Any) -> Iterator[tuple[str | None, Solution]]:
    if isinstance(solutions, list | tuple):
        solutions = {f"solve {k + 1}": solution for k, solution in enumerate(solutions)}
    labelled = solutions if isinstance(solutions, dict) else {None: solutions}
    for label, solution in labelled.items():
        if getattr(solution, "history", None) is None:
            raise ValueError("Plots need each Solution to be made with history=True.")
        yield None if label is None else str(label), solution


def _draw(ax: "Axes", label: str | None, curves: list[Any], **style: Any) -> None:
    """The members of a batch share one colour and one entry in the legend."""
    style["alpha"] = max(len(curves) ** -0.3, 0.15)
    (first,) = ax.plot(*curves[0], label=label, **style)
    for curve in curves[1:]:
        ax.plot(*curve, color=first.get_color(), **style)


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
