"""The Gaussian process of the manual, trained from poor starts with nothing tuned."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.data import have_data, read_regression
from benchmarks.harness import duration, table
from tests.manual import code_blocks
from tests.problems import ROOT

STEPS, HELD_OUT, MOST_ROWS = 100, 250, 3000
# The logarithms of the lengths, and of the variances of the signal and the noise.
STARTS = {"smooth": (3.0, 3.0, -9.0), "rough": (-3.0, -3.0, 2.0)}


def data_sets() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in ("airfoil", "concrete", "power_plant") * have_data("regression"):
        yield name, *read_regression(name)
    t = np.linspace(-50, 50, MOST_ROWS + HELD_OUT)
    noise = 0.1 * np.random.default_rng(0).normal(size=len(t))
    yield "a time series", t[:, None], np.sin(2 * t) + 0.7 * np.sin(t / 7) + noise


def recipe(X: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """The functions of the manual's program, on other data."""
    program, _ = code_blocks(ROOT / "docs" / "jobs" / "gaussian_process.md")
    names: dict[str, Any] = {}
    exec(program[: program.index("\nparams = {")], names)
    names.update(X=jnp.asarray(X), y=jnp.asarray(y))
    return names


def rows() -> Iterator[list[Any]]:
    for name, X, y in data_sets():
        order = np.random.default_rng(0).permutation(len(y))
        test, train = order[:HELD_OUT], order[HELD_OUT:][:MOST_ROWS]
        manual = recipe(X[train], y[train])
        for start, (length, variance, noise) in STARTS.items():
            params = {
                "log_lengths": jnp.full(X.shape[1], length, "float32"),
                "log_variance": jnp.float32(variance),
                "log_noise": jnp.float32(noise),
            }
            state, began = manual["optimiser"].init(params), time.perf_counter()
            for key in jax.random.split(jax.random.key(0), STEPS):
                params, state = manual["step"](params, state, key)
            mean, variance = jax.device_get(manual["predict"](params, X[test]))
            seconds = duration(time.perf_counter() - began)
            spread = np.sqrt(variance + manual["noise_of"](params))
            miss = abs(mean - y[test])
            scores = (
                f"{np.mean(miss**2) ** 0.5:.3f}",
                f"{np.mean(miss < 2 * spread):.0%}",
            )
            yield [name, len(train), start, seconds, *scores]


if __name__ == "__main__":
    header = ["data", "rows", "start", "time", "test error", "within 2σ"]
    table(f"{STEPS} steps of Adam in float32", header, rows())
