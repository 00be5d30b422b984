"""Run the guides' code on the public files, and save the pictures that it draws.

    python -m benchmarks.guides --data DIR [GUIDE ...]

The picture of docs/guides/NAME.md is docs/figures/NAME.png: the last figure that the code above
it has drawn.
"""

import argparse
import contextlib
import gzip
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from matplotlib import pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"


def code(markdown: str) -> str:
    """A page's Python, as one program. A block marked `py` cannot run alone, and is left out."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", markdown, re.MULTILINE | re.DOTALL))


def draw(guide: Path, data: Path) -> None:
    picture = guide.parents[1] / "figures" / f"{guide.stem}.png"
    above, shown, _ = guide.read_text("utf-8").partition(f"(../figures/{picture.name})")
    if not shown:
        return
    program = code(above)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path in data.iterdir():
            if (name := path.name.removesuffix(".gz")) in program:
                content = path.read_bytes()
                Path(name).write_bytes(content if name == path.name else gzip.decompress(content))
        exec(compile(program, str(guide), "exec"), {"__name__": "guide"})
    plt.gcf().savefig(picture, dpi=100, bbox_inches="tight")
    plt.close("all")


def main(argv: Sequence[str] | None = None, docs: Path = DOCS) -> None:
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("names", nargs="*", metavar="GUIDE", help="as in `doses`; by default all")
    options.add_argument("--data", type=Path, required=True, metavar="DIR", help="public files")
    args = options.parse_args(argv)
    guides = {guide.stem: guide for guide in sorted(docs.glob("guides/*.md"))}
    if unknown := set(args.names) - set(guides):
        options.error(f"There is no guide {min(unknown)}. Choose from {', '.join(guides)}.")
    for name in args.names or guides:
        draw(guides[name], args.data.resolve())


if __name__ == "__main__":
    main()
