"""Which family an outcome belongs to, and why."""

import numpy as np

from ppk_torch.errors import InputError
from ppk_torch.families.binary import Binary
from ppk_torch.families.gaussian import Gaussian
from ppk_torch.families.nonnegative import Nonnegative
from ppk_torch.families.protocol import Family
from ppk_torch.runtime.shards import Shards

# Unless one is asked for, the first that has a reason is taken.
FAMILIES = {family.name: family for family in (Binary(), Nonnegative(), Gaussian())}
FAMILY_OPTIONS = ("auto", "gaussian", *(name for name in FAMILIES if name != "gaussian"))


def choose_family(
    y: np.ndarray, outcome: str, asked: str, preset: str, shards: Shards
) -> tuple[Family, str]:
    if preset == "paper":
        if asked not in ("auto", "gaussian"):
            raise InputError(
                f"family is {asked!r}, but the paper's model is Gaussian. Leave family out, or use "
                "the default preset."
            )
        return Gaussian(), "as in the paper"
    if asked == "auto":
        reasons = ((family, family.reason(y, shards)) for family in FAMILIES.values())
        return next((family, reason) for family, reason in reasons if reason)
    if objection := FAMILIES[asked].objection(y, outcome, shards):
        raise InputError(f"family is {asked!r}, but {objection}")
    return FAMILIES[asked], "as asked"
