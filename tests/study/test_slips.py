"""Tables that are not what their author meant are named, and their honest twins are not."""

import numpy as np
import pandas as pd
import pytest

from ppk_torch.data.sampling import cluster_codes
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


def test_people_who_must_fall_into_a_few_cells_are_not_called_repeats():
    own = np.random.default_rng(1)
    people = pd.DataFrame(
        {"sex": own.choice(["f", "m"], 540), "age": own.choice(list("abcd"), 540)}
    )
    people[own.random(540) < 0.04] = None
    sample = prepare(people, own.random(540) < 0.78, own.integers(2, size=540), shards=ALONE)
    assert not any("repeat" in note for note in sample.notes)


@pytest.mark.parametrize(
    ("declared", "message"),
    [(0.25, "Of the rows, .* say 25.0%"), (np.where(X.score > 0, 0.8, 0.2), "a higher chance")],
    ids=["overall", "right on average"],
)
def test_declared_chances_that_the_rows_contradict_are_named(declared, message):
    with pytest.warns(DataWarning, match=message):
        prepare(X, y, t, propensity_score=declared, shards=ALONE)


def test_true_chances_pass_though_whole_clusters_were_assigned():
    village = np.arange(300) // 30
    prepare(X, y, t, propensity_score=0.5, shards=ALONE)
    sample = prepare(X, y, village < 7, propensity_score=0.5, cluster=village, shards=ALONE)
    assert not any("supplied chances say" in note for note in sample.notes)


@pytest.mark.parametrize(("pattern", "n_clusters"), [("{}x9", 20), ("{} ward", 10)])
def test_letter_case_parts_clusters_in_a_code_and_not_in_a_name(pattern, n_clusters):
    ids = np.array([pattern.format(letter) for letter in "abcdefghijABCDEFGHIJ"])
    assert cluster_codes(pd.Series(np.tile(ids, 3))).max() + 1 == n_clusters
