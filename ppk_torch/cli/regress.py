"""``ppk regress``"""

import sys
import textwrap
from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.cli import console, outputs
from ppk_torch.cli.inputs import read_columns
from ppk_torch.cli.paths import check_paths
from ppk_torch.data import wording
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE

if TYPE_CHECKING:
    from ppk_torch.regressor import PatchworkKriging


def run(arguments: Namespace) -> None:
    written = {"--predictions": arguments.effects, "--model": arguments.model}
    if not any(written.values()):
        raise InputError("The fit would be lost. Name a file with --predictions or --model.")
    check_paths(written, arguments.data)
    columns = read_columns(arguments, (arguments.outcome,), ALONE)
    X = columns.X
    complete = columns.complete(outcome=~np.isfinite(columns.numbers["outcome"].to_numpy()))
    outputs.check_room(arguments.effects, len(X))
    from ppk_torch.regressor import PatchworkKriging

    options = columns.model_options(arguments)
    options |= {
        "kernel": arguments.kernel,
        "family": arguments.family,
        "verbose": arguments.verbose,
    }
    model = PatchworkKriging(**{k: v for k, v in options.items() if v is not None})
    numbers = {role: column[complete] for role, column in columns.numbers.items()}
    model.fit(X[complete], numbers["outcome"], numbers.get("weights"))
    if arguments.model:
        model.save(arguments.model)
    if arguments.effects:
        table = prediction_table(model, X, arguments.alpha)
        outputs.write_effects(table, columns.ids, arguments.effects)
    summary = console.printable(_summary(model, columns.notes))
    print(summary, file=sys.stderr if arguments.effects == "-" else sys.stdout)
    for path in written.values():
        if path not in (None, "-"):
            console.tell(f"wrote {path}")


def prediction_table(model: "PatchworkKriging", X: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each row's prediction, with the deviation and interval of a new outcome, noise included."""
    from ppk_torch.inference.estimates import critical_value

    design = model.fit_.sample.encoder.transform(X)
    mean, deviation = model.fit_.forecasts(design.x, design.unseen)
    critical_value(alpha)
    family = model.fit_.link.family
    lower, upper = (family.quantile(end, mean, deviation**2) for end in (alpha / 2, 1 - alpha / 2))
    table = {"prediction": mean, "std": deviation, "lower": lower, "upper": upper}
    return pd.DataFrame(table).assign(region=model.fit_.region(design.x))


def _summary(model: "PatchworkKriging", notes: list[str]) -> str:
    sample, cuts = model.fit_.sample, model.partition_["column"]
    regions = wording.count(len(cuts) + 1, "region")
    if len(cuts):
        regions += f", cut on {wording.join(list(cuts.value_counts().index))}"
    lines = [
        f"Regression of {sample.outcome_name} on {wording.join(list(sample.encoder.used))}",
        f"{len(sample.y):,} rows in {regions}",
        f"Standard deviation of the outcome {sample.y.std():.3g}, and of its noise "
        f"{model.noise_variance_**0.5:.3g}",
        *(f"Note: {note}" for note in (*sample.notes, *notes)),
    ]
    return "\n".join(textwrap.fill(line, 88, subsequent_indent="  ") for line in lines)
