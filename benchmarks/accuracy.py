"""Accuracy of the default model beside its peers, on data with known effects.

    python -m benchmarks.accuracy --data DIR

The error is the mean squared error on the setups and generators, and otherwise its root (PEHE).
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import pandas as pd

from benchmarks import command, harness, public_data, targets
from benchmarks.cases import CASES, Case
from benchmarks.field_cases import FIELD_CASES
from benchmarks.harness import METHODS, Method
from benchmarks.tables import Mean, markdown

QUICK_CASES, QUICK_REPLICATIONS = ["A-200", "B-200"], 2


def replications(case: Case, ours: bool) -> int:
    """How many draws a full run makes. The peers are slower, so they get fewer of the setups."""
    name, dash, n_rows = case.name.partition("-")
    if name in FIELD_CASES:
        return 5 if int(n_rows or FIELD_CASES[name][1]) >= 10_000 else 20
    if name in ("contest", "ihdp_official"):
        return len(case.seeds(100))
    if not dash:
        return 10
    if int(n_rows) >= 10_000:
        return 5
    return 100 if ours else 20


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--methods", nargs="+", choices=METHODS, help="default: those that a target names")
    add(
        "--method",
        type=harness.own_method,
        action="append",
        default=[],
        metavar="MODULE:FUNCTION",
        help="a method of your own, to run beside the others; may be repeated",
    )
    add("--cases", nargs="+", metavar="CASE", help=f"{', '.join(CASES)}, or a setup at any size")
    add(
        "--replications",
        type=command.count,
        metavar="N",
        help="draws for this package and --method",
    )
    add("--peer-replications", type=command.count, metavar="N", help="draws for each peer")
    add("--first-draw", type=int, default=0, metavar="K", help="leave out the draws before it")
    args = command.parse(options, argv)
    try:
        cases = [CASES[name] for name in args.cases or (QUICK_CASES if args.quick else CASES)]
    except KeyError as unknown:
        options.error(unknown.args[0])

    frames = []
    for case in cases:
        try:
            frames.append(harness.run(_jobs(case, args), args.cache, args.key, args.data))
        except public_data.MissingDataError as missing:
            print(f"Skipped {case.name}: {missing}", file=sys.stderr)
    results = pd.concat([pd.DataFrame(), *frames])
    if results.empty:
        sys.exit("There are no results to report.")
    root = results["case"].map(lambda name: CASES[name].root)
    results["error"] = results["mse"].mask(root, results["mse"] ** 0.5)
    results.to_csv(args.output / "accuracy.csv", index=False)
    command.write(
        args.output / "accuracy.md",
        f"## Accuracy\n\nMeans ± Monte Carlo errors, for 95% intervals. Source key `{args.key}`.",
        markdown(_scores(results)),
        "## Targets\n\nA comparison with a peer uses only the draws that both ran.",
        markdown(_targets(results, args.data)),
    )


def _jobs(case: Case, args: argparse.Namespace) -> Iterator[tuple[Method, Case, int]]:
    names = args.methods or ["default", *targets.peers_of(case.name)]
    for method in (*(METHODS[name] for name in names), *args.method):
        ours = method.name == "default" or method in args.method
        usual = QUICK_REPLICATIONS if args.quick else replications(case, ours)
        asked = args.replications if ours else args.peer_replications
        seeds = case.seeds(args.first_draw + (asked or usual))[args.first_draw :]
        yield from ((method, case, seed) for seed in seeds)


def _scores(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for (case, method), fits in results.groupby(["case", "method"], sort=False):
        measures = ("coverage", "interval_length", "interval_score")
        intervals = {name.replace("_", " "): Mean.of(fits[name]) for name in measures}
        yield {
            "case": case,
            "method": METHODS[method].label if method in METHODS else method,
            "draws": len(fits),
            "measure": "root PEHE" if CASES[case].root else "MSE",
            "error": Mean.of(fits["error"]),
            **(intervals if fits["interval_length"].any() else {}),
            "CPU seconds": f"{fits['seconds'].mean():.1f}",
        }


def _targets(results: pd.DataFrame, data_dir: Path | None) -> Iterator[dict[str, object]]:
    paper = public_data.published(data_dir).query("method == 'global GP'")
    lengths = dict(zip(paper["case"], paper["interval_length"], strict=True))
    for *cells, met in targets.verdicts(results, lengths):
        names = ("case", "target", "measured", "limit", "verdict")
        yield dict(zip(names, [*cells, "met" if met else "**missed**"], strict=True))


if __name__ == "__main__":
    main()
