import numpy as np
import pytest

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import InputError
from ppk_torch.families.choice import choose_family
from ppk_torch.runtime.shards import ALONE
from tests.tables import clean_table

RNG = np.random.default_rng(0)
AMOUNTS = RNG.lognormal(3, 1, 500)


@pytest.mark.parametrize(
    ("y", "family", "reason"),
    [
        (RNG.integers(0, 2, 500), "binary", "0 or 1"),
        (RNG.poisson(1.5, 500), "nonnegative", "of values are 0"),
        (RNG.negative_binomial(2, 0.15, 500), "nonnegative", "counts"),
        (AMOUNTS * (np.arange(500) < 100), "nonnegative", "80% of values are 0"),
        (AMOUNTS - 10, "gaussian", "below 0"),
        (RNG.normal(120, 10, 500), "gaussian", "not yes/no"),
        (RNG.integers(0, 11, 500), "gaussian", "not yes/no"),
    ],
    ids=["yes/no", "small counts", "counts", "amounts", "losses", "pressure", "a rating"],
)
def test_the_family_follows_from_the_values(y, family, reason):
    chosen, why = choose_family(y.astype(float), "y", "auto", "default", ALONE)
    assert chosen.name == family
    assert reason in why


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
