"""Execute the notebooks, and write them with their outputs to notebooks/output/.

    python notebooks/run.py [NAME ...]

With PPK_QUICK=1 in the environment, each runs in a small form.
"""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def execute(source: Path, folder: Path) -> Path:
    """Run one notebook inside `folder`, so that any files it writes land there too."""
    folder.mkdir(parents=True, exist_ok=True)
    notebook = nbformat.read(source, as_version=4)
    # A backend chosen for scripts would keep the figures out of the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=None, kernel_name="python3")
    client.execute(cwd=str(folder), env=environment)
    nbformat.write(notebook, folder / source.name)
    return folder / source.name


def main() -> None:
    sources = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(sources))
    parser.add_argument("--output", type=Path, default=HERE / "output", metavar="DIR")
    args = parser.parse_args()
    if unknown := set(args.names) - set(sources):
        parser.error(f"There is no notebook {min(unknown)!r}. Choose from {', '.join(sources)}.")
    for name in args.names or sources:
        print(f"Running {name}", file=sys.stderr)
        print(execute(sources[name], args.output))


if __name__ == "__main__":
    main()
