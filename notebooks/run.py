"""Run notebooks from the top, each within two minutes. `--save` stores the outputs."""

import argparse
import time
from pathlib import Path

import nbclient
import nbformat

LIMIT = 120


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="all by default")
    parser.add_argument("--save", action="store_true")
    args = parser.parse_args()
    for path in args.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        nbclient.NotebookClient(notebook, timeout=LIMIT, record_timing=False).execute()
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
        if args.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
