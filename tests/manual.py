"""The pages of the manual, and the code in them."""

import re

from tests.problems import ROOT

README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))
LIBRARIES = ROOT / "docs" / "jobs" / "libraries.md"


def code_blocks(page):
    return re.findall(r"```py(?:thon)?\n(.*?)```", page.read_text(), re.DOTALL)
