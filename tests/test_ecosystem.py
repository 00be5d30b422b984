"""The estimator inside scikit-learn's and EconML's tools."""

import numpy as np
import pytest
import sklearn
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.score import RScorer
from econml.validate import DRTester
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from ppk_torch.datasets import make_setup
from ppk_torch.diagnostics import r_loss
from ppk_torch.errors import InputError
from tests.studies import PAPER, quick

TRAIN, TEST = make_setup("B", 300, random_state=0), make_setup("B", 600, random_state=1)


@pytest.fixture(scope="module")
def model():
    return quick().fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def score(model, data=TEST, **options):
    return model.score(data.X, data.y, treatment=data.treatment, **options)


def test_a_clone_has_the_parameters_but_not_the_fit(model):
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "fit_")


def test_a_pipeline_routes_the_treatment_without_being_asked(model, routing):
    pipeline = make_pipeline(StandardScaler(), quick())
    pipeline.fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment)
    assert score(pipeline) == pytest.approx(score(model), rel=0.01)
    np.testing.assert_allclose(
        pipeline.predict(TEST.X, treatment=TEST.treatment),
        model.predict(TEST.X, treatment=TEST.treatment),
        atol=0.02,
    )


def test_a_grid_search_scores_each_fold_with_its_own_treatments(routing):
    folds = list(KFold(2).split(TRAIN.X))
    search = GridSearchCV(
        quick(), {"n_regions": [1, 2]}, cv=folds, error_score="raise", refit=False
    )
    search.fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment)
    learn, judge = folds[0]
    alone = quick(n_regions=2).fit(TRAIN.X[learn], TRAIN.y[learn], treatment=TRAIN.treatment[learn])
    expected = alone.score(TRAIN.X[judge], TRAIN.y[judge], treatment=TRAIN.treatment[judge])
    assert search.cv_results_["split0_test_score"][1] == pytest.approx(expected)


def test_the_score_prefers_the_true_effects_to_a_constant(model, monkeypatch):
    fitted = score(model)
    monkeypatch.setattr(r_loss, "effect_means", lambda *_: TEST.effect)
    true = score(model)
    monkeypatch.setattr(r_loss, "effect_means", lambda *_: TEST.effect.mean())
    assert score(model) < min(fitted, true) - 0.15


@pytest.mark.parametrize("data", [TRAIN, TEST])
def test_the_scores_nuisances_do_not_depend_on_the_options(model, monkeypatch, data):
    other = quick(**PAPER, propensity=LogisticRegression(C=1e-3))
    other.fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment)
    monkeypatch.setattr(r_loss, "effect_means", lambda *_: data.effect)
    assert score(other, data) == score(model, data)


def test_a_zero_weight_leaves_a_row_out_of_the_score(model):
    first = model.score(TEST.X[:50], TEST.y[:50], treatment=TEST.treatment[:50])
    assert score(model, sample_weight=3.0 * (np.arange(600) < 50)) == pytest.approx(first)


def test_scoring_without_a_treatment_says_how_to_route_it(model):
    with pytest.raises(InputError, match="enable_metadata_routing"):
        model.score(TEST.X, TEST.y)


def test_econmls_rscorer_finds_the_model_better_than_a_constant(model):
    scorer = RScorer(
        model_y=LinearRegression(),
        model_t=LogisticRegression(),
        discrete_treatment=True,
        random_state=0,
    )
    assert scorer.fit(TEST.y, TEST.treatment, X=TEST.X).score(model) > 0.05


def test_econmls_drtester_validates_the_model(model):
    tester = DRTester(
        model_regression=LinearRegression(), model_propensity=LogisticRegression(), cate=model
    )
    tester.fit_nuisance(TEST.X, TEST.treatment, TEST.y, TRAIN.X, TRAIN.treatment, TRAIN.y)
    summary = tester.evaluate_all(TEST.X, TRAIN.X).summary()
    assert summary["blp_est"].item() == pytest.approx(1, abs=0.4)
    assert summary["autoc_pval"].item() < 0.01


def test_econmls_interpreters_show_the_models_own_intervals(model):
    effects = SingleTreeCateInterpreter(include_model_uncertainty=True, max_depth=1)
    leaf = effects.interpret(model, TEST.X).node_dict_[1]
    expected = model.average_effect(TEST.X[effects.tree_model_.apply(TEST.X) == 1]).iloc[0]
    assert [leaf["mean"], *leaf["ci"]] == pytest.approx(
        expected[["estimate", "lower", "upper"]].tolist()
    )
    assert f"({round(expected['lower'], 3)}, " in effects.export_graphviz()
    usual, careful = (
        SingleTreePolicyInterpreter(include_model_uncertainty=True, risk_level=level, max_depth=2)
        for level in (None, 0.01)
    )
    shares = [each.interpret(model, TEST.X).treat(TEST.X).mean() for each in (usual, careful)]
    assert shares[1] < shares[0]


def test_a_pipeline_routes_known_scores_and_reads_the_tags(routing):
    scores = np.full(300, 0.5)
    pipeline = make_pipeline(quick())
    pipeline.fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment, propensity_score=scores)
    assert (pipeline[-1].fit_.sample.known_scores == scores).all()
    assert get_tags(pipeline[-1]).input_tags.allow_nan
    assert get_tags(pipeline[-1]).target_tags.required


def test_econmls_tree_interpreters_recover_the_driver_and_the_rule(model):
    effects = SingleTreeCateInterpreter().interpret(model, TEST.X)
    assert effects.tree_model_.tree_.feature[0] == 0
    policy = SingleTreePolicyInterpreter().interpret(model, TEST.X)
    assert np.mean(policy.treat(TEST.X) == (model.effect(TEST.X) > 0)) > 0.95
