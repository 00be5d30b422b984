"""A fit as a comparison of two treatments."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppk_torch.data.vectors import is_single
from ppk_torch.errors import InputError
from ppk_torch.fitted.fit import Fit
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import Chances
from ppk_torch.treatments.protocol import Label, Pair, RowPair


@dataclass(frozen=True, eq=False)
class Contrast:
    """A fit, as the effect of going from the first treatment of the ``pair`` to the second."""

    fit: Fit
    pair: Pair
    named: bool = False  # whether the user chose the pair

    @property
    def sample(self) -> Sample:
        return self.fit.sample

    @property
    def control(self) -> Label:
        return self.sample.treatment.label(self.pair[0])

    @property
    def treated(self) -> Label:
        return self.sample.treatment.label(self.pair[1])


# What a model's answers are about: one contrast, or each of several arms' with the control.
Contrasts = tuple[Contrast, ...]


def contrasts_of(fit: Fit, pair: Pair | None = None) -> Contrasts:
    """The contrast of the ``pair``, or else those that the treatment compares by default."""
    if pair is None:
        return tuple(Contrast(fit, usual) for usual in fit.sample.treatment.pairs)
    return (Contrast(fit, pair, named=True),)


def arm_labels(contrasts: Contrasts) -> tuple[Any, ...]:
    return contrasts[0].control, *(contrast.treated for contrast in contrasts)


def only(contrasts: Contrasts) -> Contrast:
    """The one contrast, for a question about one effect. Several are refused."""
    if len(contrasts) > 1:
        raise InputError(
            f"There are {len(contrasts) + 1} arms, and so several effects. Name the one that is "
            "meant with T1=, or call this on model.contrast(T1=...)."
        )
    return contrasts[0]


def read_pair(contrasts: Contrasts, T0: Any, T1: Any, n_rows: int) -> RowPair:
    """The codes of the user's two treatments, each one value or one for each row."""
    contrast = only(contrasts) if T1 is None else contrasts[0]
    encode = contrast.sample.treatment.encode
    before, after = (
        usual if given is None else encode(given, 1 if is_single(given) else n_rows)
        for given, usual in zip((T0, T1), contrast.pair, strict=True)
    )
    return before, after


def read_contrast(contrasts: Contrasts, T0: Any, T1: Any) -> Contrast:
    """The contrast that the user names, which must have training rows on both sides."""
    if not all(given is None or is_single(given) for given in (T0, T1)):
        raise InputError(
            "Here T0 and T1 must each be one treatment. Only effect and effect_interval take "
            "one for each row."
        )
    before, after = (float(np.ravel(end)[0]) for end in read_pair(contrasts, T0, T1, 1))
    contrast = Contrast(contrasts[0].fit, (before, after), named=True)
    if before == after:
        raise InputError(f"T0 and T1 are both {contrast.control!r}. Name two treatments.")
    if contrast.fit.digest:
        return contrast
    if not 0 < contrast.sample.shards.mean(training_sides(contrast) == 1) < 1:
        noun = contrast.sample.treatment.nouns.value
        raise InputError(
            f"Every {noun} in the data is nearer to the same one of {before:g} and {after:g}. "
            f"Compare {noun}s within their range, or extrapolate with effect(X, T0=, T1=)."
        )
    return contrast


def chances(contrast: Contrast, x: np.ndarray, propensities: np.ndarray | None = None) -> Chances:
    """The two sides' chances at the rows ``x``, from their ``propensities`` or else the model's."""
    input_map = contrast.fit.input_map
    return input_map.weighting.chances(contrast.pair, partial(input_map.warp, x), propensities)


def propensity_scores(contrasts: Contrasts, x: np.ndarray) -> np.ndarray:
    """The modelled chance of one contrast's treated side, or that of each of several arms."""
    if len(contrasts) == 1:
        return chances(contrasts[0], x).after
    input_map = contrasts[0].fit.input_map
    return input_map.weighting.propensities(input_map.warp(x))


def read_elapsed(contrasts: Contrasts, elapsed: Any) -> Contrast:
    """The contrast of no treatment with having had it for so many periods."""
    fit = contrasts[0].fit
    fit.sample.treatment.require("event_study", what="elapsed=")
    pair = fit.sample.treatment.pairs[0][0], fit.sample.treatment.after(elapsed)
    return Contrast(fit, pair, named=True)


@remembered
def training_chances(contrast: Contrast) -> Chances:
    return chances(contrast, contrast.sample.x, contrast.fit.propensities)


@remembered
def training_sides(contrast: Contrast) -> np.ndarray:
    """Each training row's side, (N,): 1 for the treated, 0 for the control, −1 for neither."""
    sample = contrast.sample
    return sample.treatment.sides(sample.t, contrast.pair, sample.further)
