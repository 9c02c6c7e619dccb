"""The manual is true: its code runs, its links lead somewhere, and it is complete."""

import re

import jax
import matplotlib
import pytest

import jcg
from tests.problems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [jcg, jcg.precond, jcg.optim, jcg.nn, jcg.diagnostics, jcg.plot, jcg.compat]


@pytest.mark.sweep
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page):
    matplotlib.use("agg")
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        # Importing lineax changes JAX's rules, so compat/with_lineax.py runs those.
        if "import lineax" not in block:
            exec(compile(block, page.name, "exec"), names)
    jax.effects_barrier()
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in MODULES:
        for name in module.__all__:
            assert re.search(rf"`(jcg\.)?{name}\b", reference), name
            assert getattr(module, name).__doc__, name
