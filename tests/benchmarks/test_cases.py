import numpy as np
import pandas as pd
import pytest

from benchmarks import public_data
from benchmarks.cases import CASES, TEST_ROWS, plant
from benchmarks.field_cases import FIELD_CASES
from benchmarks.generators import GENERATORS


def test_a_setup_answers_to_any_size():
    draw = CASES["C-123"].draw(0)
    assert (draw.X.shape, draw.X_test.shape) == ((123, 6), (TEST_ROWS, 6))


@pytest.mark.parametrize("name", ["E-200", "A-0", "A", "ACIC"])
def test_an_unknown_case_is_refused(name):
    with pytest.raises(KeyError, match="no case"):
        CASES[name]


def test_test_rows_are_fresh_and_each_seed_has_its_own():
    first, again, second = (CASES["B-500"].draw(seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.y, again.y)
    assert not np.isin(first.X_test, [first.X, second.X, second.X_test]).any()


def test_the_held_back_acic_instances_cannot_be_drawn():
    assert list(CASES["acic"].seeds(100)) == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="1 to 5"):
        CASES["acic"].draw(6)


@pytest.mark.parametrize("name", GENERATORS | FIELD_CASES)
def test_weighting_recovers_a_generators_average_effect(name):
    study = (GENERATORS | FIELD_CASES)[name][0](100_000, np.random.default_rng(0))
    t, e = study.treatment, study.propensity
    gaps = study.y * (t / e - (1 - t) / (1 - e)) - study.effect
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(len(gaps))


def test_a_planted_effect_moves_only_the_treated_and_follows_the_confounder():
    X = pd.DataFrame({"income": np.arange(6000.0)})
    draw = plant(X, -X["income"], 0.2 * X["income"], "income", seed=0)
    income = draw.X[:, 0]
    np.testing.assert_allclose(draw.y, -income + draw.t * 0.2 * income)
    np.testing.assert_allclose(draw.effect_test, 0.2 * draw.X_test[:, 0])
    np.testing.assert_allclose(np.polyfit(income / 6000, draw.t, 1), [0.6, 0.2], atol=0.06)
    assert not np.isin(draw.X_test, draw.X).any()


def test_ihdp_is_scored_on_the_marked_rows_of_one_replication(tmp_path):
    columns = {"replication": [1, 2, 2, 2], "is_test": [0, 0, 1, 0], "x1": [10, 20, 30, 40]}
    table = pd.DataFrame(columns).assign(treatment=1, y=0.0, effect=[1, 2, 3, 4])
    table.to_csv(tmp_path / "ihdp.csv", index=False)
    draw = CASES["ihdp"].draw(2, tmp_path)
    assert (draw.X.tolist(), draw.effect_test.tolist()) == ([[20], [40]], [3])


def test_nmes_keeps_complete_rows_of_smokers_who_spent_something(survey_dir):
    raw = pd.read_csv(survey_dir / "nmesdata.txt.gz").iloc[3:]
    X, treatment, y = public_data.nmes(survey_dir)
    np.testing.assert_allclose(np.exp(y), raw["TOTALEXP"])
    np.testing.assert_array_equal(treatment, raw["packyears"] >= 18)
    np.testing.assert_array_equal(X["seat_belt"] == "rarely", raw["beltuse"] == 1)
    np.testing.assert_array_equal(X["gender"] == "male", raw["MALE"] == 1)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(public_data.MissingDataError, match=r"pension_401k\.csv"):
        CASES["401k"].draw(0, tmp_path)
