"""Tables that are not what their author meant are named, and their honest twins are not."""

import numpy as np
import pandas as pd
import pytest

from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.preparation import prepare

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.integers(18, 90, 300), "score": rng.normal(size=300)})
t = rng.integers(0, 2, 300)
y = pd.Series(np.exp(X.score / 2 + t / 2 + rng.normal(size=300) / 2), name="spend")
EVERY_TENTH = np.arange(300) % 10 == 0


@pytest.mark.parametrize(
    "copy",
    [100 * y, np.log(y), 1 / y, y.rank(), (3 - y).round(1), y.mask(EVERY_TENTH), y.clip(0.7)],
    ids=["cents", "log", "inverse", "rank", "rounded", "with gaps", "floored"],
)
def test_a_monotone_function_of_the_outcome_is_refused_by_name(copy):
    with pytest.raises(InputError, match="'other' is the outcome itself"):
        prepare(X.assign(other=copy), y, t, shards=ALONE)


@pytest.mark.parametrize("labels", [False, ["low", "mid", "high"]])
def test_bands_of_the_outcome_get_a_warning(labels):
    with pytest.warns(DataWarning, match="'tier' splits the rows exactly"):
        prepare(X.assign(tier=pd.qcut(y, 3, labels=labels)), y, t, shards=ALONE)


def test_a_close_predictor_of_the_outcome_is_kept():
    sample = prepare(X.assign(last_year=y * rng.lognormal(0, 0.02, 300)), y, t, shards=ALONE)
    assert "last_year" in sample.encoder.sources


@pytest.mark.parametrize(("copies", "count"), [(np.tile(range(300), 2), 600), (range(40), 40)])
def test_repeated_rows_are_counted(copies, count):
    rows = np.r_[range(300), copies]
    with pytest.warns(DataWarning, match=f"^{count} rows repeat an earlier one"):
        prepare(X.to_numpy()[rows], y.to_numpy()[rows], t[rows], shards=ALONE)


def test_rows_of_few_values_may_coincide():
    answers = rng.integers(0, 3, (2000, 5))
    assert not prepare(answers[:, :3], answers[:, 3], answers[:, 4] % 2, shards=ALONE).notes


@pytest.mark.parametrize("code", [-99, -9, 999, 9998])
def test_a_code_for_no_answer_is_named_in_the_outcome_and_in_a_covariate(code):
    with pytest.warns(DataWarning, match=f"'spend' is {code}.* in 30 rows"):
        prepare(X, y.mask(EVERY_TENTH, code), t, shards=ALONE)
    with pytest.warns(DataWarning, match=f"'age' is {code}.* in 30 rows"):
        prepare(X.assign(age=X.age.mask(EVERY_TENTH, code)), y, t, shards=ALONE)


def test_a_real_99_or_minus_one_is_no_code():
    real = X.assign(age=X.age.mask(EVERY_TENTH, 99), change=rng.integers(-1, 20, 300))
    assert not prepare(real, y, t, shards=ALONE).notes


@pytest.mark.parametrize("arms", [t + 1, (t + 1.0), (t + 1).astype(str)])
def test_arms_one_and_two_are_questioned_unless_the_treated_one_is_named(arms):
    with pytest.warns(DataWarning, match="2 was taken as treated"):
        assert (prepare(X, y, arms, shards=ALONE).t == t).all()
    assert (prepare(X, y, arms, treated=arms[t == 0][0], shards=ALONE).t == 1 - t).all()
