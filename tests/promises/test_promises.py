"""Programs and checkpoints of every release go on working. See `record.py`."""

import ast
import json
import pickle
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

from tests.problems import assert_close
from tests.promises.interface import describe
from tests.promises.jobs import JOBS, by_path

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
# They are no sweep, since a thinned one would leave most of them unopened.
CHECKPOINTS = [
    pytest.param(
        release,
        path.stem,
        id=f"{release.name}-{path.stem}",
        marks=() if path.stem == "memory" else pytest.mark.slow,
    )
    for release in RELEASES
    for path in sorted(release.glob("*.eqx"))
]


def parsed(signature):
    """The names that go by position, and the default of each name if it has one."""
    quoted = re.sub(r"<[^>]*>", lambda match: repr(match[0]), signature)
    args = ast.parse(f"def f{quoted}: ...").body[0].args
    ordered = [*args.posonlyargs, *args.args]
    defaults = [None] * (len(ordered) - len(args.defaults)) + args.defaults
    pairs = zip(ordered + args.kwonlyargs, defaults + args.kw_defaults, strict=True)
    named = {arg.arg: value and ast.unparse(value) for arg, value in pairs}
    named |= {star: "" for star, arg in [("*", args.vararg), ("**", args.kwarg)] if arg}
    return [arg.arg for arg in ordered], named


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_and_signatures(release):
    now = describe()
    for name, then in json.loads((release / "interface.json").read_text()).items():
        assert name in now
        if not then.startswith("("):
            assert now[name] == then, name
            continue
        (old_order, old), (new_order, new) = parsed(then), parsed(now[name])
        assert new_order[: len(old_order)] == old_order, name
        assert old.keys() <= new.keys(), name
        for parameter, default in new.items():
            if parameter not in old:
                assert default is not None, f"{name} now needs {parameter}"
            elif old[parameter] is not None:
                assert default == old[parameter], f"{name} changed {parameter}"


@pytest.mark.parametrize(("release", "name"), CHECKPOINTS)
def test_checkpoints_load_and_go_on(release, name):
    like, step = JOBS[name]()
    in_order = eqx.tree_deserialise_leaves(release / f"{name}.eqx", like)
    pickled = pickle.loads((release / f"{name}.pickle").read_bytes())
    stored = np.load(release / f"{name}.npz")
    for state in (in_order, pickled):
        leaves = by_path(state)
        assert leaves.keys() == stored.keys()
        for path, leaf in leaves.items():
            np.testing.assert_array_equal(leaf, stored[path], strict=True)

    step, expected = jax.jit(step), list(np.load(release / f"{name}.next.npz").values())
    for state in (in_order, pickled):
        assert_close(step(state)[1], expected, 1e-3)
