"""Run notebooks in a Jupyter kernel, each in an empty folder, and save their outputs in place.

A cell with the tag `skip-execution` is not run. Cells that measure time have it.
"""

import argparse
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    os.environ["TENSORSG_QUIET"] = "1"
    # transformers imports tqdm's notebook bars, which warn where ipywidgets is not installed.
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"
    for path in parser.parse_args().notebooks:
        print(path, flush=True)
        notebook = nbformat.read(path, as_version=4)
        with TemporaryDirectory() as folder:
            NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
