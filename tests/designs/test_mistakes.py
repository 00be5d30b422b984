"""How a treatment is read, and the errors that name what cannot work."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.report import plot_map
from ppk_torch.runtime.shards import ALONE
from ppk_torch.sensitivity import sensitivity
from ppk_torch.study.preparation import prepare
from ppk_torch.treatments.dose import Dose
from ppk_torch.treatments.several_arms import SeveralArms
from ppk_torch.treatments.two_arms import TwoArms
from tests.designs.studies import NEW, draw, fitted

DATA, ROWS = draw(set())[0], np.arange(360)
X, y, t = DATA.values()
ARMS, DOSE = np.array(["a", "b", "c"])[ROWS % 3], np.random.default_rng(0).random(360)


def read(values, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        arms = prepare(
            X, y, np.resize(np.array(values, dtype=object), 360), shards=ALONE, **options
        ).treatment
    return arms, " ".join(str(each.message) for each in seen)


@pytest.mark.parametrize(
    ("values", "options", "labels", "said"),
    [
        (["sms", "None", "e-mail"], {}, ("None", "e-mail", "sms"), ""),
        (["Self", "No Postcard", "Civic"], {}, ("No Postcard", "Civic", "Self"), ""),
        (["b", "a", "c"], {}, ("a", "b", "c"), "compared with 'a'"),
        (["b", "a", "c"], {"control": "B"}, ("b", "a", "c"), ""),
        (["b", "a"], {"control": "b"}, ("b", "a"), ""),
        ([10, 0, 20], {}, (0, 10, 20), "3 numbers (0, 10, 20), which were taken as arms"),
        ([10, 0, 20], {"treatment_kind": "arms"}, (0, 10, 20), ""),
        ([5, 10], {"treatment_kind": "dose"}, (5, 10), ""),
    ],
)
def test_arms_are_read_with_the_control_first_and_guesses_are_told(values, options, labels, said):
    arms, warned = read(values, **options)
    assert isinstance(arms, TwoArms if len(labels) == 2 else SeveralArms)
    assert arms.labels == labels
    assert said in warned if said else not warned


def test_many_numbers_are_a_dose_between_its_quartiles_unless_told_otherwise():
    def dose(*usual):
        return Dose("treatment", (), usual)

    assert read(range(40)) == (dose(10, 29), "")
    assert read(range(40), control=0)[0] == dose(0, 29)
    assert read(np.arange(360) / 7.1)[0] == dose(13, 38)
    assert read([0] * 8 + [1, 3], treatment_kind="dose") == (dose(0, 3), "")
    assert "12 numbers (0, 1, 2, 3, 4, ...), which were taken as a dose" in read(range(12))[1]


def test_a_swapped_outcome_and_treatment_are_suspected():
    with pytest.warns(DataWarning, match="not swapped"):
        prepare(X, t, y, shards=ALONE)


@pytest.mark.parametrize("labels", [lambda n: n, lambda n: [f"school {i}" for i in n]])
@pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")
@pytest.mark.parametrize("n_clusters", [12, 120])
def test_treatment_by_level_is_named_unless_a_cluster_is_given(n_clusters, labels):
    codes = ROWS % n_clusters
    table, assigned = X.assign(school=labels(codes)), codes * 7 % 5 < 2
    with pytest.warns(DataWarning, match="same 'school'.*cluster="):
        prepare(table, y, assigned, shards=ALONE)
    with warnings.catch_warnings(action="error", category=DataWarning):
        prepare(table, y, assigned, cluster=codes, shards=ALONE)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (
            {"cluster": np.where(ROWS == 5, None, ROWS % 9)},
            {},
            r"cluster is missing in 1 row \(row 5",
        ),
        ({"cluster": np.where(ROWS == 5, " ", ROWS % 9)}, {}, "cluster is missing in 1 row"),
        ({"cluster": ROWS % 3}, {}, "3 values.*fewer than 4"),
        ({"cluster": "school"}, {}, "Pass the column itself"),
        ({"cluster": ROWS[1:]}, {}, "the cluster has 359"),
        ({"cluster": np.where(t, -1, ROWS % 9)}, {}, "arm 1.0 is in one cluster"),
        ({"sample_weight": 1 - 2.0 * (ROWS == 7)}, {}, "negative, but are in row 7"),
        ({"sample_weight": np.where(ROWS, 1, np.nan)}, {}, "weight is missing"),
        ({"sample_weight": t}, {}, "arm 0.0 has weight 0"),
        ({"sample_weight": pd.Series(DOSE, ROWS + 1)}, {}, "indexes of X and sample_weight differ"),
        ({"sample_weight": DOSE}, {"propensity": KNeighborsClassifier()}, "takes no sample_weight"),
        ({"treatment": np.where(ROWS < 2, "d", ARMS)}, {}, "'d' is in only 2 rows"),
        (
            {"treatment": np.resize(["yes", "no", "None"], 360)},
            {},
            "missing or infinite in 120 rows",
        ),
        ({"treatment": ARMS}, {"control": "z"}, "'z' is named as the control"),
        ({"treatment": ARMS}, {"treated": "a"}, "exactly 2.*control="),
        ({"treatment": ARMS}, {"treatment_kind": "dose"}, "should hold numbers"),
        ({"treatment": ARMS, "propensity_score": DOSE}, {}, "column named after each arm"),
        ({"treatment": ARMS, "propensity_score": dict.fromkeys("abc", 0.5)}, {}, "sum to 1"),
        ({"treatment": ARMS, "X": X.assign(copy=ROWS % 3)}, {}, "'copy' is the treatment itself"),
        (
            {"treatment": DOSE, "X": X.assign(copy=np.log(DOSE))},
            {},
            "'copy' is the treatment itself",
        ),
        ({"treatment": DOSE}, {"treatment_kind": "arms"}, "at most 20 arms"),
        ({"treatment": DOSE}, {"control": 5}, "Name a dose in that range"),
        ({"treatment": DOSE, "propensity_score": 0.5}, {}, "cannot be combined with a dose"),
        (
            {"treatment": DOSE},
            {"propensity": LogisticRegression()},
            "cannot be combined with a dose",
        ),
        ({"treatment": DOSE, "cluster": ROWS % 9}, {"preset": "paper"}, "with a dose and cluster"),
        ({"treatment": ARMS}, {"preset": "paper"}, "'paper' cannot be combined with several arms"),
        ({}, {"treated": 1, "control": 1}, "both the control and the treated"),
        ({}, {"treatment_kind": "many"}, "treatment_kind is 'many'"),
        ({}, {"effect_modifiers": ["ages"]}, "Did you mean 'age'"),
        ({}, {"effect_modifiers": []}, "effect_modifiers is empty"),
        ({"X": X.assign(one=1)}, {"effect_modifiers": ["one"]}, "modifier 'one' was left out"),
    ],
)
@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_a_fit_that_cannot_work_is_refused_by_name(arguments, options, message):
    with pytest.raises(InputError, match=message):
        PropensityPatchworkKriging(**options).fit(**DATA | arguments)


@pytest.mark.parametrize(
    ("design", "ask", "message"),
    [
        ("arms", lambda m: m.effect(NEW, T0="=letter"), "Name the one that is meant with T1="),
        ("arms", lambda m: m.effect(NEW, T1="fax"), "knows only 'none', '<b>call', '=letter'"),
        ("arms", lambda m: m.effect_distribution(NEW), "contrast"),
        ("arms", lambda m: m.contrast("none", "none"), "Name two treatments"),
        ("arms", lambda m: m.model_.effect(m.model_inputs(NEW)), "no one effect"),
        ("arms", lambda m: m.dose_response([1]), "treatment_kind='dose'"),
        ("arms", sensitivity, "contrast"),
        ("arms", plot_map, "contrast"),
        ("dose", lambda m: m.best_arm(), "cannot be combined with a dose"),
        ("dose", lambda m: m.average_effect(target="treated"), "cannot be combined with a dose"),
        ("dose", lambda m: m.average_effect(T0=50, T1=60), "within their range"),
        ("dose", lambda m: m.dose_response([1, np.nan]), "missing or infinite"),
        ("everything", lambda m: m.effect(NEW[["wealth"]]), "lack: 'age'"),
        ("everything", lambda m: m.predict(NEW[["age"]], treatment="none"), "lack: 'wealth'"),
        (
            "everything",
            lambda m: m.average_effect(NEW[["age"]], "treated"),
            "needs every covariate",
        ),
    ],
)
def test_a_question_that_a_design_cannot_answer_is_refused(design, ask, message):
    with pytest.raises(InputError, match=message):
        ask(fitted(design))
