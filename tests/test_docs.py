"""The manual is true: its code runs, and its links lead somewhere."""

import re

import jax
import matplotlib
import pytest

import jcg
from tests.manual import LIBRARIES, PAGES, README, code_blocks
from tests.problems import ROOT

MODULES = [jcg, jcg.precond, jcg.optim, jcg.nn, jcg.diagnostics, jcg.plot, jcg.compat]


def case(page, *marks):
    return pytest.param(page, id=str(page.relative_to(ROOT)), marks=marks)


@pytest.mark.parametrize(
    "page",
    [
        case(README),
        *(case(page, pytest.mark.slow) for page in PAGES if page != LIBRARIES),
    ],
)
def test_code_blocks_run(page):
    matplotlib.use("agg")
    names = {}
    for block in code_blocks(page):
        # Importing lineax changes JAX's rules, so compat/with_lineax.py runs those.
        if "import lineax" not in block:
            exec(compile(block, page.name, "exec"), names)
    jax.effects_barrier()


def test_links_lead_somewhere():
    """`make docs` checks the anchors too, but not the paths in the repository."""
    for page in [README, *PAGES]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_reference_has_a_docstring_for_every_public_name(module):
    assert f"::: {module.__name__}\n" in (ROOT / "docs" / "api.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__, name


def test_the_readme_prints_what_it_says(capsys):
    exec(code_blocks(README)[0], {})
    theirs, ours = capsys.readouterr().out.replace("-", " ").splitlines()
    assert theirs.strip("[]").split() == ["1.", "1.", "0.", "0."]
    assert ours == "[1. 1. 1. 1.]"
