"""Run benchmarks, and write their tables into the pages of docs/benchmarks/.

    python -m benchmarks.pages decisions --data DIR

A page holds a command's results between `<!-- python -m benchmarks.NAME OPTIONS -->` and
`<!-- end -->`. Each such block of the named commands is run with its own options, and replaced by
the tables, under the command, the commit and the machine. Without a name, every block is run
but that of `gpu`, which few machines can.
"""

import argparse
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"(?P<head><!-- python -m benchmarks\.(?P<name>\S+)(?P<options>[^\n]*) -->\n)"
    r"(?P<body>.*?)<!-- end -->",
    re.DOTALL,
)


def blocks(root: Path) -> list[tuple[Path, re.Match[str]]]:
    pages = sorted(root.glob("docs/benchmarks/*.md"))
    return [(page, block) for page in pages for block in BLOCK.finditer(page.read_text("utf-8"))]


def commit(root: Path) -> str:
    """The commit of the code that will be measured."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=root, text=True).strip()

    if changed := git("status", "--porcelain", "--", "ppk_torch/*.py", "benchmarks/*.py"):
        sys.exit(f"The figures would belong to no commit. Commit these first:\n{changed}")
    return git("rev-parse", "--short", "HEAD")


def machine() -> str:
    cpus = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    name = model[1] if model else platform.machine()
    return f"{name} with {os.cpu_count()} cores, and torch {version('torch')}"


def measure(block: re.Match[str], root: Path, data: Path | None) -> str:
    """Run the block's command in a process of its own, and return the block's new body."""
    module, measured = f"benchmarks.{block['name']}", commit(root)
    with tempfile.TemporaryDirectory() as output:
        options = [*shlex.split(block["options"]), "--output", output]
        options += ["--data", str(data.resolve())] if data else []
        if subprocess.run([sys.executable, "-m", module, *options], cwd=root).returncode:
            sys.exit(f"{module} failed, so its page keeps the earlier figures.")
        [tables] = (path.read_text("utf-8") for path in Path(output).glob("*.md"))
    # The page's own headings are the ones that links lead to.
    tables = re.sub(r"^#+ (.*)", r"**\1**", tables, flags=re.MULTILINE)
    command = f"python -m {module}{block['options']}{' --data DIR' if data else ''}"
    return f"\nFrom `{command}`, at commit `{measured}`, on {machine()}.\n\n{tables}\n"


def main(argv: Sequence[str] | None = None, root: Path = ROOT) -> None:
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("names", nargs="*", metavar="NAME", help="a benchmark, as in `decisions`")
    options.add_argument("--data", type=Path, metavar="DIR", help="the folder of public files")
    args = options.parse_args(argv)
    found = blocks(root)
    known = sorted({block["name"] for _, block in found})
    if unknown := set(args.names) - set(known):
        options.error(f"No page has a block for {min(unknown)}. Choose from {', '.join(known)}.")
    for page, block in found:
        if block["name"] in (args.names or set(known) - {"gpu"}):
            new = f"{block['head']}{measure(block, root, args.data)}<!-- end -->"
            page.write_text(page.read_text("utf-8").replace(block[0], new), "utf-8")


if __name__ == "__main__":
    main()
