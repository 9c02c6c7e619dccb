"""The layers of the package, and what importing it does."""

import ast
import inspect
import subprocess
import sys

import jcg
from tests.problems import ROOT

LAYERS = ["_core", "_constraints", "precond", "_linear", "_nonlinear", "_roots"]


def layer(module):
    part = [*module.split("."), ""][1]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_are_public():
    for path in (ROOT / "jcg").rglob("*.py"):
        own = layer(".".join(path.relative_to(ROOT).parts))
        for name in imports(path):
            if name.startswith("jcg"):
                assert layer(name) <= own, f"{path.name} imports {name}"
            else:
                assert "._" not in name and ".internal" not in name


def test_the_machinery_knows_no_method():
    linear = ROOT / "jcg" / "_linear"
    for path in set(linear.rglob("*.py")) - set((linear / "methods").glob("*.py")):
        assert not any(".methods" in name for name in imports(path)), path.name


def test_shared_keywords_have_the_same_defaults():
    shared = list(inspect.signature(jcg.cg).parameters.values())[3:]
    names = "projected_cg recycled_cg restarted_cg trust_region_cg steepest_descent"
    names += " conjugate_directions block_cg shifted_cg sqrt_product logdet"
    names += " least_squares minres gmres bicgstab"
    for name in names.split():
        own = list(inspect.signature(getattr(jcg, name)).parameters.values())
        assert own[-len(shared) :] == shared


def test_import_loads_nothing_optional_and_makes_no_array():
    script = (
        "import sys, jax, jcg; "
        "assert not set(sys.argv[1:]) & set(sys.modules); "
        "assert not jax.live_arrays() and not jax.config.jax_enable_x64"
    )
    slow = ["matplotlib", "pyamg", "lineax", "tqdm", "flax", "optax", "scipy.sparse"]
    subprocess.run(
        [sys.executable, "-c", script, *slow], check=True, cwd=ROOT, timeout=120
    )
