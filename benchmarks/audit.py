"""The default model on whole studies drawn at random: overall, and by each trait.

    python -m benchmarks.audit                                  # the scorecard for trying ideas
    python -m benchmarks.audit --against main                   # paired with another commit
    python -m benchmarks.audit --first 500 --studies 500        # draws that chose nothing
    python -m benchmarks.audit --without-trouble                # no gaps, losses or the like
    python -m benchmarks.audit --kinds 0                        # no instruments, events or panels

Errors and interval scores are in units of the outcome's standard deviation, and are averaged
geometrically, so that no study outweighs the others.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import command
from benchmarks.audit_scores import judge
from benchmarks.cache import Cache, Record, engine_key, source_key
from benchmarks.random_kinds import KINDS, draw_kind
from benchmarks.random_studies import TRAITS, draw_study
from benchmarks.tables import Mean, markdown

REPOSITORY = command.HERE.parent
FIRST_SEED, SCORECARD_STUDIES, QUICK_STUDIES, QUICK_ROWS = 10_000, 150, 3, 300
# Unasked, one seed in so many also gives a study of each further kind.
_SEEDS_PER_KIND = 15
_SOURCES = (
    *("audit_scores", "random_kinds", "random_shapes", "random_studies", "random_troubles"),
    "scores",
)


def results(cache: Cache, key: str, seeds: range, args: argparse.Namespace) -> pd.DataFrame:
    """A row for each study that the code with this ``key`` has been run on.

    A plain study is under its seed, and any other under its kind and seed.
    """
    fixed: dict[str, object] = {"rows": QUICK_ROWS} if args.quick else {}
    fixed |= {"trouble": "none"} if args.without_trouble else {}
    sources = source_key(command.HERE / f"{name}.py" for name in _SOURCES)
    folder = "-".join(["audit", sources, *map(str, fixed.values())])

    def run(seed: int) -> Record:
        return judge(draw_study(seed, **fixed)) | {"kind": "plain"}

    def run_kind(seed: int, kind: str) -> Record:
        return judge(draw_kind(seed, kind, **fixed))

    jobs: dict[int | str, Callable[[], Record]] = {seed: partial(run, seed) for seed in seeds}
    for seed in range(seeds.start, seeds.start + args.kinds):
        jobs |= {f"{kind}-{seed}": partial(run_kind, seed, kind) for kind in KINDS}
    found = {name: cache.get(f"{folder}/{key}/{name}", job) for name, job in jobs.items()}
    return pd.DataFrame.from_dict({seed: own for seed, own in found.items() if own}, "index")


def results_at(commit: str, args: argparse.Namespace, seeds: range) -> pd.DataFrame:
    """Of the package as it is at a ``commit``, on the studies as they are drawn today."""
    archive = subprocess.run(
        ["git", "archive", commit, "ppk_torch"], cwd=REPOSITORY, stdout=subprocess.PIPE, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        key = engine_key(Path(folder, "ppk_torch"))
        if not args.cached_only:
            options = [f"--first={seeds.start}", f"--studies={len(seeds)}", f"--kinds={args.kinds}"]
            options += [f"--cache={args.cache.folder}", f"--output={folder}"]
            options += ["--quick"] * args.quick + ["--without-trouble"] * args.without_trouble
            # With -P the working directory does not come before the commit's own package. The run
            # files its fits under the key of the package that it did import.
            subprocess.run(
                [sys.executable, "-P", "-m", "benchmarks.audit", *options],
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join([folder, str(command.HERE.parent)])},
                stdout=subprocess.DEVNULL,
                check=True,
            )
    return results(Cache(args.cache.folder, read_only=True), key, seeds, args)


def geometric_mean(values: pd.Series) -> Mean:
    """Its standard error is by the delta method."""
    logs = Mean.of(np.log(values))
    return Mean(float(np.exp(logs.value)), float(np.exp(logs.value)) * logs.error)


def summary(studies: pd.DataFrame, part: str, other: pd.DataFrame | None) -> dict[str, object]:
    """Of the rows' effects or of the average. Ratios are over the studies that both fitted."""
    own = _fitted(studies)
    cells: dict[str, object] = {"studies": len(studies), "failed": len(studies) - len(own)}
    if not len(own):
        return cells
    losses, coverage = (
        [f"{part}: {name}" for name in ("error", "interval score")],
        f"{part}: coverage",
    )
    cells |= {name: geometric_mean(own[name]) for name in losses}
    cells[coverage] = Mean.of(own[coverage])
    if other is None:
        return cells
    other = other[other.index.isin(studies.index)]
    cells["failed before"] = len(other) - len(_fitted(other))
    own, other = own.align(_fitted(other), join="inner", axis=0)
    if len(own):
        for name in (*losses, f"{part}: length", "CPU s"):
            cells[f"{name}, ratio"] = geometric_mean(own[name] / other[name])
        cells[f"{coverage}, change"] = Mean.of(own[coverage] - other[coverage])
    return cells


def honesty(studies: pd.DataFrame) -> dict[str, object]:
    """Of the averages that no warning of a true cause of bias excuses, and of false warnings."""
    own = _fitted(studies)
    cells: dict[str, object] = {"studies": len(studies), "failed": len(studies) - len(own)}
    if not len(own):
        return cells
    held, sound = own[~own["excused"].astype(bool)], own[own["sound"].astype(bool)]
    shares = {
        "coverage": held["average: coverage"],
        "missed by 3 standard errors": held["miss"] > 3,
        "sound, and warned of bias": sound["warned"],
    }
    cells["excused"] = len(own) - len(held)
    return cells | {name: Mean.of(part.astype(float)) for name, part in shares.items() if len(part)}


def by_trait(own: pd.DataFrame, cells: Callable[[pd.DataFrame], dict[str, object]]) -> str:
    """Every line but those by kind is of the plain studies alone."""
    plain = own[own["kind"] == "plain"]
    rows = [{"trait": "all", "value": "", **cells(plain)}]
    for trait, among in [*((trait, plain) for trait in TRAITS), ("kind", own)]:
        for value, some in among.groupby(trait):
            rows.append({"trait": trait, "value": str(value), **cells(some)})
    return markdown({key.rpartition(": ")[2]: cell for key, cell in row.items()} for row in rows)


def _fitted(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["failure"].isna()]


def _failures(table: pd.DataFrame, whose: str) -> list[str]:
    rows = [{"seed": seed, "why": why} for seed, why in table["failure"].dropna().items()]
    return [f"## Failures of {whose}", markdown(rows)] if rows else []


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--first", type=int, default=FIRST_SEED, metavar="SEED", help="the first study's seed")
    add("--studies", type=command.count, help=f"how many; {SCORECARD_STUDIES} by default")
    add("--kinds", type=int, metavar="N", help="how many more of each further kind of study")
    add("--against", metavar="COMMIT", help="pair each study with its fit at this commit")
    add("--without-trouble", action="store_true", help="draw the trait 'trouble' as 'none'")
    args = command.parse(options, argv)
    n_studies = args.studies or (QUICK_STUDIES if args.quick else SCORECARD_STUDIES)
    args.kinds = n_studies // _SEEDS_PER_KIND if args.kinds is None else args.kinds
    seeds = range(args.first, args.first + n_studies)
    own = results(args.cache, args.key, seeds, args)
    other = results_at(args.against, args, seeds) if args.against else None
    if not len(own) or (other is not None and not len(other)):
        options.error("No study has been fitted yet. Run it without --cached-only.")
    against = f", against {args.against}" if args.against else ""
    command.write(
        args.output / "audit.md",
        f"# {len(own)} random studies from seed {args.first:,}{against}",
        "## The rows' effects",
        by_trait(own, partial(summary, part="rows", other=other)),
        "## The average",
        by_trait(own, partial(summary, part="average", other=other)),
        "## Averages that no warning excuses",
        by_trait(own, honesty),
        *_failures(own, "this code"),
        *([] if other is None else _failures(other, args.against)),
    )


if __name__ == "__main__":
    main()
