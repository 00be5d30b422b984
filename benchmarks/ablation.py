"""What each part of the default model adds: the same draws, with one part taken out at a time.

    python -m benchmarks.ablation

The jump is the root mean square difference between the effects on the two sides of the
boundaries, at points that were not stitched.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.cases import CASES, DataDir
from benchmarks.paper.fits import estimate
from benchmarks.scores import score
from benchmarks.tables import Mean, markdown
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import OverlapWarning
from ppk_torch.fitted.effects import jumps
from ppk_torch.fitting.options import Recipe

WHOLE, UNSTITCHED = "nothing", "stitching"
# The part left out: the estimator's options, and its recipe.
VARIANTS: dict[str, tuple[dict[str, object], Recipe]] = {
    WHOLE: ({}, Recipe()),
    "remainder": ({}, Recipe(remainder=False)),
    "kernel": ({}, Recipe(kernel=False)),
    "inducing points": ({"n_inducing_points": 1}, Recipe()),
    "ramps": ({}, Recipe(ramps=False)),
    "searched terms": ({}, Recipe(searched_terms=False)),
    "score in w and the inputs": ({}, Recipe(score_as_input=False, learned_centring=False)),
    "learned centring": ({}, Recipe(learned_centring=False)),
    "bends in the score": ({}, Recipe(bent_score=False)),
    "local score": ({}, Recipe(local_score=False)),
    "averaging": ({}, Recipe(averaging=False)),
    "noise slopes": ({}, Recipe(noise_slopes=False)),
    "regional tuning": ({}, Recipe(regional_tuning=False)),
    "families": ({"family": "gaussian"}, Recipe()),
    "scale of the effect": ({}, Recipe(additive_scale=False)),
    "focus": ({}, Recipe(focus=False)),
    "outcome directions": ({}, Recipe(directions=False)),
    "prognostic score": ({}, Recipe(prognostic_score=False)),
    UNSTITCHED: ({"n_boundary_points": 0}, Recipe()),
}


class Variant(PropensityPatchworkKriging):
    """The estimator, following a recipe of the caller's."""

    def following(self, recipe: Recipe) -> "Variant":
        self._recipe = recipe
        return self


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--cases", nargs="+", metavar="CASE")
    add("--without", nargs="+", choices=list(VARIANTS)[1:], default=list(VARIANTS)[1:])
    add("--replications", type=command.count, metavar="N")
    args = command.parse(options, argv)
    cases = args.cases or (["B-400"] if args.quick else ["A-200", "D-1000", "steps", "noisy"])
    replications = args.replications or (1 if args.quick else 20)

    jobs = [
        (case, seed, part)
        for case in cases
        for seed, part in product(CASES[case].seeds(replications), [WHOLE, *args.without])
    ]
    rows = []
    for case, seed, part in tqdm(jobs, unit="fit", disable=None):
        name = f"ablation-{args.key}/{case}/{part}/{seed}"
        if record := args.cache.get(name, partial(replicate, case, seed, part, args.data)):
            rows.append({"case": case, "seed": seed, "part": part, **record})
    if not rows:
        raise SystemExit("There are no results to report.")
    results = pd.DataFrame(rows)
    command.write(
        args.output / "ablation.md",
        "The whole model's MSE, then its change ± the paired error. Coverage is in brackets.",
        markdown(_changes(results)),
        *([markdown(_jumps(results))] if UNSTITCHED in args.without else []),
    )


def replicate(case: str, seed: int, part: str, data_dir: DataDir) -> Record:
    draw, (options, recipe) = CASES[case].draw(seed, data_dir), VARIANTS[part]
    with warnings.catch_warnings(action="ignore", category=OverlapWarning), threadpool_limits(1):
        model = Variant(verbose=False, **options).following(recipe)
        model.fit(draw.X, draw.y, treatment=draw.t)
        gaps = jumps(model.contrasts_[0])
        jump = float(np.sqrt(np.square(gaps).mean())) if gaps.size else math.nan
        return {**score(estimate(model, draw.X_test), draw.effect_test), "jump": jump}


def _changes(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    whole = results[results["part"] == WHOLE].set_index(["case", "seed"])["mse"]
    for part, rows in results.groupby("part", sort=False):
        row = {"left out": part}
        for case, fits in rows.groupby("case", sort=False):
            errors, usual = fits.set_index("seed")["mse"], whole[case]
            change = Mean.of(100 * (errors - usual) / usual.mean())
            shown = f"{change.value:+.0f}% ± {change.error:.0f}"
            shown = f"{usual.mean():.3g}" if part == WHOLE else shown
            row[case] = f"{shown} ({fits['coverage'].mean():.2f})"
        yield row


def _jumps(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for case, rows in results.dropna(subset="jump").groupby("case", sort=False):
        row = {"case": case}
        for part, label in ((WHOLE, "stitched"), (UNSTITCHED, "unstitched")):
            fits = rows[rows["part"] == part]
            row[f"MSE, {label}"] = f"{fits['mse'].mean():.4f}"
            row[f"jump, {label}"] = f"{Mean.of(fits['jump']):.4f}"
        yield row


if __name__ == "__main__":
    main()
