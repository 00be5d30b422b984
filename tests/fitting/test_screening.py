"""Wide tables: which columns are kept, what becomes of the rest, and that answers still work."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy.special import expit
from sklearn.cross_decomposition import PLSRegression

from ppk_torch import load
from ppk_torch.data.sampling import INDEPENDENT, Sampling
from ppk_torch.fitted.digest import LARGEST_GAP
from ppk_torch.fitting.default import screening
from ppk_torch.runtime.shards import ALONE
from tests.designs.studies import fit
from tests.runtime.studies import wide

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::ppk_torch.errors.PPKWarning"
)


def rows(n_rows, width=150):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n_rows, width)), rng.random(n_rows), rng.normal(size=n_rows)


def screened(x, y, t, chance=0.5, sampling=INDEPENDENT):
    loads = 1.0 * t[:, None]
    return screening.screen_columns(x, y, loads, (loads.T - chance).T, sampling, ())


def test_each_kind_of_column_that_matters_is_kept_though_a_strong_one_dwarfs_it():
    x, coin, noise = rows(3000)
    chance = expit(x[:, 10])
    t = coin < chance
    effect = x[:, 20] + 2 * np.abs(x[:, 30])
    y = 20 * x[:, 40] + np.cos(2 * x[:, 50]) + 2 * x[:, 60] * x[:, 70] + t * effect + noise
    y[0] = 1e9
    kept = set(screened(x, y, t, chance).kept)
    assert kept >= {10, 20, 30, 40, 50, 60, 70}
    assert len(kept) < 15


@pytest.mark.parametrize("repeated", ["never", "rows", "clusters", "across clusters"])
def test_the_sum_of_idle_columns_does_not_know_a_rows_own_outcome(repeated):
    x, coin, y = rows(400, 600)
    unit = np.arange(400) % (400 if repeated == "never" else 200)
    x, y = (x[unit] + x[::-1] / 10, y[unit]) if repeated == "clusters" else (x[unit], y)
    clusters = {"clusters": unit, "across clusters": np.arange(400) // 3}.get(repeated)
    sampling = Sampling(None, clusters, ALONE)
    screen = screened(x, y, coin < 0.5, sampling=sampling)
    assert len(screen.kept) < 6
    assert not screen.has_effect_sum
    assert np.corrcoef(screen.without_rows()(x)[:, -1], y)[0, 1] > 0.6
    assert abs(np.corrcoef(screen(x)[:, -1], y)[0, 1]) < 0.25


def test_a_modifier_too_faint_to_keep_is_allowed_for_and_many_rows_rule_one_out():
    x, coin, noise = rows(200)
    t = coin < 0.5
    screen = screened(x, 10 * (x[:, 0] + t * x[:, 1] / 2 + noise), t)
    assert 1 not in screen.kept
    standard_error = 10 * np.sqrt(4 / 200)
    assert 1 < np.sqrt(screen.slope_variance[0]) / standard_error < 4
    x, coin, noise = rows(5000)
    assert np.sqrt(screened(x, 10 * (x[:, 0] + noise), coin < 0.5).slope_variance[0]) < 0.5


def test_that_allowance_reaches_every_form_of_each_arms_interval():
    x, coin, noise = rows(240)
    arm = (3 * coin).astype(int)
    study = {"X": x, "y": x[:, 0] + arm + noise, "treatment": arm}
    model = fit(study, treatment_kind="arms", max_iter=2).contrast(T1=2)
    variances = model.effect_table(x[:5])["std_error"] ** 2
    np.testing.assert_allclose(model.effect_distribution(x[:5]).variance, variances)
    np.testing.assert_allclose(model.effect_table()["std_error"][:5] ** 2, variances)
    assert variances[0] > model.average_effect(x[:1])["std_error"].item() ** 2 + 1e-3


def test_a_row_keeps_its_held_out_sums_whatever_its_kept_columns_hold():
    x, coin, noise = rows(400)
    screen = screened(x, x[:, 0] + noise, coin < 0.5)
    changed = x + np.isin(np.arange(150), screen.kept)
    np.testing.assert_array_equal(screen(changed)[:, -1], screen(x)[:, -1])


def test_the_sum_learns_the_levels_that_dummies_mark():
    x, coin, noise = rows(6000)
    level = np.arange(6000) % 149
    x[:, 1:] = level[:, None] == np.arange(149)
    baseline = np.random.default_rng(1).normal(size=149)[level] / 5
    screen = screened(x, x[:, 0] + baseline + noise, coin < 0.5)
    aside = ~np.isin(level + 1, screen.kept)
    assert np.corrcoef(screen(x)[aside, len(screen.kept)], baseline[aside])[0, 1] > 0.5


def test_many_weak_columns_reach_the_baseline_and_the_effect_through_their_sums():
    x, coin, noise = rows(3000)
    baseline, effect = x[:, :75].sum(1) / 30, x[:, 75:].sum(1) / 15
    screen = screened(x, baseline + (np.round(coin) - 0.5) * effect + noise, np.round(coin))
    for found, truth in zip(screen(x).T[-2:], (baseline, effect), strict=True):
        assert np.corrcoef(found, truth)[0, 1] > 0.5


def test_the_held_out_sums_are_partial_least_squares_without_each_fold(monkeypatch):
    monkeypatch.setattr(screening, "_STEPS", 3)
    x, _, noise = rows(200, 20)
    x = x.cumsum(1)
    y, one, folds = x[:, 5] - x[:, 4] + noise / 10, np.ones(200), np.arange(200) % 10
    outcome = screening._Regression(screening._Rows.of(x, INDEPENDENT), y, one[:, None])
    found, dense = screening._held_out_sum(outcome, np.arange(0), one, folds)[1], np.empty(200)
    for own in folds == np.arange(10)[:, None]:
        dense[own] = x[own] @ PLSRegression(3, scale=False).fit(x[~own], y[~own]).coef_[0]
    np.testing.assert_allclose(found, dense / dense.std(), atol=1e-6)


DATA, OPTIONS = wide(optimizer="lbfgs", max_iter=10)
X = DATA["X"]
NEW = X.tail(20).assign(age=np.linspace(-2, 2, 20))


@pytest.fixture(scope="module")
def model():
    return fit(DATA, OPTIONS)


def kept(model):
    return [model.fit_.sample.encoder.names[j] for j in model.fit_.input_map.kept]


def test_a_wide_fit_finds_the_effect_and_says_what_it_kept(model):
    assert np.abs(model.effect(NEW) - (0.5 + NEW.age / 2)).mean() < 0.2
    assert model.covariate_importance().iloc[:, 0].idxmax() == "age"
    assert len(kept(model)) < 10
    note = " ".join(model.summary().split()).partition("Of 104 encoded columns")[2]
    assert all(repr(name) in note for name in ("age", "wealth", *kept(model)))
    assert model.pseudo_inputs_[0].wealth.nunique() > 1


def test_a_hundred_columns_and_a_users_kernel_are_not_screened():
    assert len(kept(fit(DATA | {"X": X.iloc[:, 4:]}, OPTIONS, optimizer=None))) == 100
    assert len(kept(fit(DATA, OPTIONS, optimizer=None, effect_kernel=RBFKernel()))) == 104


def test_its_own_hyperparameters_give_a_wide_fit_again_and_serve_other_rows(model):
    given = {"hyperparameters": model.hyperparameters_, "optimizer": None}
    np.testing.assert_allclose(fit(DATA, OPTIONS, **given).effect(NEW), model.effect(NEW), 1e-6)
    other = fit(DATA | {"y": DATA["y"][::-1]}, OPTIONS, **given)
    assert kept(other) == kept(model)


def test_columns_that_an_option_names_are_kept():
    named = {"effect_modifiers": ["idle 7", "age"], "partition": ["idle 9"], "optimizer": None}
    model = fit(DATA, OPTIONS, **named)
    assert {"idle 7", "idle 9"} <= set(kept(model))
    assert set(model.partition_["column"]) == {"idle 9"}
    assert np.corrcoef(model.effect(NEW[["idle 7", "age"]]), NEW.age)[0, 1] > 0.9


def test_a_wide_model_is_saved_and_exported_without_its_rows(model, tmp_path):
    model.save(tmp_path / "whole.ppk")
    loaded = load(tmp_path / "whole.ppk")
    pd.testing.assert_frame_equal(loaded.average_effect(), model.average_effect())
    model.export(tmp_path / "small.ppk")
    small = load(tmp_path / "small.ppk")
    assert not small.fit_.input_map.screen.held_out.size
    whole = model.effect_table(NEW)
    assert np.mean(((small.effect(NEW) - whole.effect) / whole.std_error) ** 2) < LARGEST_GAP**2


def test_a_wide_model_takes_more_rows():
    first, second = (
        {k: v[own] for k, v in DATA.items()} for own in (slice(60, 260), slice(260, None))
    )
    model = fit(first, OPTIONS, optimizer=None)
    before = model.average_effect().iloc[0]
    after = model.partial_fit(**second).average_effect().iloc[0]
    assert after.std_error < before.std_error
    assert after.lower < 0.5 < after.upper


def test_the_inputs_have_the_slopes_of_the_columns_that_were_set_aside():
    numbers = X.drop(columns="town").to_numpy()
    model = fit(DATA | {"X": numbers}, OPTIONS, optimizer=None)
    at, width = numbers[-1:] + 0.1, model.model_.covar_module.n_covariates
    slopes = torch.autograd.functional.jacobian(model.model_inputs, torch.tensor(at))[0, :width, 0]
    step = np.random.default_rng(0).normal(size=at.shape) * 1e-6
    moved = (model.model_inputs(at + step) - model.model_inputs(at))[0, :width]
    np.testing.assert_allclose(slopes.numpy() @ step[0], moved, atol=1e-9)
