"""Public studies with several arms, clusters or a dose, beside their published figures.

    python -m benchmarks.studies --data DIR

The turnout fits each run in a process of their own, on `--threads` threads.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import command, public_data, timing
from benchmarks.cache import Record
from benchmarks.plotting import panels, save
from benchmarks.tables import markdown
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.report import plot_dose_response

TURNOUT = {"Civic Duty": 0.018, "Hawthorne": 0.026, "Self": 0.049, "Neighbors": 0.081}
VOTER = [
    "sex",
    "age",
    "primary_00",
    "general_00",
    "primary_02",
    "general_02",
    "primary_04",
    "hh_size",
]
MAIL = {
    "visit": {"Mens E-Mail": 0.0766, "Womens E-Mail": 0.0452},
    "spend": {"Mens E-Mail": 0.770, "Womens E-Mail": 0.424},
}
CUSTOMER = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]
# Whether the fit has five arms, and whether it is by household.
FITS = {
    "five arms, by household": (True, True),
    "two arms, by household": (False, True),
    "five arms": (True, False),
    "two arms": (False, False),
}


def clustered_regression(table: pd.DataFrame) -> pd.DataFrame:
    """Least squares on the arms and the covariates, with standard errors by household."""
    arms = pd.get_dummies(table["treatment"])[list(TURNOUT)]
    others = pd.get_dummies(table[VOTER], drop_first=True).assign(constant=1)
    z, y = np.hstack([arms, others]).astype(float), table["primary_06"].to_numpy()
    pull = z @ np.linalg.inv(z.T @ z)[:, : len(TURNOUT)]
    residual = y - z @ np.linalg.solve(z.T @ z, z.T @ y)
    sums = pd.DataFrame(pull * residual[:, None]).groupby(table["household"].to_numpy()).sum()
    errors = np.sqrt(np.square(sums.to_numpy()).sum(0))
    return pd.DataFrame({"estimate": y @ pull, "std_error": errors}, list(TURNOUT))


def _serve(job: dict[str, Any]) -> Record:
    table, (five, by_household) = (
        public_data.read(job["data"], "social_pressure.csv"),
        FITS[job["fit"]],
    )
    treatment = table["treatment"] if five else table["treatment"] != "No Postcard"
    cluster, start = table["household"] if by_household else None, time.perf_counter()
    model = PropensityPatchworkKriging(verbose=False)
    model.fit(table[VOTER], table["primary_06"], treatment=treatment, cluster=cluster)
    fitted, averages = time.perf_counter(), model.average_effect()
    return {
        "seconds to fit": fitted - start,
        "seconds to average": time.perf_counter() - fitted,
        "peak GB": timing.peak_bytes() / 1e9,
        **{
            f"{arm}: {name}": row[name]
            for arm, row in averages.iterrows()
            for name in ("estimate", "std_error")
        },
    }


def turnout(args: argparse.Namespace) -> Iterator[str]:
    regression = clustered_regression(public_data.read(args.data, "social_pressure.csv"))
    found = {}
    for fit in FITS:
        job = {"fit": fit, "data": str(args.data.resolve())}
        run = partial(timing.in_a_process, "benchmarks.studies", job, args.threads)
        found[fit] = args.cache.get(f"studies-{args.key}/{fit},threads={args.threads}", run)
    if all(found.values()):
        ours = next(iter(found.values()))
        yield markdown(
            {
                "arm": arm,
                "published": published,
                "ppk-torch": f"{ours[f'{arm}: estimate']:.4f} ± {ours[f'{arm}: std_error']:.5f}",
                "clustered regression": "{:.4f} ± {:.5f}".format(*regression.loc[arm]),
            }
            for arm, published in TURNOUT.items()
        )
        yield markdown(
            {"fit": fit, **{k: v for k, v in own.items() if ":" not in k}}
            for fit, own in found.items()
        )


def mail(args: argparse.Namespace) -> Iterator[str]:
    table, rows = public_data.read(args.data, "hillstrom.csv"), []
    for outcome, published in MAIL.items():
        model = PropensityPatchworkKriging(verbose=False)
        model.fit(table[CUSTOMER], table[outcome], treatment=table["segment"])
        for arm, row in model.average_effect()[["estimate", "lower", "upper"]].iterrows():
            rows.append({"outcome": outcome, "arm": arm, "published": published[arm], **row})
    yield markdown(rows)


def training(args: argparse.Namespace) -> Iterator[str]:
    table = public_data.read(args.data, "job_corps.csv")
    hours, weeks = table["d"].rename("hours of training"), table["y"].rename("% of weeks employed")
    model = PropensityPatchworkKriging(verbose=False)
    model.fit(table.drop(columns=["y", "d"]), weeks, treatment=hours)
    figure, axes = panels(1, 1, size=(6, 3.6))
    plot_dose_response(model, np.linspace(40, 2400, 60), ax=axes.item())
    axes.item().legend().remove()
    save(figure, args.output / "job-corps.png")
    yield markdown(
        model.dose_response([100, 500, 1000, 1500, 2000]).reset_index().to_dict("records")
    )


PARTS = {"turnout": turnout, "mail": mail, "training": training}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, help="default: all")
    options.add_argument("--threads", type=command.count, default=2, help="default: 2")
    args, blocks = command.parse(options, argv), []
    for part in args.parts or (["training"] if args.quick else PARTS):
        try:
            blocks += [f"## {part.capitalize()}", *PARTS[part](args)]
        except public_data.MissingDataError as missing:
            print(f"Skipped {part}: {missing}", file=sys.stderr)
    if not blocks:
        sys.exit("There are no results to report.")
    command.write(args.output / "studies.md", *blocks)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(_serve(json.loads(sys.argv[1]))))
    else:
        main()
