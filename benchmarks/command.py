"""What every benchmark's command shares: its options, and where it writes."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cache import Cache, engine_key

HERE = Path(__file__).parent


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = options.add_argument
    add("--data", type=Path, metavar="DIR", help="folder of public files; see benchmarks/README.md")
    add("--quick", action="store_true", help="a small run, to see that everything works")
    add("--output", type=Path, default=HERE / "output", metavar="DIR", help="tables and figures")
    add("--cache", type=Path, default=HERE / "cache", metavar="DIR", help="finished fits")
    add("--cached-only", action="store_true", help="report finished fits, and start no others")
    add("--key", help="file this package's fits under KEY, not under a hash of its source")
    return options


def parse(options: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the options, turning `cache` into a `Cache` and filling in `key`."""
    args = options.parse_args(argv)
    args.cache = Cache(args.cache, read_only=args.cached_only)
    args.key = args.key or engine_key()
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def count(text: str) -> int:
    """An option's value that must be at least 1."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a count of at least 1")
    return int(text)


def write(path: Path, *blocks: str) -> None:
    """Save blocks of Markdown as one page, and print it."""
    page = "\n\n".join(blocks) + "\n"
    path.write_text(page, encoding="utf-8")
    print(page)
