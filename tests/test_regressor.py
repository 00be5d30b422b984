import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from scipy.spatial.distance import cdist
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
    model = PatchworkKriging(n_regions=5, n_inducing_points=10).fit(x, y)
    fit_ = model.fit_

    def inputs(rows):
        return torch.tensor(np.c_[fit_.sample.encoder.transform(rows).x, model.region(rows)])

    noise = model.model_.likelihood.noise[0].detach()
    mean, covariance = DenseModel(model.model_.covar_module).posterior(
        inputs(x),
        torch.tensor((y - y.mean()) / y.std()),
        noise.expand(len(y)),
        inputs(X[-20:]),
        False,
    )
    found = model.predict(X[-20:], return_std=True)
    assert_close(found[0], y.mean() + y.std() * mean)
    assert_close(found[1], y.std() * (covariance.diagonal() + noise).sqrt())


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
        ({"noise": -1}, "noise is -1"),
        ({"n_regions": 200}, "Use at most 150"),
        ({"kernel": RBFKernel(ard_num_dims=5)}, "cannot take the 2 columns"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        PatchworkKriging(**options).fit(X, Y)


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
