"""Why do interval lengths differ from the published ones? Other readings of the paper, in turn.

    python -m benchmarks.paper.intervals --data DIR

Each changes one thing at N = 1,000, K = 10 and B = 5, where the gap is widest. Length scales
beyond the grid come from L-BFGS, and are then clipped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit
from tqdm import tqdm

from benchmarks import command, public_data
from benchmarks.cache import Cache, Record
from benchmarks.cases import CASES
from benchmarks.paper import fits
from benchmarks.paper.dense import DenseModel
from benchmarks.plotting import BLUE, panels, save
from benchmarks.scores import score
from benchmarks.tables import Mean, markdown

N_REGIONS, N_BOUNDARY_POINTS = 10, 5


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--replications", type=command.count, metavar="N")
    args = command.parse(options, argv)
    cases, replications = (["C-200"], 1) if args.quick else ([f"{s}-1000" for s in "ABCD"], 10)

    rows = []
    jobs = list(product(range(args.replications or replications), cases))
    for seed, case in tqdm(jobs, unit="draw", disable=None):
        name = f"intervals-{args.key}/{case}/{seed}"
        record = args.cache.get(name, partial(_replicate, case, seed, args.cache)) or {}
        rows += [{"case": case, "reading": label, **scores} for label, scores in record.items()]
    if not rows:
        raise SystemExit("There are no results to report.")
    paper = public_data.published(args.data).query("n_regions == @N_REGIONS and case in @cases")
    paper = paper.assign(reading="published: " + paper["method"])
    results = pd.DataFrame(paper.to_dict("records") + rows)
    command.write(
        args.output / "intervals.md",
        "Mean interval length ± its Monte Carlo error, with coverage in brackets.",
        markdown(_table(results)),
    )
    _figure(results, args.output / "intervals.png")


def _replicate(case: str, seed: int, cache: Cache) -> Record:
    draw = CASES[case].draw(seed)
    tune = partial(fits.tune, draw, f"{case}/{seed}", N_REGIONS, cache=cache)
    model = fits.refit(draw, tune("grid").hyperparameters, N_BOUNDARY_POINTS)
    dense = DenseModel.of(model, draw)
    scores, cuts = logit(model.propensity_score(draw.X)), logit(np.asarray(model.cuts_))
    x = dense.x[: len(scores)]
    pairs = _onto_boundaries(_midpoints(x, scores, cuts), x, scores, cuts)
    normal = np.random.default_rng(seed).standard_normal(pairs.shape)
    unbounded, none = tune("lbfgs").hyperparameters, pairs[:, :0]
    wider = unbounded.assign(**unbounded.filter(like="lengthscale").clip(upper=9.9))
    tuned = dense.hyperparameters
    inverted = tuned.assign(noise_variance=1 / tuned["noise_variance"])
    readings = {
        "as implemented: PPK": {},
        "as implemented: local GP": {"pseudo_inputs": none},
        "nugget 1e-12": {"nugget": 1e-12},
        "nugget 1e-2": {"nugget": 1e-2},
        "noise precision used as a variance": {"hyperparameters": inverted},
        "noise variance fixed at its true 1": {"hyperparameters": tuned.assign(noise_variance=1.0)},
        "jitter 1e-4 on the prior": {"jitter": 1e-4},
        "S1 exactly as printed, jitter 1e-6": {"jitter": 1e-6, "nugget": 0, "as_printed": True},
        "grid over γ": {"hyperparameters": tune("grid", grid="gamma").hyperparameters},
        "random pseudo-inputs": {"pseudo_inputs": _onto_boundaries(normal, x, scores, cuts)},
        "one pseudo-input for each pair": {"pseudo_inputs": pairs},
        "ℓ up to 9.9: local GP": {"hyperparameters": wider, "pseudo_inputs": none},
        "ℓ up to 9.9: PPK": {"hyperparameters": wider},
        "ℓ up to 9.9, one for each pair": {"hyperparameters": wider, "pseudo_inputs": pairs},
        "no cap on ℓ: PPK": {"hyperparameters": unbounded},
    }
    return {
        label: score(replace(dense, **changes).estimate(), draw.effect_test)
        for label, changes in readings.items()
    }


def _midpoints(x: np.ndarray, scores: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Midpoints of the B nearest pairs across each cut, (K − 1, B, p)."""
    order, steps = np.argsort(scores), np.arange(N_BOUNDARY_POINTS)
    first_above = np.searchsorted(scores[order], cuts, side="right")[:, None]
    return (x[order[first_above + steps]] + x[order[first_above - 1 - steps]]) / 2


def _onto_boundaries(
    points: np.ndarray, x: np.ndarray, scores: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """Project (K − 1, B, p) points onto the planes where the score, linear in x, equals a cut."""
    slope = np.linalg.lstsq(x, scores - scores.mean())[0]  # x is centred
    shortfall = cuts[:, None] - scores.mean() - points @ slope
    return points + shortfall[..., None] * slope / (slope @ slope)


def _table(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for reading, rows in results.groupby("reading", sort=False):
        row = {"reading": reading}
        for case, draws in rows.groupby("case"):
            failed = draws["interval_length"].isna().sum()
            row[f"Setup {case[0]}"] = (
                f"negative variances in {failed} of {len(draws)}"
                if failed
                else f"{Mean.of(draws['interval_length']):.2f} ({draws['coverage'].mean():.2f})"
            )
        yield row


def _figure(results: pd.DataFrame, path: Path) -> None:
    figure, axes = panels(1, results["case"].nunique(), size=(3.2, 4), sharey=True)
    for axis, (case, rows) in zip(axes.flat, results.groupby("case"), strict=True):
        lengths = rows.groupby("reading", sort=False)["interval_length"].mean()[::-1]
        colours = ["black" if name.startswith("published") else BLUE for name in lengths.index]
        axis.barh(lengths.index, lengths, color=colours)
        axis.set(title=f"Setup {case[0]}", xlabel="interval length")
    save(figure, path)


if __name__ == "__main__":
    main()
