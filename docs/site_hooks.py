"""What MkDocs needs beyond the pages in this folder.

The pages link to files of the repository, so that they read well there too. For the
site, the README, the notebooks and the examples become pages, and the links follow.
"""

import html
import json
import re
from collections.abc import Iterator
from pathlib import Path

import latex2mathml.converter
import nbconvert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

# A page that is opened from the disk may not start a worker from a file, but may start
# one from a string. The theme fetches a shim unless there is a script of this name.
SEARCH_SHIM = "assets/iframe-worker.js"
WORKER_FROM_A_STRING = """
if (location.protocol === "file:") {
  const Native = Worker, source = URL.createObjectURL(new Blob([%s]));
  window.Worker = function () { return new Native(source); };
}
"""


def on_config(config: MkDocsConfig) -> None:
    pages = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    config.nav.insert(-1, {"Notebooks": pages})


def on_files(files: Files, config: MkDocsConfig) -> None:
    (worker,) = (f for f in files if re.search(r"workers/search.*\.js$", f.src_uri))
    shim = WORKER_FROM_A_STRING % json.dumps(worker.content_string)
    readme = (ROOT / "README.md").read_text().replace("](", "](../")
    readme = readme.replace("../docs/", "")
    made = {SEARCH_SHIM: shim, "index.md": readme, **dict(_notebooks())}
    for uri, content in made.items():
        files.append(File.generated(config, uri, content=content))
    for path in (ROOT / "examples").glob("*.py"):
        page = f"# {path.name}\n\n```python\n{path.read_text()}```\n"
        uri, unlisted = f"examples/{path.stem}.md", InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, uri, content=page, inclusion=unlisted))


def _notebooks() -> Iterator[tuple[str, str | bytes]]:
    """Each notebook as a page with its stored outputs, and the pictures of those."""
    for path in NOTEBOOKS:
        names = {"unique_key": path.stem}
        page, made = nbconvert.MarkdownExporter().from_filename(str(path), names)
        yield f"notebooks/{path.stem}.md", page
        yield from ((f"notebooks/{k}", image) for k, image in made["outputs"].items())


def on_page_markdown(markdown: str, **_: object) -> str:
    outside = r"\.\./((?:notebooks|examples)/\w+)\.(?:ipynb|py)\)"
    return re.sub(outside, r"\1.md)", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Typeset the mathematics as MathML, for which a browser needs no script."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return latex2mathml.converter.convert(html.unescape(found[2]), display=display)

    formula = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(formula, typeset, content, flags=re.DOTALL)
