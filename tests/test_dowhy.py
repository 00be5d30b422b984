"""The estimator inside DoWhy's pipeline."""

import importlib
import pickle
import random
import sys
import warnings

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt

from ppk_torch.errors import InputError
from tests.studies import draw

METHOD = "backdoor.ppk_torch.integrations.dowhy.PatchworkEstimator"
OPTIONS = {"optimizer": None, "n_regions": 1, "n_inducing_points": 8, "verbose": False}
X, Y, T = draw(240)
DATA = X.assign(sales=Y, coached=T.astype(bool), shop=np.arange(240) % 8, size=1 + X.age % 3)


@pytest.fixture
def study():
    """DoWhy draws from the global generators, and its import adds warning filters."""
    seeds, figures = (np.random.get_state(), random.getstate()), set(plt.get_fignums())  # noqa: NPY002
    with warnings.catch_warnings(), mpl.rc_context():
        dowhy = pytest.importorskip("dowhy")
        np.random.seed(0)  # noqa: NPY002

        def estimate(data=DATA, fit_params=None, **settings):
            graph = dowhy.CausalModel(
                data, "coached", "sales", common_causes=["age", "income"], effect_modifiers=["city"]
            )
            estimand = graph.identify_effect(proceed_when_unidentifiable=True)
            given = {"init_params": OPTIONS, "fit_params": fit_params or {}}
            settings = {"method_params": given, **settings}
            return graph, estimand, graph.estimate_effect(estimand, METHOD, **settings)

        yield estimate
    np.random.set_state(seeds[0])  # noqa: NPY002
    random.setstate(seeds[1])
    for number in set(plt.get_fignums()) - figures:
        plt.close(number)


def test_without_dowhy_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dowhy.causal_estimator", None)
    monkeypatch.delitem(sys.modules, "ppk_torch.integrations.dowhy", raising=False)
    with pytest.raises(ImportError, match=r"needs DoWhy.*\[dowhy\]"):
        importlib.import_module("ppk_torch.integrations.dowhy")


def test_each_target_gets_the_models_own_average_and_interval(study):
    graph, estimand, first = study(confidence_intervals=True, test_significance=True)
    model, old = first.estimator.model, DATA.age > 50
    assert set(model.feature_names_in_) == {"age", "income", "city"}
    assert model.effect_modifiers == ["city"]
    assert first.conditional_estimates.idxmax() == "Köln"
    assert "confidence interval" in str(first)
    for units, own, size in [
        ("att", {"target": "treated"}, T.sum()),
        ("atc", {"target": "control"}, (1 - T).sum()),
        (lambda rows: rows.age > 50, {"weights": 1.0 * old}, old.sum()),
        (X[["city"]].head(30), {"X": X.head(30)}, 30),
    ]:
        found = graph.estimate_effect(estimand, METHOD, target_units=units, fit_estimator=False)
        row = model.average_effect(alpha=0.2, **own).iloc[0]
        assert (found.value, found.get_standard_error()) == pytest.approx(tuple(row.iloc[:2]))
        assert found.get_confidence_intervals(0.8) == pytest.approx(tuple(row.iloc[2:4]))
        assert len(found.cate_estimates) == size
    assert first.get_confidence_intervals() == pytest.approx(
        tuple(model.average_effect().iloc[0, 2:4])
    )


def test_labels_weights_and_clusters_reach_the_fit(study):
    data = DATA.assign(coached=np.where(T, "red", "blue"), city=X.city == "Köln")
    sampling = {"sample_weight": "size", "cluster": "shop"}
    *_, found = study(data, sampling, control_value="red", treatment_value="blue")
    sampled = found.estimator.model.fit_.sample.sampling
    assert found.value < -1
    assert found.conditional_estimates[True] < found.conditional_estimates[False]
    assert sampled.count_clusters() == 8
    np.testing.assert_allclose(sampled.weights, DATA["size"] / DATA["size"].mean())
    # A refuter with n_jobs sends the estimate to other processes.
    found = pickle.loads(pickle.dumps(found))
    level = 1 - found.test_stat_significance()["p_value"]
    assert found.get_confidence_intervals(level)[1] == pytest.approx(0, abs=1e-4)


@pytest.mark.filterwarnings("error::ppk_torch.errors.DataWarning")
@pytest.mark.parametrize(
    "refuter",
    [
        "placebo_treatment_refuter",
        "random_common_cause",
        "data_subset_refuter",
        "bootstrap_refuter",
    ],
)
def test_only_a_placebo_removes_the_effect(study, refuter):
    graph, estimand, found = study()
    again = graph.refute_estimate(estimand, found, refuter, num_simulations=2).new_effect
    assert found.value > 1.2
    assert again != found.value
    assert again == pytest.approx(0 if "placebo" in refuter else found.value, abs=0.5)


def test_a_bootstrap_is_run_once_for_an_estimate(study, monkeypatch):
    runs = []

    def bootstrap(self, data, n_simulations, fraction):
        runs.append(n_simulations)
        settings = {"num_simulations": n_simulations, "sample_size_fraction": fraction}
        return self.BootstrapEstimates(np.linspace(1, 2, 50), settings)

    monkeypatch.setattr(f"{METHOD.partition('.')[2]}._generate_bootstrap_estimates", bootstrap)
    found = study(confidence_intervals="bootstrap")[2]
    found.get_confidence_intervals()
    found.get_standard_error()
    assert len(runs) == 1


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"target_units": "everyone"}, "'ate', 'att', 'atc'"),
        ({"target_units": lambda rows: rows.age}, "True or False for each row"),
        ({"method_params": {"optimizer": None}}, "under 'init_params'"),
        ({"fit_params": {"cluster": "shops"}}, "name of a column"),
    ],
)
def test_a_wrong_setting_gets_its_remedy(study, settings, remedy):
    with pytest.raises(InputError, match=remedy):
        study(**settings)
