"""The BoTorch models against SingleTaskGP, and against dense conditioning."""

import copy
from functools import cache

import pytest
import torch
from botorch.acquisition import (
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood

from ppk_torch import PatchworkLinearOperator, PropensityPatchworkKriging
from ppk_torch.errors import InputError
from ppk_torch.fitting.regression import given_kernel
from ppk_torch.integrations.botorch import EffectModel, SingleTaskPatchworkGP
from tests.dense import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")


def points(*shape, seed=1):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(*shape, 2, generator=generator, dtype=torch.float64)


def truth(x):
    return 3 + (6 * x[..., :1]).sin() * (4 * x[..., 1:]).cos()


X = points(500, seed=0)
ERRORS = torch.special.ndtri(points(500, seed=2)[:, :1])
Y = truth(X) + 0.1 * ERRORS
OPTIONS = {
    "plain": lambda: {},
    "known noise": lambda: {"train_Yvar": 0.01 + X[:40, :1] / 10},
    "transforms": lambda: {"input_transform": Normalize(2), "outcome_transform": Log()},
}


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@cache
def surface():
    return fitted(SingleTaskPatchworkGP(X, Y, n_regions=4))


@cache
def effects(family="gaussian"):
    t = (points(500, seed=3)[:, 0] < 0.5).double()
    y = t * (truth(X)[:, 0] - 3) + 0.5 * ERRORS[:, 0]
    y = y if family == "gaussian" else (y > 0).double()
    return EffectModel(
        PropensityPatchworkKriging(n_regions=2, family=family).fit(X, y, treatment=t)
    )


both_models = pytest.mark.parametrize("make", [surface, effects])


def assert_same_posterior(one, other, at):
    for noisy in (False, True):
        found, expected = (model.posterior(at, observation_noise=noisy) for model in (one, other))
        assert_close(found.mean, expected.mean)
        assert_close(found.variance, expected.variance)
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        assert_close(sampler(found), sampler(expected))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_one_region_is_the_stock_model_fantasies_included(options):
    stock, ours = (
        fitted(kind(X[:40], Y[:40], **options())) for kind in (SingleTaskGP, SingleTaskPatchworkGP)
    )
    assert_close(ours.covar_module.lengthscale, stock.covar_module.lengthscale, 1e-3)
    ours.load_state_dict(stock.state_dict())
    assert_same_posterior(ours, stock, points(2, 3))
    new, noise = points(3, 2, seed=4), {}
    if "train_Yvar" in options():
        noise = {"noise": 0.2 + 0 * new[0, :, :1]}
    seen = [m.condition_on_observations(new[0], truth(new[0]), **noise) for m in (ours, stock)]
    assert_same_posterior(*seen, points(3))
    assert_close(seen[0].train().train_inputs[0], torch.cat([X[:40], new[0]]), 0)
    imagined = [
        model.fantasize(new, SobolQMCNormalSampler(torch.Size([4]), seed=0))
        for model in (ours, stock)
    ]
    assert imagined[0].batch_shape == imagined[1].batch_shape == (4, 3)
    for at in (points(2), points(4, 3, 1)):
        assert_same_posterior(*imagined, at)


def test_several_regions_find_the_function_and_its_noise():
    model, at = surface(), points(300)
    found = model.posterior(at)
    assert (found.mean - truth(at)).std() < 0.04
    assert ((found.mean - truth(at)).abs() < 2 * found.variance.sqrt()).double().mean() > 0.9
    noise = model.posterior(at, observation_noise=True).variance - found.variance
    assert noise.sqrt().mean().item() == pytest.approx(0.1, rel=0.15)
    twin = SingleTaskPatchworkGP(X, Y, n_regions=4)
    twin.load_state_dict(model.state_dict())
    assert_close(ModelListGP(copy.deepcopy(twin)).posterior(at).mean, found.mean, 1e-9)


def test_a_large_table_is_tuned_on_patches_with_their_own_noise(monkeypatch):
    monkeypatch.setattr(given_kernel, "MOST_PATCHES", 3)
    noise = 0.01 + X[:, :1] / 10
    model, rows = SingleTaskPatchworkGP(X, Y, noise), given_kernel.tuning_rows(X)
    assert len(rows.unique()) == 3 * 64
    transform = model.outcome_transform.eval()
    y, variances = transform(Y[rows], noise[rows])
    few = SingleTaskPatchworkGP(X[rows], y, variances, outcome_transform=None, n_regions=2)
    losses = (
        m.compute_custom_loss(ExactMarginalLogLikelihood(m.likelihood, m)) for m in (model, few)
    )
    assert_close(*losses)


@both_models
def test_further_observations_update_the_posterior_as_dense_conditioning_does(make):
    model, at, new = make(), points(5), points(3, seed=4)
    both, y = torch.cat([at, new]), truth(new) - 1
    joint = model.posterior(both).distribution
    noisy = model.posterior(new, observation_noise=True).distribution.covariance_matrix
    gain = joint.covariance_matrix[:5, 5:] @ noisy.inverse()
    covariance = joint.covariance_matrix[:5, :5] - gain @ joint.covariance_matrix[5:, :5]
    first = model.condition_on_observations(new[:1], y[:1])
    found = first.condition_on_observations(new[1:], y[1:]).posterior(at).distribution
    assert_close(found.mean, joint.mean[:5] + gain @ (y[:, 0] - joint.mean[5:]))
    assert_close(found.covariance_matrix, covariance, 1e-8)
    assert_close(model.posterior(both).mean[:, 0], joint.mean, 0)


@both_models
@pytest.mark.parametrize(
    ("acquisition", "n_points"),
    [
        (lambda model: qLogNoisyExpectedImprovement(model, X[:50]), 2),
        (lambda model: qKnowledgeGradient(model, num_fantasies=3), 4),
        (lambda model: qNegIntegratedPosteriorVariance(model, points(20, seed=5)), 2),
    ],
    ids=["qLogNEI", "qKG", "qNIPV"],
)
def test_an_acquisition_function_has_the_gradient_of_its_values(make, acquisition, n_points):
    torch.manual_seed(0)
    value, at = acquisition(make()), points(2, n_points).requires_grad_()
    assert torch.autograd.gradcheck(value, at, eps=1e-5, atol=1e-7, fast_mode=True)
    with torch.no_grad():  # where the rows that the members share are worked out once
        together = value(at)
    assert_close(together, torch.cat([value(member[None]) for member in at]))


@both_models
def test_joint_draws_at_many_points_are_exact_and_never_dense(make, monkeypatch):
    at, new = points(150), points(2, seed=4)
    seen = make().posterior(new).mean + 0.01
    model = make().condition_on_observations(new, seen, noise=1e-4 + 0 * seen)
    at[:2] = new
    expected = model.posterior(at).distribution
    scale, covariance = expected.stddev, expected.covariance_matrix
    monkeypatch.setattr(PatchworkLinearOperator, "to_dense", lambda _: pytest.fail("went dense"))
    with settings.max_cholesky_size(100):
        posterior = model.posterior(at)
        sampler = get_sampler(posterior, torch.Size([3000]), seed=0)
        draws = sampler(posterior)[..., 0]
        assert torch.equal(draws, sampler(posterior)[..., 0])
        torch.manual_seed(0)
        chosen = MaxPosteriorSampling(model)(at, num_samples=5)
    assert ((draws.mean(0) - expected.mean) / scale).abs().max() < 0.1
    assert ((draws.T.cov() - covariance) / scale / scale[:, None]).abs().max() < 0.12
    assert truth(chosen).mean() > 3.6


@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_an_observed_effect_has_the_variance_of_one_enrolled_row(family):
    estimator, at = effects(family).estimator, points(30)
    model = EffectModel(estimator, allocation=0.2)
    noise = model.posterior(at, observation_noise=True).variance - model.posterior(at).variance
    if family == "gaussian":
        assert noise.mean().item() == pytest.approx(0.5**2 / 0.16, rel=0.2)
    else:
        control, treated = (estimator.predict(at, treatment=t) for t in (0, 1))
        assert_close(noise[:, 0], control * (1 - control) / 0.8 + treated * (1 - treated) / 0.2)


def test_what_the_model_cannot_hold_is_refused():
    with pytest.raises(InputError, match="ModelListGP"):
        SingleTaskPatchworkGP(X, Y.repeat(1, 2))
    imagined = surface().fantasize(points(1), SobolQMCNormalSampler(torch.Size([2])))
    with pytest.raises(InputError, match="of fantasies"):
        fitted(imagined)
    with settings.max_cholesky_size(20), pytest.raises(InputError, match="prune_baseline"):
        qLogNoisyExpectedImprovement(surface(), X[:30], prune_baseline=False)(points(1, 1))


def test_gradients_in_the_hyperparameters_are_refused_where_a_stock_model_gives_them():
    model = surface().eval()
    with settings.detach_test_caches(False):
        assert_close(model.posterior(X[:3]).mean, truth(X[:3]), 0.2)
        with pytest.raises(InputError, match="detach_test_caches is off"):
            model(X[:3])
