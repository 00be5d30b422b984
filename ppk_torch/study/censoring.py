"""A sample whose outcomes are times that may be cut short."""

from dataclasses import replace

import numpy as np

from ppk_torch.errors import InputError
from ppk_torch.families.imputation import Followed, Imputation
from ppk_torch.runtime.memo import remember, remembered
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assigned


def require_times(sample: Sample, what: str) -> None:
    if sample.family is None:
        raise InputError(
            f"{what} needs times until an event, and this model has none. Fit with event= "
            "(--event), which is 1 where the event happened and 0 where the time was cut short."
        )


def horizon_of(sample: Sample) -> float | None:
    return None if sample.family is None else sample.family.time_limit


def followed(sample: Sample) -> Followed:
    """The rows that are in the fit."""
    own = sample.at(sample.in_fit)
    assert own.measured is not None
    return _followed(own, own.assigned, own.measured)


@remembered
def imputation_of(sample: Sample) -> Imputation:
    assert sample.family is not None
    return sample.family.imputation(followed(sample), sample.sampling.take(sample.in_fit))


def with_imputed_times(sample: Sample) -> Sample:
    """With, for outcomes, what the rows would have shown had none been lost."""
    if sample.measured is None:
        return sample
    y, model = sample.y.copy(), imputation_of(sample)
    y[sample.in_fit] = model.lifetimes(followed(sample))
    remember(imputation_of, found := replace(sample, y=y), model)
    return found


def imputed_outcomes(sample: Sample, rows: Assigned, measured: np.ndarray | None) -> np.ndarray:
    """The same for further ``rows``, which may have been lost in another way."""
    if measured is None:
        return rows.y
    assert sample.family is not None
    used, y = (rows.sampling.row_weights(len(rows.y)) > 0) & ~np.isnan(rows.y), rows.y.copy()
    own = _followed(sample, rows.at(used), measured[used])
    y[used] = sample.family.imputation(own, rows.sampling.take(used)).lifetimes(own)
    return y


def _followed(sample: Sample, rows: Assigned, measured: np.ndarray) -> Followed:
    return Followed(rows.x, sample.treatment.columns(rows.t), measured[:, 0], measured[:, 1] > 0)
