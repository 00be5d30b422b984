import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from benchmarks.field_cases import surface
from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.datasets import Simulation, make_setup
from ppk_torch.errors import PPKWarning
from ppk_torch.fitting.default.map_tuner import MapTuner
from ppk_torch.fitting.default.mapping import Mapper
from ppk_torch.fitting.thinning import fit_on_some
from ppk_torch.report import render_report
from ppk_torch.treatments.scores import thinning
from tests.dense import DenseModel, assert_close, one_region
from tests.estimators import fit, largest_gap

pytestmark = pytest.mark.filterwarnings("ignore:Bias may remain")


def by_place(n_rows, seed=0, noise=1.0):
    """The first two of four columns drive both treatment and outcome. The effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.random((n_rows, 4))
    ground = 1.4 * np.sin(14 * x[:, 0]) * np.cos(12 * x[:, 1])
    score = expit(1.5 * ground)
    t = rng.binomial(1, score)
    y = ground + t + noise * rng.normal(size=n_rows)
    return Simulation(x, y, t, np.ones(n_rows), score)


def in_clumps(n_rows, seed=0):
    """Rows lie in tight clumps, and the baseline is rough in the first six of eight columns."""
    rng = np.random.default_rng(seed)
    x = rng.random((n_rows, 8))
    x[:, :6] = rng.random((n_rows // 3, 6)).repeat(3, 0) + 0.01 * rng.normal(size=(n_rows, 6))
    ground = surface(x[:, :6], 3, 0.25)
    score = expit(1.5 * ground)
    t = rng.binomial(1, score)
    return Simulation(x, ground + t + 0.2 * rng.normal(size=n_rows), t, np.ones(n_rows), score)


PLACE, FRESH, CLUMPS = by_place(1000), by_place(300, 1), in_clumps(1500)


@pytest.fixture(scope="module")
def placed():
    return fit(PLACE)


@pytest.fixture(scope="module")
def wide():
    return fit(CLUMPS)


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_baselines_map_takes_the_columns_that_matter_and_removes_their_confounding(wide):
    assert sorted(wide.fit_.tree_columns) == [f"x{j}" for j in range(6)]
    chain = fit(CLUMPS, partition="propensity")
    errors = [abs(model.effect(CLUMPS.X).mean() - 1) for model in (wide, chain)]
    assert errors[0] < 0.6 * errors[1]


def test_a_constant_effect_stays_level_beside_a_map(placed):
    names = placed.hyperparameters_.columns
    assert {"lengthscale_baseline_map[x0]", "lengthscale_baseline_map[x1]"} <= set(names)
    assert placed.effect(FRESH.X).std() < 0.1
    assert "the model has a map" in placed.summary()


def test_a_baselines_map_alone_gives_the_kernel_that_the_solver_uses(placed):
    table = placed.hyperparameters_.filter(regex="^(?!.*effect_map)")
    alone = fit(PLACE, hyperparameters=table, optimizer=None)
    assert alone.model_.covar_module.base_kernel.effect_map is None
    inputs, kernel = alone.fit_.model.train_inputs[0], alone.model_.covar_module
    own = inputs[inputs[:, -2] == 0][:9]
    direct = one_region(kernel.base_kernel, 0)(torch.cat([own[:, :-2], own[:, -1:]], 1))
    assert_close(DenseModel(kernel).free(own, own), direct.to_dense())


def test_its_own_hyperparameters_give_a_wide_map_again(wide):
    again = fit(CLUMPS, hyperparameters=wide.hyperparameters_, optimizer=None)
    pd.testing.assert_frame_equal(again.hyperparameters_, wide.hyperparameters_)
    assert np.array_equal(again.regions_, wide.regions_)


def test_the_propensity_sees_a_map_at_new_rows_and_at_left_out_ones(placed):
    smooth = placed.fit_.input_map.assignment.propensities(placed.fit_.input_map.warp(FRESH.X))
    assert root_mean_square(smooth - FRESH.propensity) > 0.18
    assert root_mean_square(placed.propensity_score(FRESH.X) - FRESH.propensity) < 0.14
    # Scores that had seen a row would lean towards its own treatment.
    missed, chance = placed.fit_.propensities - PLACE.propensity, PLACE.treatment - PLACE.propensity
    assert root_mean_square(missed) < 0.14
    assert abs(np.corrcoef(missed, chance)[0, 1]) < 0.1


def test_left_out_logits_match_dense_refits(placed):
    score = placed.fit_.input_map.local.score
    model = score.model
    inputs, targets = model.train_inputs[0], model.train_targets
    noise, dense = model.likelihood.noise_at(inputs).detach(), DenseModel(model.covar_module)
    for row in (0, 417):
        rest = torch.arange(len(inputs)) != row
        mean, _ = dense.posterior(inputs[rest], targets[rest], noise[rest], inputs[~rest], False)
        assert score.held_out()[row] == pytest.approx(float(mean), abs=1e-6)


def test_the_propensity_depends_on_neither_the_outcome_nor_the_order_of_the_rows(placed):
    order = np.random.default_rng(0).permutation(len(PLACE.y))
    other = PropensityPatchworkKriging(optimizer=None)
    other.fit(PLACE.X[order], PLACE.y, treatment=PLACE.treatment[order])
    assert other.fit_.propensities == pytest.approx(placed.fit_.propensities[order], abs=1e-5)


def test_copies_of_a_row_do_not_vouch_for_its_treatment():
    data = make_setup("B", 300)
    x, y, t = (np.repeat(part, 4, 0) for part in (data.X, data.y, data.treatment))
    model = fit(Simulation(x, y, t, y, y), optimizer=None)
    assert model.fit_.input_map.local is None


def test_rows_of_one_cluster_do_not_vouch_for_its_treatment():
    rng, cluster = np.random.default_rng(0), np.arange(600) // 10
    x = rng.random((60, 2))[cluster] + 0.003 * rng.normal(size=(600, 2))
    y, t = rng.normal(size=600), rng.integers(0, 2, 60)[cluster]
    model = PropensityPatchworkKriging(optimizer=None).fit(x, y, treatment=t, cluster=cluster)
    assert np.abs(model.fit_.propensities - 0.5).max() < 0.3


@pytest.mark.parametrize("kind", ["arms", "dose"])
def test_several_arms_and_a_dose_have_local_scores_that_can_be_saved(kind, tmp_path):
    rng = np.random.default_rng(0)
    t = PLACE.treatment * rng.integers(1, 3, len(PLACE.y))
    t = t if kind == "arms" else 4 * PLACE.propensity + rng.normal(size=len(t))
    model = PropensityPatchworkKriging(treatment_kind=kind, max_iter=15)
    model.fit(PLACE.X, PLACE.y, treatment=t)
    assert model.fit_.input_map.local is not None
    model.save(tmp_path / "m.ppk")
    loaded = load(tmp_path / "m.ppk")
    assert loaded.propensity_score(FRESH.X) == pytest.approx(model.propensity_score(FRESH.X))


def test_a_saved_or_pickled_model_keeps_its_local_score(placed, tmp_path):
    placed.save(tmp_path / "m.ppk")
    for copy in (load(tmp_path / "m.ppk"), pickle.loads(pickle.dumps(placed))):
        assert copy.propensity_score(FRESH.X) == pytest.approx(placed.propensity_score(FRESH.X))
        assert largest_gap(placed, copy, FRESH.X) < 1e-9


def test_a_thinned_table_has_left_out_logits_for_the_rows_that_were_used(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_ROWS", 10)
    x = np.random.default_rng(0).normal(size=(50, 1))

    def memorise(x, target, sampling):
        return lambda rows: rows[:, 0].copy(), x[:, 0] + 100

    logits = fit_on_some(memorise, x, np.arange(50) % 2, INDEPENDENT, np.ones(1))[1]
    assert np.sort(logits - x[:, 0]) == pytest.approx([0] * 40 + [100] * 10)


def test_the_baseline_borrows_the_propensitys_map_only_where_it_confounds(monkeypatch):
    monkeypatch.setattr(Mapper, "_sighted", lambda *_: None)
    assert sorted(fit(PLACE).fit_.tree_columns) == ["x0", "x1"]
    y = PLACE.treatment + np.random.default_rng(3).normal(size=len(PLACE.y))
    unconfounded = fit(Simulation(PLACE.X, y, PLACE.treatment, PLACE.effect, PLACE.propensity))
    assert unconfounded.fit_.input_map.local is not None
    assert unconfounded.fit_.tree_columns is None


def test_smooth_studies_tune_no_map(monkeypatch):
    monkeypatch.setattr(MapTuner, "first", None)
    for name in "BD":
        assert fit(make_setup(name, 400)).fit_.input_map.local is None


def test_a_richer_baseline_takes_out_bias_and_what_may_remain_is_said(monkeypatch, tmp_path):
    harmless = "ppk_torch.fitting.default.local_confounding._HARMLESS"
    monkeypatch.setattr(harmless, np.inf)
    plain = fit(PLACE)
    assert "Bias may remain" not in plain.summary()
    monkeypatch.setattr(harmless, 0.01)
    with pytest.warns(PPKWarning, match="Bias may remain"):
        model = PropensityPatchworkKriging().fit(PLACE.X, PLACE.y, treatment=PLACE.treatment)
    # The confounding is upward.
    assert model.effect(PLACE.X).mean() < plain.effect(PLACE.X).mean() - 0.03
    model.save(tmp_path / "m.ppk")
    loaded = load(tmp_path / "m.ppk")
    assert "Bias may remain" in loaded.summary()
    assert "Bias may remain" in render_report(loaded)
