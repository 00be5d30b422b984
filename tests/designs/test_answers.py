"""What clusters, weights, arms, doses and modifiers change in the answers, and what they leave."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.special import expit
from scipy.stats import t as student
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.design_cases import clustered, dosed, surveyed
from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.data.sampling import INDEPENDENT, Sampling
from ppk_torch.diagnostics import targeting, validation
from ppk_torch.diagnostics.heterogeneity import heterogeneity_test
from ppk_torch.errors import OverlapWarning
from ppk_torch.fitted.queries import posterior
from ppk_torch.inference.estimates import sandwich
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.influence import CLIP, CrossFitted
from ppk_torch.treatments.scores.weighting import effective_sampling
from tests.designs.studies import DESIGNS, NEW, QUICK, draw, fit, fitted
from tests.studies import judged_without_a_model

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")


def answers(model):
    return pd.concat([model.effect_table(NEW).select_dtypes("number"), model.average_effect()])


def of_study(study, **options):
    data = {"X": study.X, "y": study.y, "treatment": study.t, **study.beside}
    return fit(data, study.options, **options)


def test_equal_weights_clusters_of_one_and_two_named_arms_give_the_plain_fit():
    data, _ = draw(set())
    beside = {"sample_weight": np.full(360, 7.0), "cluster": np.arange(360)}
    options = {"treatment_kind": "arms", "control": 0, "effect_modifiers": list(data["X"])}
    assert_frame_equal(answers(fit(data | beside, options)), answers(fit(data)), check_exact=True)


def test_the_weights_unit_the_clusters_labels_and_the_rows_order_change_nothing():
    data, options = draw(DESIGNS["weighted schools"])
    order = np.random.default_rng(0).permutation(360)
    other = {name: part.iloc[order] if name == "X" else part[order] for name, part in data.items()}
    other["sample_weight"] = 1000 * other["sample_weight"]
    other["cluster"] = [f"school {100 - number}" for number in other["cluster"]]
    assert_frame_equal(answers(fit(other, options)), answers(fitted("weighted schools")), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binary", "nonnegative"])
@pytest.mark.parametrize("design", ["weighted schools", "everything", "clustered dose"])
def test_every_family_answers_every_question_and_again_from_its_file(design, family, tmp_path):
    model, (data, _) = fitted(design, family), draw(DESIGNS[design], family, seed=2)
    model.save(tmp_path / "model.ppk")
    loaded, held_out = load(tmp_path / "model.ppk"), data.pop("treatment")
    assert_frame_equal(answers(loaded), answers(model), atol=1e-9)
    assert loaded.summary() == model.summary()
    tables = [
        model.average_effect(by="town", method="posterior"),
        model.compare_groups("town"),
        model.best_linear_projection(),
        model.effect_curve("age", method="aipw", n_points=3),
        model.effect_curve("age", hold_others=True, n_points=3),
        model.calibration(**data, treatment=held_out),
        model.targeting_curve(**data, treatment=held_out),
        model.policy_value(**data, treatment=held_out),
        *([model.average_effect(scale="ratio")] if family != "gaussian" else []),
        *([model.dose_response()] if model.arms_ is None else []),
    ]
    for table in tables:
        assert (table["lower"] <= table["estimate"]).all()
        assert np.isfinite(table["upper"]).all()
    lower, upper = model.predict_interval(data["X"], treatment=held_out)
    mean = model.predict(data["X"], treatment=held_out)
    assert ((lower < mean) & (mean < upper)).all()
    assert np.corrcoef(mean, data["y"])[0, 1] > 0.15
    assert model.balance().notna().all(axis=None)
    assert -2 * data["y"].var() < model.score(data["X"], data["y"], held_out) < 0


def test_the_sandwich_of_equal_clusters_is_the_textbook_one():
    codes, rng = np.arange(200) % 10, np.random.default_rng(0)
    influence = rng.choice([-1.0, 1.0], (200, 1))
    covariance, freedom = sandwich(influence, Sampling(None, codes, ALONE))
    assert covariance.item() == pytest.approx(
        np.square(np.bincount(codes, influence[:, 0])).sum() * 10 / 9
    )
    assert freedom.item() == pytest.approx(9)
    assert sandwich(influence * (codes < 4)[:, None], Sampling(None, codes, ALONE))[
        1
    ].item() == pytest.approx(3)


def test_the_average_is_the_weighted_mean_of_the_scores_with_an_error_by_cluster():
    model, (data, _) = fitted("weighted schools"), draw(DESIGNS["weighted schools"])
    scores, shares = (
        model.doubly_robust_scores(),
        data["sample_weight"] / data["sample_weight"].sum(),
    )
    average = model.average_effect().iloc[0]
    assert average["estimate"] == pytest.approx(shares @ scores)
    plain = np.linalg.norm(np.bincount(data["cluster"], shares * (scores - shares @ scores)))
    assert 1.02 < average["std_error"] / plain < 1.3
    assert (average["upper"] - average["estimate"]) / average["std_error"] > student.isf(0.025, 21)


def test_clusters_widen_the_rows_intervals_and_the_average_by_their_design_effect():
    study = clustered(0, 30, 40, whole=True)
    rows = {"X": study.X[:, :2], "y": study.y - study.X[:, 2] / 2, "treatment": study.t}
    told, untold = fit(rows | study.beside), fit(rows)
    for method in ("aipw", "posterior"):
        errors = [
            model.average_effect(method=method)["std_error"].item() for model in (told, untold)
        ]
        assert 0.22 < errors[0] < 0.6
        assert errors[0] > 2 * errors[1]
    deviation = told.hyperparameters_["cluster_deviation"].iloc[0] * rows["y"].std()
    assert deviation == pytest.approx(0.75, abs=0.25)


def test_like_households_do_not_share_a_region_because_of_their_outcomes():
    rng = np.random.default_rng(0)
    cluster = np.arange(1200) // 2
    X, t, y = (rng.integers(0, 2, 600)[cluster] for _ in range(3))
    fit_ = fit({"X": X[:, None], "y": y, "treatment": t, "cluster": cluster}, n_regions=12).fit_
    homes = fit_.model.train_inputs[0][fit_.origins.pool, -6].numpy()
    assert pd.Series(homes).groupby(cluster).nunique().max() == 1
    assert_allclose(pd.Series(y).groupby(homes).mean(), 0.5, atol=0.25)


@pytest.mark.parametrize("n_clusters", [30, 600])
def test_the_heterogeneity_test_holds_its_level_where_clusters_differ_in_effect(n_clusters):
    rng, codes, rejected = np.random.default_rng(0), np.arange(1200) % n_clusters, []
    for _ in range(60):
        x, t = rng.normal(size=(n_clusters, 3))[codes], rng.integers(0, 2, 1200) * 1.0
        y = (t - 0.5) * 3 * rng.normal(size=n_clusters)[codes] + rng.normal(size=1200)
        both = (
            CrossFitted(y, t, 0 * t + 0.5, 0 * t, 0 * t, Sampling(None, own, ALONE))
            for own in (codes, None)
        )
        rejected.append([heterogeneity_test(x, each).loc["any", "p_value"] < 0.05 for each in both])
    told, untold = np.mean(rejected, 0)
    assert told <= 0.08 < untold


def test_halves_and_folds_keep_clusters_whole():
    sample = fitted("households").fit_.sample
    learning, judging = (set(sample.sampling.clusters[half]) for half in validation._halves(sample))
    assert len(learning) == len(judging) == 60
    assert not learning & judging
    data, _ = draw(DESIGNS["households"])
    data["X"] = np.random.default_rng(0).normal(size=(120, 2))[data["cluster"]]
    memory = fit(data, propensity=KNeighborsClassifier(9, weights="distance")).fit_.propensities
    assert abs(np.corrcoef(memory, data["treatment"])[0, 1]) < 0.3


def test_weights_move_every_estimate_to_the_population():
    study = surveyed(0, n_rows=3000)
    told, untold = of_study(study), fit({"X": study.X, "y": study.y, "treatment": study.t})
    for model, bias in ((told, 0), (untold, 0.35)):
        assert model.average_effect()["estimate"].item() - 0.5 == pytest.approx(bias, abs=0.15)
        assert np.mean(model.effect(study.X_test) - study.effect) == pytest.approx(bias, abs=0.15)


@pytest.mark.parametrize(
    "classifier", [None, make_pipeline(StandardScaler(), LogisticRegression())]
)
def test_the_propensity_model_is_weighted(classifier):
    data, _ = draw(set())
    model = fit(data | {"sample_weight": 1 + 3 * data["treatment"]}, propensity=classifier)
    assert model.propensity_score(data["X"]).mean() == pytest.approx(0.8, abs=0.05)


def test_weights_that_follow_the_covariates_cost_little_precision():
    rng = np.random.default_rng(0)
    x, hidden = rng.normal(size=(4000, 2)), rng.normal(size=4000)
    worth = [
        effective_sampling(Sampling.of(np.exp(own), None, ALONE), x).weights.sum()
        for own in (x[:, 0], hidden)
    ]
    assert worth[0] > 3800
    assert worth[1] == pytest.approx(4000 / np.e, rel=0.2)


def test_a_weight_of_two_ranks_as_a_repeated_row():
    rng = np.random.default_rng(0)
    priority, y, counts = rng.normal(size=50), rng.normal(size=50), rng.integers(1, 4, 50)

    def curve(rows, weights):
        one = np.ones(len(rows))
        observed = CrossFitted(
            y[rows], one, one / 2, 0 * one, 0 * one, Sampling.of(weights, None, ALONE)
        )
        judged = judged_without_a_model(priority[rows], observed)
        return targeting.targeting_curve(judged, [0.2, 0.5], 0.05, CLIP)["estimate"]

    assert_allclose(
        curve(np.arange(50), counts), curve(np.arange(50).repeat(counts), None), atol=1e-9
    )


def test_several_arms_give_a_column_or_a_row_each_and_any_contrast():
    model = fitted("arms")
    assert model.arms_ == ["none", "<b>call", "=letter"]
    effects, averages = model.effect(NEW), model.average_effect()
    assert averages.index.tolist() == model.arms_[1:]
    assert_allclose(averages["estimate"], [1, 0.5], atol=0.25)
    assert_allclose(model.effect(NEW, T0="<b>call", T1="=letter"), effects[:, 1] - effects[:, 0])
    each = np.resize(model.arms_, 12)
    assert_allclose(
        model.effect(NEW, T1=each), np.pad(effects, [(0, 0), (1, 0)])[range(12), np.arange(12) % 3]
    )
    between = model.average_effect(T0="<b>call", T1="=letter")["estimate"].item()
    assert between == pytest.approx(np.diff(averages["estimate"]).item())
    table = model.effect_table(NEW)
    assert_allclose(table[["lower[<b>call]", "lower[=letter]"]], model.effect_interval(NEW)[0])
    assert_allclose(model.propensity_score(NEW).sum(1), 1)
    assert model.benefit_probability(NEW).shape == model.const_marginal_effect(NEW).shape == (12, 2)
    assert model.calibration().index.names == ["arm", "prediction"]


def test_an_arm_is_weighted_to_all_the_rows_whatever_the_outcome_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200_000)
    chances = np.column_stack([expit(x) / 2, 0 * x + 0.2, 0.8 - expit(x) / 2])
    arm = (rng.random((len(x), 1)) > chances.cumsum(1)).sum(1)
    y, either = x + (arm == 1) * (1 + x) + 5 * (arm == 2), chances[:, :2].sum(1)
    side = np.where(arm == 2, -1.0, arm)
    observed = CrossFitted(y, side, chances[:, 1] / either, 0 * x, 0 * x, INDEPENDENT, either)
    for target, expected in (("all", 1), ("treated", 1), ("control", 1 + x[arm == 0].mean())):
        scores = observed.equation(target, CLIP)
        assert scores.signal.sum() / scores.membership.sum() == pytest.approx(expected, abs=0.04)


def test_known_chances_of_several_arms_are_used_as_given():
    data, options = draw({"arms"})
    chances = {"none": 0.5, "=letter": 0.3, "<b>call": 0.2}
    model = fit(data | {"propensity_score": chances}, options)
    assert_allclose(model.propensity_score(NEW), np.tile([0.5, 0.2, 0.3], (12, 1)))
    assert_allclose(model.contrast(T1="=letter").effect_table()["propensity"], 0.375)


def test_a_contrast_shares_the_fit_and_survives_saving_and_pickling(tmp_path):
    view = fitted("arms").contrast("=letter", "<b>call")
    assert posterior(view.fit_) is posterior(fitted("arms").fit_)
    view.save(tmp_path / "view.ppk")
    for other in (load(tmp_path / "view.ppk"), pickle.loads(pickle.dumps(view))):
        assert_frame_equal(answers(other), answers(view), atol=1e-9)
    assert "(<b>call against =letter)" in view.summary()


def test_a_confounded_dose_gives_its_curve_and_how_that_varies_by_row():
    study = dosed(0, 1500)
    model = fit({"X": study.X[:, :5], "y": study.y, "treatment": study.t})
    doses = np.array([-1, 0, 1])
    curve = model.dose_response(doses)
    assert list(curve) == ["estimate", "std_error", "lower", "upper"]
    assert (abs(curve["estimate"] - 1.2 * doses - doses**2) < 3 * curve["std_error"]).all()
    assert curve["std_error"].max() < 0.12
    assert np.std(model.effect(study.X_test[:, :5], T0=0, T1=1) - study.effect) < 0.25
    average = model.average_effect(T0=0, T1=1).iloc[0]
    assert abs(average["estimate"] - 2.2) < 3 * average["std_error"] < 0.5
    assert model.heterogeneity_test().loc["any", "p_value"] < 0.001


def test_a_dose_that_rows_of_that_kind_never_get_is_named():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (600, 1))
    dose = x[:, 0] + rng.uniform(0, 3, 600)
    model = fit({"X": x, "y": dose + rng.normal(size=600), "treatment": dose})
    with pytest.warns(OverlapWarning, match="100% of the rows.*such as 10,"):
        model.effect([[1.0]], T0=2, T1=10)
    with pytest.warns(OverlapWarning, match="such as 6,"):
        model.dose_response([6])
    with warnings.catch_warnings(action="error"):
        assert model.effect([[8.0]], T0=9, T1=10) == pytest.approx(1, abs=0.4)


def test_modifiers_alone_give_the_effect_by_name_or_by_position():
    model = fitted("everything", "binary")
    whole = model.effect(NEW)
    for X in (NEW[["age"]], NEW[["age"]].to_numpy(), NEW.assign(wealth=3.0)):
        assert_array_equal(model.effect(X), whole)
    assert model.covariate_importance().index.unique("covariate").tolist() == ["age"]
    assert "region" not in model.effect_table(NEW[["age"]])


def test_the_effect_by_modifier_averages_over_the_other_covariates():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"group": rng.integers(0, 2, 6000), "risk": rng.normal(size=6000)})
    t = rng.random(6000) < expit(X.risk - 1)
    base, gain = np.exp(X.risk - 0.5), 1 + X.group
    model = fit(
        {"X": X, "y": rng.poisson(base * (1 + t * gain)), "treatment": t}, effect_modifiers="group"
    )
    table = model.effect_table(pd.DataFrame({"group": [0, 1]}))
    assert model.family_ == "nonnegative"
    assert (abs(table["effect"] - [1, 2]) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.2


@pytest.mark.parametrize("design", ["arms", "dose", "clustered dose"])
def test_a_contrast_is_differentiable_in_the_covariates(design):
    data, options = draw(DESIGNS[design], "binary")
    data["X"] = data["X"][["age", "wealth"]]
    model = fit(data, options, n_regions=1)
    model = model.contrast(T1="=letter") if model.arms_ else model
    x = torch.tensor([[0.3, -0.2]], dtype=torch.float64, requires_grad=True)
    [slopes] = torch.autograd.grad(model.effect_distribution(x).mean.sum(), x)
    ahead, behind = (model.effect(x.detach().numpy() + step * np.eye(2)) for step in (1e-5, -1e-5))
    assert_allclose(slopes[0], (ahead - behind) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("design", ["households", "arms", "dose"])
def test_the_gpytorch_model_gives_the_estimators_outcomes(design):
    model, t = fitted(design), draw(DESIGNS[design])[0]["treatment"][:12]
    link, found = model.fit_.link, model.posterior_(model.model_inputs(NEW, t))
    assert_allclose(link.mean(found.mean), model.predict(NEW, treatment=t), atol=1e-8)


def test_a_fit_is_repeated_from_its_own_hyperparameters():
    model = fitted("clustered dose")
    again = fit(
        *draw(DESIGNS["clustered dose"]), hyperparameters=model.hyperparameters_, optimizer=None
    )
    assert_frame_equal(again.hyperparameters_, model.hyperparameters_)
    assert_allclose(again.effect(NEW), model.effect(NEW), atol=0.02)


def test_weights_and_clusters_are_routed_through_a_search():
    data, options = draw(DESIGNS["everything"])
    model = PropensityPatchworkKriging(**QUICK | options, optimizer=None)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, {"n_regions": [2]}, cv=GroupKFold(2), error_score="raise")
        search.fit(**data, groups=data["cluster"])
    sampling = search.best_estimator_.fit_.sample.sampling
    assert sampling.count_clusters() == 120
    assert_allclose(sampling.weights, data["sample_weight"] / data["sample_weight"].mean())
    assert search.best_score_ < 0


def test_a_large_table_of_households_learns_their_variance_from_all_rows():
    study = clustered(0, 6000, 2, whole=False)
    model = of_study(study, n_regions="auto")
    deviation = model.hyperparameters_["cluster_deviation[baseline]"].iloc[0] * study.y.std()
    assert deviation == pytest.approx(0.73, abs=0.05)
    assert np.std(model.effect(study.X_test) - study.effect) < 0.15


def test_a_wavy_response_varies_by_row_in_its_own_shape():
    rng = np.random.default_rng(0)
    X, dose = rng.normal(size=(1000, 3)), rng.uniform(0, 6, 1000)
    y = X[:, 1] + np.sin(1.5 * dose) * (1 + X[:, 0] / 2) + rng.normal(size=1000) / 2
    model = fit({"X": X, "y": y, "treatment": dose})
    truth = (np.sin(4.5) - np.sin(1.5)) * (1 + X[:, 0] / 2)
    lower, upper = model.effect_interval(X, T0=1, T1=3)
    assert np.std(model.effect(X, T0=1, T1=3) - truth) < 0.2
    assert np.mean((lower < truth) & (truth < upper)) > 0.8


def test_a_category_of_many_levels_adjusts_each_of_several_arms():
    rng = np.random.default_rng(0)
    shop, wealth = np.arange(2400) % 120, rng.normal(size=120)
    t = rng.integers(0, 3, 2400).clip(max=1) * (1 + (rng.random(2400) < expit(2 * wealth[shop])))
    X = pd.DataFrame({"age": rng.normal(size=2400), "shop": [f"shop {i}" for i in shop]})
    model = fit({"X": X, "y": 2 * wealth[shop] + rng.normal(size=2400), "treatment": t})
    assert {"shop, share treated 1", "shop, share treated 2"} <= set(
        model.balance().index.unique(1)
    )
    assert abs(model.average_effect(T0=1, T1=2, target="overlap")["estimate"].item()) < 0.2


@pytest.mark.parametrize("seed", range(8))
def test_a_tiny_odd_study_of_any_design_gives_finite_answers(seed):
    rng = np.random.default_rng(seed)
    n_rows = int(rng.integers(33, 70))
    X = rng.normal(size=(n_rows, rng.integers(1, 4))).round(rng.choice([0, 3]))
    kinds = [rng.permutation(n_rows) % 3, rng.lognormal(size=n_rows), rng.permutation(n_rows) % 2]
    outcomes = [rng.normal(size=n_rows), rng.integers(0, 2, n_rows), rng.poisson(0.7, n_rows)]
    data = {"X": X, "y": outcomes[rng.integers(3)], "treatment": kinds[seed % 3]}
    data["cluster"] = rng.integers(0, rng.choice([5, 30]), n_rows)
    data["sample_weight"] = rng.integers(0, 4, n_rows)
    options = {"effect_modifiers": [0]} if rng.random() < 0.5 else {}
    model = fit(data, options, n_regions="auto", n_inducing_points="auto")
    assert np.isfinite(model.effect_interval(X)).all()
    assert np.isfinite(model.average_effect()["upper"]).all()
    assert "nan" not in model.summary()
