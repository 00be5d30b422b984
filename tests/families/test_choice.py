import numpy as np
import pytest

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import InputError
from tests.tables import clean_table

RNG = np.random.default_rng(0)
X = np.random.default_rng(1).normal(size=(500, 2))
AMOUNTS = RNG.lognormal(3, 1, 500)


@pytest.mark.parametrize(
    ("y", "family", "reason"),
    [
        (RNG.integers(0, 2, 500), "binary", "0 or 1"),
        (RNG.poisson(1.5, 500), "nonnegative", "predicts"),
        (RNG.negative_binomial(2, 0.15, 500), "nonnegative", "predicts"),
        (AMOUNTS * (np.arange(500) < 100), "nonnegative", "predicts"),
        (AMOUNTS, "nonnegative", "predicts"),
        (AMOUNTS - 10, "gaussian", "below 0"),
        (RNG.normal(120, 10, 500), "gaussian", "no other family"),
        (RNG.integers(0, 11, 500), "gaussian", "no other family"),
        (5 + np.exp(X[:, 0]) + RNG.normal(size=500), "gaussian", "no other family"),
    ],
    ids=[
        *("yes/no", "small counts", "counts", "amounts", "no zeros"),
        *("losses", "pressure", "a rating", "a skewed mean with even noise"),
    ],
)
def test_the_family_follows_from_the_values_or_from_how_well_it_predicts_them(y, family, reason):
    model = PropensityPatchworkKriging(optimizer=None, n_inducing_points=2)
    model.fit(X, y, treatment=np.arange(500) % 2)
    assert model.family_ == family
    assert reason in model.fit_.family_reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binary"}, "'y' has values other than 0 and 1.*Recode"),
        ({"family": "nonnegative"}, "'y' is below 0 in .* rows.*family='gaussian'"),
        ({"family": "poisson"}, "family.*'poisson'.*nonnegative"),
        ({"family": "nonnegative", "preset": "paper"}, "paper's model is Gaussian"),
    ],
)
def test_an_outcome_that_does_not_fit_its_family_is_refused(options, message):
    X, y, t = clean_table(60)
    with pytest.raises(InputError, match=message):
        PropensityPatchworkKriging(**options).fit(X, y - 3, treatment=t)


def test_the_papers_model_stays_gaussian_on_a_yes_no_outcome():
    X, y, t = clean_table(60)
    model = PropensityPatchworkKriging.from_paper(optimizer=None).fit(X, y > 3, treatment=t)
    assert model.family_ == "gaussian"
