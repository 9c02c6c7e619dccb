"""Watching a solve from inside compiled code."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jcg._core.arguments import check_size
from jcg._core.batching.members import anywhere, call_per_member
from jcg._core.optional import require

Callback = Callable[[int, float], Any]


@dataclasses.dataclass(frozen=True)
class Progress:
    """Pass as `progress=` to hear from a solve while it runs, under jit too.

    Under vmap each member calls separately. Derivative solves are silent. Without it,
    nothing of this is in the compiled program.

    Attributes:
        callback: Called on the host as `callback(steps, residual_norm)`.
        every: The number of steps between calls.
        finish: Called like `callback`, once, when the solve ends.
    """

    callback: Callback
    every: int = 1
    finish: Callback | None = None

    def __post_init__(self) -> None:
        check_size(self.every, "every")
        if not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}.")


def progress_bar(every: int = 10, **options: Any) -> Progress:
    """A `Progress` that shows the steps and the residual of each solve. It needs tqdm.

    Args:
        every: The number of steps between updates.
        options: Keywords for `tqdm`, such as `desc`, or `total` for a fixed budget.
    """
    tqdm = require("tqdm.auto", "progress").tqdm
    bars: list[Any] = []

    def update(steps: int, residual_norm: float) -> None:
        if not bars:
            bars.append(tqdm(**{"unit": " steps", **options}))
        bars[0].set_postfix_str(f"residual {residual_norm:.2e}", refresh=False)
        bars[0].update(max(steps - bars[0].n, 0))

    def finish(steps: int, residual_norm: float) -> None:
        update(steps, residual_norm)
        bars.pop().close()

    return Progress(update, every, finish)


def check_progress(progress: Any) -> Progress | None:
    if progress is not None and not isinstance(progress, Progress):
        raise TypeError(
            "progress must be jcg.Progress(callback), jcg.progress_bar() or None; got "
            f"{progress!r}."
        )
    return progress


def announce_step(progress: Progress, taken: Array, steps: Array, norm: Array) -> None:
    def if_due(due: bool, steps: int, norm: float) -> None:
        if due:
            progress.callback(steps, norm)

    due = taken & (steps % progress.every == 0)
    lax.cond(
        anywhere(due), lambda: call_per_member(if_due, due, steps, norm), lambda: None
    )


def announce_end(progress: Progress | None, steps: Array, norm: Array) -> None:
    if progress is not None and progress.finish is not None:
        call_per_member(progress.finish, steps, norm)
