import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ppk_torch import load
from ppk_torch.errors import DataWarning
from ppk_torch.fitting.default import clusters
from tests.real_studies.studies import assert_near, fit, start


def schools(kind, seed=0):
    """A school's level drives the treatment, whose effect is 1, and the outcome."""
    rng, X = start(800, seed=seed)
    school = np.arange(800) // 10
    level = rng.normal(size=80)[school]
    t = level + rng.normal(size=800) if kind == "dose" else rng.binomial(1, expit(level))
    return {"X": X, "y": X.a - 2 * level + t + rng.normal(size=800), "t": t, "cluster": school}


@pytest.fixture(scope="module")
def model():
    return fit(**schools("arms"))[0]


def test_a_cluster_that_confounds_is_adjusted_for(model):
    for method in ("aipw", "posterior"):
        assert_near(model.average_effect(method=method), 1, 0.2)


def test_a_cluster_that_confounds_a_dose_is_adjusted_for():
    assert_near(fit(**schools("dose"))[0].average_effect(T0=0, T1=1), 1, 0.2)


def test_held_out_rows_are_adjusted_for_their_own_clusters(model):
    new = schools("arms", seed=1)
    new["treatment"] = new.pop("t")
    assert_near(model.policy_value(**new).iloc[[1]], 1, 0.2)
    with pytest.warns(DataWarning, match="Pass each row's cluster="):
        model.policy_value(**new | {"cluster": None})


def test_new_rows_need_no_cluster_and_the_model_is_saved_whole(model, tmp_path):
    X = schools("arms")["X"]
    assert model.fit_.sample.encoder.n_cluster_columns == 1
    np.testing.assert_allclose(model.effect(X), model.effect_table().effect)
    model.save(tmp_path / "model.ppk")
    again = load(tmp_path / "model.ppk")
    pd.testing.assert_frame_equal(again.average_effect(), model.average_effect())
    assert list(again.covariate_importance().sort_index().index) == ["a", "b"]
    assert list(again.balance().index) == ["a", "b", "the cluster's treatment"]


def test_too_many_large_clusters_are_cut_into_pieces_and_keep_their_errors(monkeypatch):
    rng, X = start(1800)
    village = np.arange(1800) // 150
    t = village % 2
    given = X, X.a + rng.normal(size=12)[village] + t + rng.normal(size=1800), t
    whole, _ = fit(*given, cluster=village)
    monkeypatch.setattr(clusters, "_MOST_LARGE", 5)
    cut, _ = fit(*given, {"n_regions": 36}, cluster=village)
    regions = cut.model_.train_inputs[0][:, cut.model_.covar_module.n_covariates]
    assert regions.unique(return_counts=True)[1].max() <= 100
    expected, found = (each.average_effect(method="posterior").iloc[0] for each in (whole, cut))
    assert abs(found.estimate - expected.estimate) < 0.3 * expected.std_error
    assert found.std_error == pytest.approx(expected.std_error, rel=0.25)
