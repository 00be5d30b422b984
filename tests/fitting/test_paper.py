import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF
from sklearn.naive_bayes import GaussianNB

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.datasets import make_demo, make_setup
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.optimisers.grid import spectral_losses, tridiagonal_losses
from tests.dense import assert_close
from tests.estimators import fit, largest_gap

DATA = make_setup("D", 90)
SCALED = (DATA.X - DATA.X.mean(0)) / DATA.X.std(0)


def paper(data=DATA, n_regions=3, n_boundary_points=3, **options):
    sizes = {"n_regions": n_regions, "n_boundary_points": n_boundary_points}
    return fit(data, preset="paper", **sizes, **options)


def covariance(rows, effect, baseline):
    x, t = SCALED[rows], DATA.treatment[rows]
    return np.outer(t, t) * RBF(effect)(x) + RBF(baseline)(x)


def log_likelihoods(model):
    values = []
    for region, tuned in model.hyperparameters_.iterrows():
        rows = model.regions_ == region
        matrix = covariance(rows, tuned.lengthscale_effect, tuned.lengthscale_baseline)
        matrix += tuned.noise_variance * np.eye(rows.sum())
        values.append(multivariate_normal.logpdf(DATA.y[rows], cov=matrix))
    return np.array(values)


@pytest.fixture(scope="module")
def on_grid():
    return paper(optimizer="grid")


def test_one_region_is_the_textbook_gaussian_process():
    tuned = {"lengthscale_effect": 2.0, "lengthscale_baseline": 3.0, "noise_variance": 0.7}
    table = paper(n_regions=1, optimizer=None, hyperparameters=tuned).effect_table(DATA.X)
    link = RBF(2.0)(SCALED) * DATA.treatment
    gain = link @ np.linalg.inv(covariance(slice(None), 2.0, 3.0) + 0.7 * np.eye(90))
    np.testing.assert_allclose(table.effect, gain @ DATA.y, atol=1e-6)
    np.testing.assert_allclose(table.std_error**2, 1 - (gain * link).sum(1), atol=1e-6)


def test_the_grid_finds_what_a_plain_loop_finds(on_grid):
    rows, grid, noise = (
        on_grid.regions_ == 1,
        np.arange(0.1, 5, 0.2),
        np.geomspace(1e-5 * DATA.y.var(), 9, 4000),
    )
    best = -np.inf
    for effect in grid:
        for baseline in grid:
            values, vectors = np.linalg.eigh(covariance(rows, effect, baseline))
            variances = values + noise[:, None]
            terms = np.log(2 * np.pi * variances) + (DATA.y[rows] @ vectors) ** 2 / variances
            best = max(best, -terms.sum(1).min() / 2)
    assert log_likelihoods(on_grid)[1] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("reduce", [spectral_losses, tridiagonal_losses])
def test_either_reduction_gives_the_dense_loss_at_any_noise(reduce):
    matrix, y = torch.tensor(covariance(slice(None), 1.0, 4.0)), torch.tensor(DATA.y)
    noise = y.new_tensor([[0.01, 1.0, 30.0]])
    noisy = matrix + noise[0, :, None, None] * torch.eye(90)
    assert_close(reduce([matrix], y)(noise)[0], noisy.logdet() + noisy.inverse() @ y @ y)


def test_the_grid_as_printed_holds_gamma():
    tuned = paper(optimizer="grid", grid="gamma").hyperparameters_.filter(like="lengthscale")
    steps = (1 / (2 * tuned.to_numpy() ** 2) - 0.1) / 0.2
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)


def test_lbfgs_reaches_the_grids_likelihood(on_grid):
    assert log_likelihoods(paper()).sum() >= log_likelihoods(on_grid).sum()


def test_a_fits_hyperparameters_give_it_back(on_grid):
    again = paper(optimizer=None, hyperparameters=on_grid.hyperparameters_)
    assert largest_gap(on_grid, again, DATA.X) < 1e-9


def test_pseudo_inputs_lie_on_the_cuts_with_valid_categories_and_the_sides_agree():
    data = make_demo(400)
    model = paper(data, 4, 10, standardize_outcome=True)
    for cut, points in zip(model.cuts_, model.pseudo_inputs_, strict=True):
        np.testing.assert_allclose(model.propensity_score(points), cut, rtol=0, atol=1e-8)
        assert set(points.exercise) <= set(data.X.exercise)
    points = model.model_.covar_module.pseudo_inputs.flatten(0, 1)
    below = torch.arange(3.0).repeat_interleave(10)[:, None]
    sides = [model.model_.effect(torch.cat([points, below + side], 1)).mean for side in (0, 1)]
    assert (sides[0] - sides[1]).square().mean().sqrt() < 0.01


def test_a_classifier_or_known_scores_take_the_logistic_models_place():
    model = paper(propensity=GaussianNB(), optimizer=None)
    nearby = SCALED + 0.01 / DATA.X.std(0)
    expected = GaussianNB().fit(SCALED, DATA.treatment).predict_proba(nearby)[:, 1]
    np.testing.assert_allclose(model.propensity_score(DATA.X + 0.01), expected, atol=1e-9)
    points = model.pseudo_inputs_[0].to_numpy()
    np.testing.assert_allclose(model.propensity_score(points), model.cuts_[0], atol=1e-8)

    known = 1 / (1 + np.exp(-DATA.X[:, 4]))
    model = paper(propensity_score=known, optimizer=None)
    np.testing.assert_array_equal(model.regions_, pd.qcut(known, 3, labels=False))


def test_an_outcome_far_from_zero_is_warned_of_unless_standardised(recwarn):
    model = PropensityPatchworkKriging(preset="paper", optimizer=None)
    with pytest.warns(PPKWarning, match="level can leak") as caught:
        model.fit(DATA.X, DATA.y + 6, treatment=DATA.treatment)
    assert {warning.filename for warning in caught} == {__file__}
    recwarn.clear()
    model.set_params(standardize_outcome=True).fit(DATA.X, DATA.y + 6, treatment=DATA.treatment)
    assert not any("leak" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "optimizer is 'adam'"),
        ({"n_regions": 60}, "at least 2 rows"),
        ({"effect_kernel": "linear"}, "any GPyTorch kernel"),
        ({"hyperparameters": {"noise": 1}}, "'noise_variance'"),
        ({"hyperparameters": {"noise_variance": [1, 2]}}, "2 rows, but there are 3 regions"),
        ({"hyperparameters": {"noise_variance": -1}}, "positive"),
        ({"memory_budget": "plenty"}, "such as '2GB'"),
        ({"dtype": "float16"}, "float32"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        paper(**options)
