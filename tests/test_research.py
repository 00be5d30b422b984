"""A fitted estimator in research code: tensors, gradients, batches and BoTorch."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean, PosteriorStandardDeviation, qUpperConfidenceBound
from botorch.optim import optimize_acqf
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.integrations.botorch import EffectModel
from tests.dense import assert_close
from tests.studies import draw, fitted

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
BOUNDS = torch.tensor([[20.0, 100.0], [80.0, 900.0]], dtype=torch.float64)


@cache
def study(kind):
    """The effect peaks at (60, 300)."""
    rng = np.random.default_rng(0)
    X = rng.uniform(*BOUNDS.numpy(), (500, 2))
    index = (X[:, 0] - 50) / 30
    t = rng.binomial(1, expit(2 * index**2 + index - 1 if kind == "bent" else index))
    y = index + 3 * t * np.exp(-(((X - [60, 300]) / [20, 300]) ** 2).sum(1))
    y += 0.2 * rng.normal(size=500)
    if kind == "wild":
        X[0, 1] = 1e8
    options = {"preset": "paper"} if kind == "paper" else {}
    return PropensityPatchworkKriging(n_regions=3, **options).fit(X, y, treatment=t)


def points(*shape):
    unit = torch.rand(*shape, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return BOUNDS[0] + unit * BOUNDS.diff(dim=0)


@pytest.mark.parametrize("kind", ["plain", "bent", "wild", "paper"])
@pytest.mark.parametrize("shape", [(4,), (2, 3)])
def test_the_effects_mean_and_covariance_pass_gradcheck_in_the_units_of_x(kind, shape):
    def moments(X):
        effect = study(kind).effect_distribution(X)
        return effect.mean, effect.variance, effect.covariance_matrix

    X = points(*shape).requires_grad_()
    assert torch.autograd.gradcheck(moments, X, eps=1e-4, atol=1e-7, rtol=1e-4, fast_mode=True)


def test_the_effect_has_a_curvature_and_torch_func_finds_its_slope():
    model = copy.deepcopy(study("bent"))  # whose posterior is first made inside the transform

    def bound(x):
        effect = model.effect_distribution(x[None])
        return (effect.mean + effect.stddev).sum()

    point = points(1)[0]
    assert_close(torch.func.grad(bound)(point), torch.autograd.functional.jacobian(bound, point))
    assert torch.autograd.gradgradcheck(bound, point.requires_grad_(), eps=1e-4, atol=1e-9)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_kernel_in_the_datas_own_units_is_the_same_kernel_rescaled(preset):
    X = points(120).numpy()
    t, y = np.arange(120) % 2, 7 * np.sin(X[:, 0] / 9) * (np.arange(120) % 2) + X[:, 1] / 99
    effects, options = [], {"optimizer": None, "standardize_outcome": True, "preset": preset}
    for units, spread, unit in (("standardized", 1, 1), ("data", X.std(0), y.std())):
        kernel = ScaleKernel(RBFKernel(ard_num_dims=2)).double()
        kernel.base_kernel.lengthscale = torch.tensor(0.7 * np.ones(2) * spread)
        kernel.outputscale = torch.tensor(0.5 * unit**2, dtype=torch.float64)
        model = PropensityPatchworkKriging(effect_kernel=kernel, kernel_units=units, **options)
        effects.append(model.fit(X, y, treatment=t).effect(X))
    assert_close(*effects, 1e-4)


def test_an_option_without_effect_gets_a_warning():
    model = PropensityPatchworkKriging(preset="paper", optimizer=None, n_inducing_points=9)
    with pytest.warns(PPKWarning, match="ignores n_inducing_points"):
        model.fit(points(40), np.arange(40) % 3, treatment=np.arange(40) % 2)


def test_the_state_of_the_posterior_holds_its_mixture():
    model, X = study("plain"), points(3)
    twin, inputs = copy.deepcopy(model.model_), model.model_inputs(X)
    for source in (model.posterior_, model.model_):
        twin.load_state_dict(source.state_dict())
        assert_close(twin.effect(inputs).stddev, source.effect(inputs).stddev, 1e-12)


def test_a_fitted_model_refuses_a_region_that_contradicts_the_covariates():
    inputs = study("plain").model_inputs(points(3))
    inputs[:, -1] = (inputs[:, -1] + 1) % 3
    with pytest.raises(InputError, match="names another region"):
        study("plain").posterior_.effect(inputs)


def test_the_studies_above_reach_the_bent_score_and_the_squeeze():
    assert study("bent").fit_.input_map.regions.score.bent
    assert study("wild").fit_.input_map.warp.columns.tolist() == [1]


def test_a_batch_gives_each_members_own_distribution():
    X = points(2, 3, 4)
    found, alone = (study("plain").effect_distribution(rows) for rows in (X, X[1, 2].numpy()))
    assert_close(found.mean[1, 2], alone.mean)
    assert_close(found.covariance_matrix[1, 2], alone.covariance_matrix)


def test_the_whole_posterior_is_the_estimators_and_one_component_is_not():
    model, (X, y, _) = fitted(), draw()
    inputs, table, unit = model.model_inputs(X[:20]), model.effect_table(X[:20]), y.std(ddof=0)
    whole = model.posterior_.effect(inputs)
    assert_close(whole.mean * unit, table.effect.tolist())
    assert_close(whole.stddev * unit, table.std_error.tolist())
    assert (model.model_.effect(inputs).stddev - whole.stddev).abs().max() > 1e-4
    outcome = model.posterior_(model.model_inputs(X[:20], treatment=1)).mean
    assert_close(outcome * unit + y.mean(), model.predict(X[:20], treatment=1))


@pytest.mark.parametrize(
    "acquisition", [PosteriorMean, lambda model: qUpperConfidenceBound(model, beta=0.1)]
)
def test_a_stock_acquisition_function_finds_who_benefits_most(acquisition):
    torch.manual_seed(0)
    best, value = optimize_acqf(
        acquisition(EffectModel(study("plain"))), BOUNDS, q=1, num_restarts=2, raw_samples=32
    )
    assert ((best[0] - torch.tensor([60, 300])).abs() < torch.tensor([4, 60])).all()
    assert value == pytest.approx(3, abs=0.4)


def test_the_standard_deviation_finds_whom_the_study_knows_least_about():
    torch.manual_seed(0)
    model = study("plain")
    _, value = optimize_acqf(
        PosteriorStandardDeviation(EffectModel(model)), BOUNDS, q=1, num_restarts=2, raw_samples=32
    )
    assert value >= model.effect_table(points(200)).std_error.quantile(0.99)
