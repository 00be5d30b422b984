"""The families that can be asked for by name, and the one that a column of events calls for."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.vectors import outcome_numbers
from ppk_torch.families.binary import Binary
from ppk_torch.families.censored import Censored, check_times
from ppk_torch.families.gaussian import Gaussian
from ppk_torch.families.nonnegative import Nonnegative
from ppk_torch.families.protocol import Family
from ppk_torch.runtime.shards import Shards

# The paper's family, and the one that is taken unless another has a reason or predicts better.
PLAIN = Gaussian()
FAMILIES = {family.name: family for family in (PLAIN, Binary(), Nonnegative())}
FAMILY_OPTIONS = ("auto", *FAMILIES)


def read_events(
    time: np.ndarray, outcome: pd.Series, event: pd.Series, shards: Shards
) -> np.ndarray:
    """(n, 1), 1 where the ``time``, read from the ``outcome``, ended in the event, and else 0."""
    ended = outcome_numbers(event, shards, "event")
    check_times(time, ended, outcome, event)
    return np.nan_to_num(ended)[:, None]


def family_of_times(
    time: np.ndarray, events: np.ndarray, strata: np.ndarray, horizon: Any, shards: Shards
) -> Family:
    return Censored.learn(time, events[:, 0] > 0, strata, horizon, shards)
