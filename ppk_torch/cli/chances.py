"""The known chances of treatment: from --propensity-score, or the shares within --strata."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.cli import by_arm
from ppk_torch.data.wording import count, listing
from ppk_torch.errors import InputError
from ppk_torch.io.table import Table
from ppk_torch.treatments.protocol import Treatment


def declared_chances(arguments: Namespace, table: Table, treatment: Treatment) -> Any:
    """A column of chances, or for several arms a table of them. None if none was given."""
    given = by_arm.from_table("--propensity-score", arguments.propensity_score, table)
    if given is None:
        return None
    for own in given.values() if isinstance(given, dict) else [given]:
        if isinstance(own, float) and not 0 < own < 1:
            raise InputError(
                f"--propensity-score is {arguments.propensity_score}, but a chance must lie "
                "strictly between 0 and 1. Give one such as 0.5, or the name of a column."
            )
    if isinstance(given, dict) != (len(treatment.pairs) > 1):
        treatment.require("propensity_score")
        if isinstance(given, dict):
            raise InputError(
                "With two arms, --propensity-score is the treated arm's chance alone. Give one "
                "such as 0.5, or the name of a column."
            )
        example = ",".join(f"{arm}=P" for arm in treatment.labels)
        raise InputError(
            "--propensity-score is one chance, and cannot be combined with several arms. Give "
            f"each arm's number or column, as in --propensity-score {example!r}."
        )
    index = table.cells.index
    return pd.DataFrame(given, index) if isinstance(given, dict) else pd.Series(given, index, float)


def shares_in_strata(
    strata: list[pd.Series], treatment: Treatment, had: pd.Series, weights: Any, table: Table
) -> pd.Series | pd.DataFrame:
    """Each arm's share of the rows in each row's stratum, in the shape of `declared_chances`."""
    from ppk_torch.inference.groups import cross, level_groups

    if not treatment.allows("propensity_score"):
        raise InputError(
            "--strata gives each arm's chance, and the treatment has no arms. Keep those columns "
            "as covariates, and leave out --strata and --randomized."
        )
    groups = cross([level_groups(column, table.shards) for column in strata])
    t, weights = treatment.encode(had, len(had)), 1.0 if weights is None else weights.to_numpy()
    totals = np.column_stack(
        [
            groups.totals(np.nan_to_num(weights * (t == arm)))
            for arm, _ in enumerate(treatment.labels)
        ]
    )
    if (lacking := (totals <= 0).any(axis=1)).any():
        raise InputError(
            f"An arm is absent from {count(int(lacking.sum()), 'group')} of --strata "
            f"({listing(groups.labels[lacking])}). Merge those with others, leave their rows out, "
            "or give the planned chances with --propensity-score."
        )
    shares = (totals / totals.sum(axis=1, keepdims=True))[groups.codes]
    chances = pd.DataFrame(shares, had.index, list(treatment.labels))
    return chances if len(treatment.pairs) > 1 else chances.iloc[:, 1]
