"""Record every public answer of many small fits, or compare the current code's with a recording.

Record before a change that should move no answer, and compare after it, on the same machine and
with the same dependencies. Numbers must agree to 1e-8, and everything else exactly.
"""

import argparse
import gzip
import json
import sys
import textwrap
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from benchmarks.answer_questions import answers_of
from benchmarks.answer_studies import STUDIES
from benchmarks.answer_values import differences

Answers = dict[str, Any]


def read(path: Path) -> Answers:
    return json.loads(gzip.decompress(path.read_bytes()))


def write(path: Path, answers: Answers) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(json.dumps(answers).encode(), compresslevel=1))


def compare(recorded: Answers, current: Answers) -> tuple[float, list[str]]:
    """The largest difference between two numbers, and a paragraph on each answer that changed."""
    largest, changes = 0.0, []
    for name in recorded:
        if name not in current:
            continue
        found = list(differences(recorded[name], current[name]))
        largest = max([largest, *(difference.gap or 0.0 for difference in found)])
        if found := [difference for difference in found if difference.matters]:
            # A changed text or shape explains more than any changed number.
            worst = max(found, key=lambda difference: (difference.gap is None, difference.gap or 0))
            detail = textwrap.indent(worst.detail, "    ")
            changes.append(f"{name}: {len(found)} changed, as at {worst.place or '/'}\n{detail}")
    for state, names in (
        ("no longer given", [name for name in recorded if name not in current]),
        ("not in the recording", [name for name in current if name not in recorded]),
    ):
        if names:
            changes.append(f"{len(names)} answers are {state}, such as {names[0]}")
    return largest, changes


def run(action: str, name: str, path: Path) -> bool:
    """Record or compare one study, and return whether all is well."""
    start, changes = time.process_time(), []
    answers = answers_of(STUDIES[name])
    if action == "record":
        write(path, answers)
        verdict = f"{sum('raises' in answer for answer in answers.values())} of them refusals"
    else:
        largest, changes = compare(read(path), answers)
        verdict = f"largest difference {largest:.1e}, {len(changes)} changed"
    print(f"{name}: {len(answers)} answers, {verdict} ({time.process_time() - start:.0f} CPU s)")
    for change in changes:
        print(textwrap.indent(change, "  "))
    sys.stdout.flush()
    return not changes


def main(argv: Sequence[str] | None = None) -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("action", choices=["record", "compare"])
    options.add_argument("folder", type=Path, metavar="DIR", help="holds a file for each study")
    options.add_argument(
        "--only", nargs="+", choices=STUDIES, metavar="NAME", help=f"any of {', '.join(STUDIES)}"
    )
    args = options.parse_args(argv)
    paths = {name: args.folder / f"{name}.json.gz" for name in args.only or STUDIES}
    missing = [name for name, path in paths.items() if not path.exists()]
    if args.action == "compare" and missing:
        options.error(f"{args.folder} has no recording of {', '.join(missing)}. Record it first.")

    # Sums depend on how threads divide them, and tuning magnifies the difference.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            changed = [name for name, path in paths.items() if not run(args.action, name, path)]
    finally:
        torch.set_num_threads(threads)
    if args.action == "compare":
        print(f"Changed: {' '.join(changed)}" if changed else "Every answer is as recorded.")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(main())
