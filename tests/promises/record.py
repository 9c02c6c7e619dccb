"""Record what a release offers and stores, for the tests of all later ones.

Copy this folder into a checkout of the release, and there run
`python -m tests.promises.record FOLDER`. Then put that folder in `releases/`. A release
that kept the format of the one before it needs only its `interface.json`.
"""

import json
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from tests.promises.interface import describe
from tests.promises.jobs import JOBS, by_path


def record(folder):
    folder.mkdir(parents=True)
    (folder / "interface.json").write_text(json.dumps(describe(), indent=1) + "\n")
    for name, job in JOBS.items():
        state, step = job()
        step = jax.jit(step)
        for _ in range(3):
            state, _ = step(state)
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", state)
        np.savez(folder / f"{name}.npz", **by_path(state))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(state)))
        np.savez(folder / f"{name}.next.npz", *jax.tree.leaves(step(state)[1]))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
