"""Which family an outcome belongs to, and why."""

from typing import NamedTuple

import numpy as np

from ppk_torch.data import wording
from ppk_torch.errors import InputError
from ppk_torch.families.kinds import KINDS
from ppk_torch.runtime.shards import ALONE, Shards

FAMILIES = ("auto", *KINDS)
_MANY_ZEROS, _SKEWED = 0.05, 0.5


class Choice(NamedTuple):
    name: str
    reason: str


def choose_family(
    y: np.ndarray, outcome: str, asked: str, preset: str, shards: Shards = ALONE
) -> Choice:
    if preset == "paper":
        if asked not in ("auto", "gaussian"):
            raise InputError(
                f"family is {asked!r}, but the paper's model is Gaussian. Leave family out, or use "
                "the default preset."
            )
        return Choice("gaussian", "as in the paper")
    zero, other, least = y == 0, (y != 0) & (y != 1), shards.ends(y)[0]
    if asked == "binary" and other.any():
        raise InputError(
            f"family is 'binary', but the outcome {outcome!r} has values other than 0 and 1, such "
            f"as {wording.listing(np.unique(y[other])[:3])}. Recode it as 0 and 1, or use "
            "family='auto'."
        )
    if asked == "nonnegative" and least < 0:
        raise InputError(
            f"family is 'nonnegative', but the outcome {outcome!r} is below 0 in "
            f"{wording.count(int(shards.sum((y < 0).sum())), 'row')}, down to {least:.4g}. "
            "Correct those values, or use family='gaussian'."
        )
    if asked != "auto":
        return Choice(asked, "as asked")
    if not shards.any(other):
        return Choice("binary", "as every value is 0 or 1")
    if least < 0:
        return Choice("gaussian", "as some values are below 0")
    # A rating from 0 to 10 has zeros and whole numbers too, but no long tail above.
    if shards.mean(((y - shards.mean(y)) / shards.std(y)) ** 3) > _SKEWED:
        if (zeros := shards.mean(zero)) >= _MANY_ZEROS:
            return Choice("nonnegative", f"as {zeros:.0%} of values are 0, and none is below")
        if zeros and shards.all(y == np.round(y)):
            return Choice("nonnegative", "as the values are counts from 0, with a long tail")
    return Choice("gaussian", "as the values are not yes/no, counts, or amounts with many zeros")
