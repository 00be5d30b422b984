import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from ppk_torch import PatchworkKriging, load
from ppk_torch.errors import DataWarning, InputError
from tests.dense import DenseModel, assert_close


def matern(a, b):
    distance = 3**0.5 * cdist(a, b) / 0.15
    return (1 + distance) * np.exp(-distance)


RNG = np.random.default_rng(0)
PLACES = RNG.random((1900, 2))
TRUTH = np.linalg.cholesky(matern(PLACES, PLACES) + 1e-9 * np.eye(1900)) @ RNG.normal(size=1900)
HEIGHTS = TRUTH + 0.2 * RNG.normal(size=1900)
X, Y = PLACES[:300], HEIGHTS[:300]


@pytest.fixture(scope="module")
def small():
    return PatchworkKriging(n_regions=5).fit(X, Y)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([PatchworkKriging(max_iter=4)])
def test_it_follows_the_conventions_of_scikit_learn(estimator, check):
    check(estimator)


def test_it_comes_near_kriging_with_the_true_kernel_and_covers():
    seen, fresh = slice(1200), slice(1200, None)
    model = PatchworkKriging().fit(PLACES[seen], HEIGHTS[seen])
    mean, deviation = model.predict(PLACES[fresh], return_std=True)
    weights = np.linalg.solve(
        matern(PLACES[seen], PLACES[seen]) + 0.04 * np.eye(1200), HEIGHTS[seen]
    )
    best = matern(PLACES[fresh], PLACES[seen]) @ weights
    assert np.std(mean - TRUTH[fresh]) < 1.1 * np.std(best - TRUTH[fresh])
    assert 0.92 < np.mean(abs(mean - HEIGHTS[fresh]) < 1.96 * deviation) < 0.98
    assert model.noise_variance_ == pytest.approx(0.04, rel=0.3)


@pytest.mark.parametrize("copies", [1, 3], ids=["distinct", "repeated"])
def test_predictions_are_those_of_the_dense_model_on_every_row(copies):
    x, y = X[:120].repeat(copies, 0), Y[:120].repeat(copies) + RNG.normal(size=120 * copies) / 9
    model = PatchworkKriging(n_regions=5, n_inducing_points=10, noise_by_region=True).fit(x, y)
    inputs, noise_at = model.model_inputs, model.model_.likelihood.noise_at
    mean, covariance = DenseModel(model.model_.covar_module).posterior(
        inputs(x),
        torch.tensor((y - y.mean()) / y.std()),
        noise_at(inputs(x)),
        inputs(X[-20:]),
        False,
    )
    found = model.predict(X[-20:], return_std=True)
    assert_close(found[0], y.mean() + y.std() * mean)
    covariance = y.var() * (covariance + noise_at(inputs(X[-20:])).diag())
    assert_close(found[1], covariance.diagonal().sqrt())
    assert_close(model.predict(X[-20:], return_cov=True)[1], covariance)


def test_the_order_of_the_rows_and_the_units_change_nothing(small):
    order = RNG.permutation(300)
    other = clone(small).fit(1000 * X[order] + 7, 50 * Y[order] - 3)
    mean, deviation = small.predict(PLACES[-50:], return_std=True)
    assert_close((other.predict(1000 * PLACES[-50:] + 7) + 3) / 50, mean, 0.02 * deviation.min())


def test_a_crowd_of_queries_in_one_region_gets_the_same_answers(small):
    crowd = np.r_[PLACES[-30:], X[0] + 1e-3 * RNG.random((900, 2))]
    assert_close(small.predict(crowd)[:30], small.predict(crowd[:30]), 1e-9)


@pytest.mark.parametrize("options", [{"memory_budget": "1MB"}, {"dtype": "float32"}], ids=str)
def test_a_small_budget_or_precision_barely_moves_the_answers(small, options):
    other = clone(small).set_params(**options).fit(X, Y)
    mean, deviation = small.predict(PLACES[-50:], return_std=True)
    assert_close(other.predict(PLACES[-50:]), mean, 0.05 * deviation.min())


def test_idle_columns_are_not_cut_on():
    model = PatchworkKriging(n_regions=6).fit(
        np.c_[RNG.random((600, 2)), PLACES[:600]], HEIGHTS[:600]
    )
    assert set(model.partition_["column"]) == {"x2", "x3"}
    assert model.partition_["value"].between(0.1, 0.9).all()


def test_a_kernel_of_the_users_is_tuned_on_a_copy_or_kept_as_given():
    kernel = ScaleKernel(RBFKernel()) + ScaleKernel(MaternKernel(0.5) * PeriodicKernel())
    before = kernel.kernels[0].base_kernel.lengthscale.item()
    tuned = PatchworkKriging(kernel, n_regions=3).fit(X, Y)
    kept = PatchworkKriging(kernel, n_regions=3, optimizer=None, noise=0.3).fit(X, Y)
    lengths = [
        k.kernels[0].base_kernel.lengthscale.item() for k in (kernel, kept.kernel_, tuned.kernel_)
    ]
    assert lengths[:2] == pytest.approx([before, before])
    assert lengths[2] != pytest.approx(before)
    assert kept.noise_variance_ == pytest.approx(0.3 * Y.var())
    assert tuned.score(PLACES[-300:], HEIGHTS[-300:]) > 0.7


def test_a_table_is_read_by_name_with_its_labels_and_gaps():
    table = pd.DataFrame(X, columns=["lon", "lat"]).assign(soil=RNG.choice(["clay", "sand"], 300))
    table.loc[3, "lat"] = np.nan
    model = PatchworkKriging().fit(table, Y + 2 * (table["soil"] == "sand"))
    assert list(model.feature_names_in_) == ["lon", "lat", "soil"]
    rows = table[["soil", "lat", "lon"]][:40]
    gap = model.predict(rows.assign(soil="sand")) - model.predict(rows.assign(soil="clay"))
    assert gap.mean() == pytest.approx(2, abs=0.2)
    with pytest.warns(DataWarning, match="loam"):
        unknown = model.predict(rows.assign(soil="loam"), return_std=True)[1]
    assert (unknown > model.predict(rows, return_std=True)[1]).all()


def test_a_saved_or_pickled_model_answers_the_same(small, tmp_path):
    small.save(tmp_path / "heights.ppk")
    for other in (load(tmp_path / "heights.ppk"), pickle.loads(pickle.dumps(small))):
        assert other.get_params() == small.get_params()
        assert other.partition_.equals(small.partition_)
        assert_close(np.array(other.predict(X, True)), np.array(small.predict(X, True)), 1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cubic"}, "kernel is 'cubic'"),
        ({"family": "binary"}, "values other than 0 and 1"),
        ({"family": "binary", "noise_by_region": True}, "noise follows the mean"),
        ({"noise": -1}, "noise is -1"),
        ({"n_regions": 200}, "Use at most 150"),
        ({"kernel": RBFKernel(ard_num_dims=5)}, "cannot take the 2 columns"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        PatchworkKriging(**options).fit(X, Y)


def test_a_change_to_the_model_leaves_the_fit_and_its_copies_alike(small):
    other = copy.deepcopy(small)
    other.model_.likelihood.noise = 1.0
    assert_close(copy.deepcopy(other).predict(X), other.predict(X), 1e-10)


def test_the_models_inputs_carry_a_gradient_in_the_units_of_x(small):
    def mean(points):
        return Y.mean() + Y.std() * small.model_(small.model_inputs(points)).mean

    points = torch.tensor(PLACES[-4:]).view(2, 2, 2).requires_grad_()
    assert_close(mean(points).flatten(), small.predict(PLACES[-4:]))
    assert torch.autograd.gradcheck(mean, points, fast_mode=True)


def test_draws_have_the_predicted_covariance_and_follow_their_seed(small):
    near = X[0] + PLACES[-6:] / 10
    mean, covariance = small.predict(near, return_cov=True)
    noisy, plain = (small.sample_y(near, 4000, noise=noise) for noise in (True, False))
    assert_close(noisy.mean(1), mean, 0.1 * covariance.max() ** 0.5)
    assert_close(np.cov(noisy), covariance, 0.1 * covariance.max())
    assert_close(
        np.cov(plain), covariance - small.noise_variance_ * np.eye(6), 0.1 * covariance.max()
    )
    assert (small.sample_y(near, 3) == small.sample_y(near, 3)).all()
    assert (small.sample_y(near, 3) != small.sample_y(near, 3, random_state=1)).all()


def test_noise_varies_by_region_where_the_rows_show_it_and_not_elsewhere(small):
    assert len(small.model_.likelihood.noise.unique()) == 1
    deviation = np.where(PLACES[:, 0] > 0.5, 0.5, 0.02)
    y = np.sin(6 * PLACES).sum(1) + deviation * np.random.default_rng(1).normal(size=1900)
    model = PatchworkKriging("rbf", n_regions=4, max_iter=30).fit(PLACES[:600], y[:600])
    mean, found = model.predict(PLACES[600:], return_std=True)
    inside = abs(mean - y[600:]) < 1.96 * found
    # The regions are not cut just where the noise changes.
    assert 0.91 < inside[PLACES[600:, 0] > 0.6].mean() < 0.99
    assert np.median(found[deviation[600:] < 0.1]) < 0.25
    assert model.noise_variance_ == pytest.approx(0.125, rel=0.3)


@pytest.mark.parametrize("family", ["binary", "nonnegative"])
def test_a_family_finds_the_mean_and_the_spread_of_its_outcomes(family, tmp_path):
    eta, rng = 2 * np.sin(5 * PLACES[:, 0]) * np.cos(3 * PLACES[:, 1]), np.random.default_rng(2)
    truth = expit(eta) if family == "binary" else np.exp(eta)
    y = rng.binomial(1, truth) if family == "binary" else rng.poisson(truth)
    model = PatchworkKriging("rbf", family=family).fit(PLACES[:600], y[:600])
    mean, deviation = model.predict(PLACES[600:], return_std=True)
    assert np.std(mean - truth[600:]) < 0.3 * truth.std()
    assert np.mean(((y[600:] - mean) / deviation) ** 2) == pytest.approx(1, abs=0.2)
    draws = model.sample_y(PLACES[600:700], 400)
    assert draws.min() >= 0
    assert (draws.std(1) / deviation[:100]).mean() == pytest.approx(1, abs=0.05)
    assert family != "binary" or set(draws.flat) == {0, 1}
    model.save(tmp_path / "model.ppk")
    assert_close(load(tmp_path / "model.ppk").predict(PLACES[600:], True)[1], deviation, 1e-10)


def test_a_kernel_in_the_datas_own_units_is_that_gaussian_process(tmp_path):
    x, y = 5000 * X[:80] + 1e5, 40 * Y[:80]
    x[0, 1] = 1e13  # which makes the fit squeeze that column
    kernel = ScaleKernel(MaternKernel(1.5)).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = 1600.0, 750.0
    options = {"kernel": kernel, "kernel_units": "data", "n_regions": 1}
    with pytest.warns(DataWarning):
        kept = PatchworkKriging(**options, optimizer=None).fit(x, y)
    kept.save(tmp_path / "kept.ppk")
    trend = load(tmp_path / "kept.ppk").model_.covar_module.base_kernel
    found = trend.base_kernel(kept.model_inputs(x[1:])[:, :2]).to_dense() * y.var()
    assert_close(found, 1600 * matern(X[1:80], X[1:80]), 0.1)
    tuned = []
    for start in (300.0, 20_000.0):
        kernel.base_kernel.lengthscale = start
        tuned.append(PatchworkKriging(**options).fit(x[1:], y[1:]).kernel_.base_kernel.lengthscale)
    assert tuned[0].item() == pytest.approx(tuned[1].item(), rel=0.1)
    assert 375 < tuned[0] < 1500


def test_ridges_that_run_slantwise_are_followed(tmp_path):
    along = PLACES[:700] @ [[0.7, 0.1], [0.7, -0.1]]
    truth = np.linalg.cholesky(matern(along, along) + 1e-9 * np.eye(700)) @ RNG.normal(size=700)
    x, y, fresh = PLACES[:500], truth[:500] + RNG.normal(size=500) / 20, PLACES[500:700]
    model = PatchworkKriging("matern32").fit(x, y)
    upright = PatchworkKriging(ScaleKernel(MaternKernel(1.5, ard_num_dims=2))).fit(x, y)
    errors = [np.std(each.predict(fresh) - truth[500:]) for each in (model, upright)]
    assert errors[0] < 0.7 * errors[1]
    model.save(tmp_path / "ridges.ppk")
    assert_close(load(tmp_path / "ridges.ppk").predict(fresh), model.predict(fresh), 1e-10)
    inputs = model.model_.train_inputs[0][::25]
    kernel = model.model_.covar_module
    assert_close(kernel(inputs).to_dense(), DenseModel(kernel).covariance(inputs, inputs))


def test_neither_the_weights_unit_nor_one_repeated_place_changes_a_weighted_fit():
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(0, 6, (150, 1)), rng.uniform(5, 15, 150)
    x[1] = x[0]
    y = np.sin(2 * x[:, 0]) + 0.3 * rng.normal(size=150)
    for rows, unit in ((slice(None), 1), (slice(1, None), 50)):
        model = PatchworkKriging(kernel="rbf").fit(x[rows], y[rows], unit * weights[rows])
        assert np.std(model.predict(x) - np.sin(2 * x[:, 0])) < 0.1
        assert model.noise_variance_ == pytest.approx(0.09, rel=0.3)


def test_weights_are_precisions_whether_or_not_a_place_is_repeated():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, (600, 1))
    weights = np.where(x[:, 0] < 3, 1.0, 9.0)
    y = np.sin(2 * x[:, 0]) + 0.9 * rng.normal(size=600) / np.sqrt(weights)
    repeated = np.r_[x[:1], x[:1], x[2:]]
    y[1], weights[1] = y[0] + 0.1, weights[0]
    for places in (np.r_[x[:1], x[:1] + 1e-3, x[2:]], repeated):
        model = PatchworkKriging(kernel="rbf", n_regions=4).fit(places, y, weights)
        deviations = model.predict([[1.0], [5.0]], return_std=True)[1]
        assert deviations == pytest.approx(0.9 / np.sqrt(weights.mean()), rel=0.15)
