import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from ppk_torch import PatchworkGP, PatchworkLinearOperator
from ppk_torch.errors import InputError
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.posterior import Posterior
from tests.dense import DenseModel, assert_close
from tests.problems import make_problem, trend_kernel

SHAPES = {
    "stitched": {},
    "one region": {"n_regions": 1},
    "no boundary points": {"n_points": 0},
    "two regions": {"n_regions": 2},
    "many regions": {"n_regions": 12, "n_points": 2},
    "unequal regions": {"cuts": [-1.5, 0.9]},
    "an empty region": {"cuts": [0.1, 0.1]},
    "a region with no treated row": {"untreated": True},
    "over 800 rows": {"n_rows": 900, "n_regions": 5},
    "trend": {"kernel": trend_kernel},
    "trend, unequal regions": {"kernel": trend_kernel, "cuts": [-1.5, 0.9]},
    "trend, one region": {"kernel": trend_kernel, "n_regions": 1},
    **{
        f"tree in {width}": {"tree": True, "width": width, "n_regions": n_regions, "n_points": 2}
        for width, n_regions in enumerate((5, 11, 7, 6, 13), 1)
    },
    "tree with a trend": {"tree": True, "n_regions": 6, "kernel": trend_kernel},
    "tree, unstitched": {"tree": True, "n_points": 0},
    "tree of one region": {"tree": True, "n_regions": 1},
}
every_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def marginal_likelihood(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def conditioned(problem, resources=None):
    """The solver's posterior, and the rows of the effects at the queries."""
    described = problem.model.covar_module.describe(frozen=True, shards=ALONE)
    data = described.observations(*problem.data)
    posterior = Posterior(described.prior, data, resources or Resources())
    return posterior, described.effects(problem.queries)


@every_shape
@pytest.mark.parametrize("effect", [True, False])
def test_posterior_matches_dense_conditioning(shape, effect):
    problem = make_problem(**shape)
    model = problem.model.eval()
    posterior = model.effect(problem.queries) if effect else model(problem.queries)
    dense = DenseModel(model.covar_module)
    mean, covariance = dense.posterior(*problem.data, problem.queries, effect)
    assert_close(posterior.mean, mean)
    assert_close(posterior.variance, covariance.diagonal())
    assert_close(posterior.covariance_matrix, covariance)


@every_shape
def test_marginal_likelihood_is_the_density_given_no_jumps(shape):
    problem = make_problem(**shape)
    expected = DenseModel(problem.model.covar_module).log_likelihood(*problem.data)
    assert_close(marginal_likelihood(problem.model) * len(problem.data[1]), expected)


@pytest.mark.parametrize(
    "name",
    [
        "stitched",
        "no boundary points",
        "trend, unequal regions",
        "tree with a trend",
        *(f"tree in {width}" for width in range(1, 6)),
    ],
)
def test_closed_form_gradients_pass_gradcheck(name):
    model = make_problem(**{**SHAPES[name], "n_rows": 40}).model
    parameters = tuple(model.parameters())
    # gradcheck moves the parameters in place, so the model sees each step.
    assert torch.autograd.gradcheck(
        lambda *_: marginal_likelihood(model), parameters, eps=1e-4, atol=1e-6
    )


@pytest.mark.parametrize("name", ["stitched", "trend", "tree with a trend"])
def test_unstitched_posterior_is_that_without_boundary_points(name):
    problem = make_problem(**SHAPES[name])
    kernel = problem.model.covar_module
    posterior, rows = conditioned(problem)
    mean, covariance = DenseModel(kernel, False).posterior(*problem.data, problem.queries, True)
    assert_close(posterior.unstitched().moments(rows)[0], mean)
    assert_close(posterior.unstitched().moments(rows)[1], covariance.diagonal())


@pytest.mark.parametrize("budget", [10**9, 1000], ids=["kept", "factorised again"])
@pytest.mark.parametrize("tree", [False, True], ids=["chain", "tree"])
def test_streamed_answers_match_dense_at_any_budget(budget, tree, monkeypatch):
    monkeypatch.setattr("ppk_torch.solver.posterior.TILE_ROWS", 2)
    monkeypatch.setattr("ppk_torch.solver.remainder_sums.TILE_ROWS", 2)
    problem = make_problem(n_regions=6, kernel=trend_kernel, tree=tree)
    kernel, queries = problem.model.covar_module, problem.queries
    posterior, rows = conditioned(problem, Resources(budget))
    assert bool(posterior._store._kept) == (budget > 1000)
    mean, covariance = DenseModel(kernel).posterior(*problem.data, queries, True)
    assert_close(posterior.means([rows])[:, 0], mean)
    assert_close(posterior.moments(rows)[1], covariance.diagonal())
    weights = queries[:, :3].cos()
    sums = posterior.weighted_sums([rows], weights[:, None])
    assert_close(sums[0], weights.T @ mean)
    assert_close(sums[1], weights.T @ covariance @ weights)


@pytest.mark.parametrize("name", ["stitched", "trend", "tree with a trend"])
def test_samples_of_over_800_rows_have_the_posterior_covariance(name):
    problem = make_problem(**SHAPES[name])
    torch.manual_seed(0)
    queries = problem.partition.inputs(torch.randn(850, 3, dtype=torch.float64))
    posterior = problem.model.eval().effect(queries)
    expected = DenseModel(problem.model.covar_module).posterior(*problem.data, queries, True)[1]
    scale = expected.diagonal().sqrt()
    base_samples = torch.randn(6000, 850, dtype=torch.float64)
    for samples in (
        posterior.rsample(torch.Size([6000])),
        posterior.rsample(base_samples=base_samples),
    ):
        assert ((samples.T.cov() - expected) / scale / scale[:, None]).abs().max() < 0.09


def test_variances_build_no_block_of_the_test_covariance(monkeypatch):
    problem = make_problem()
    monkeypatch.setattr(Posterior, "_operator", lambda *_: pytest.fail("built the blocks"))
    model = problem.model.eval()
    noise = model.likelihood(model(problem.queries)).variance - model(problem.queries).variance
    assert_close(noise, model.likelihood.noise_at(problem.queries))


def test_density_stays_structured_when_fast_computations_are_off(monkeypatch):
    model = make_problem().model
    expected = marginal_likelihood(model)
    monkeypatch.setattr(PatchworkLinearOperator, "to_dense", lambda _: pytest.fail("went dense"))
    with gpytorch.settings.fast_computations(False, False, False):
        assert_close(marginal_likelihood(model), expected, 1e-12)


def test_predictions_follow_changes_made_in_evaluation_mode():
    problem = make_problem()
    model = problem.model.eval()
    model.effect(problem.queries)
    model.likelihood.noise = 3.0
    model.train_targets.mul_(2)
    expected = DenseModel(model.covar_module).posterior(*problem.data, problem.queries, True)[0]
    assert_close(model.effect(problem.queries).mean, expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_model_and_posterior_can_be_copied_after_predicting(duplicate):
    problem = make_problem(kernel=trend_kernel)
    posterior = problem.model.eval().effect(problem.queries)
    assert_close(duplicate(problem.model).effect(problem.queries).mean, posterior.mean, 1e-12)
    assert_close(duplicate(posterior).covariance_matrix, posterior.covariance_matrix, 1e-12)


@pytest.mark.parametrize("name", ["stitched", "trend", "tree with a trend"])
def test_float32_model_agrees_with_float64(name):
    problem = make_problem(**SHAPES[name])
    expected = problem.model.eval().effect(problem.queries)
    single = problem.model.float().effect(problem.queries.float())
    assert single.mean.dtype == single.rsample().dtype == torch.float32
    assert_close(single.mean, expected.mean, 2e-3)
    assert_close(single.variance, expected.variance, 2e-3)


def test_misuse_is_named():
    problem = make_problem()
    model = problem.model.eval()
    with pytest.raises(InputError, match=r"partition\.inputs\(x, treatment\)"):
        model(problem.partition.inputs(problem.x_test))
    with pytest.raises(InputError, match="float32"):
        model.effect(problem.queries.float())
    scaled = gpytorch.kernels.ScaleKernel(model.covar_module)
    with pytest.raises(InputError, match="must be a PatchworkKernel"):
        PatchworkGP(*problem.data[:2], model.likelihood, scaled)


@pytest.mark.parametrize("name", ["stitched", "trend", "one region"])
@pytest.mark.parametrize("shape", [(2, 3, 4), (24, 1)])
@pytest.mark.parametrize("effect", [True, False])
def test_each_member_of_a_batch_has_its_own_joint_posterior(name, shape, effect, monkeypatch):
    monkeypatch.setattr("ppk_torch.solver.posterior._DENSE_ROWS", 8)
    problem = make_problem(**SHAPES[name], mean=gpytorch.means.LinearMean(3))
    model, batch = problem.model.eval(), problem.queries[:24].unflatten(0, shape)
    ask = model.effect if effect else model
    found = ask(batch)
    assert found.batch_shape == shape[:-1]
    members = [ask(member) for member in batch.flatten(0, -3)]
    assert_close(found.mean.flatten(0, -2), torch.stack([one.mean for one in members]))
    expected = torch.stack([one.covariance_matrix for one in members])
    assert_close(found.covariance_matrix.flatten(0, -3), expected)


def test_a_fantasy_model_has_seen_the_new_rows_and_the_first_has_not():
    problem = make_problem(kernel=trend_kernel)
    model, new, seen = problem.model.eval(), problem.queries[:5], problem.x_test[:5, 0]
    before = model.effect(problem.queries).mean
    fantasy = model.get_fantasy_model(new, seen)
    inputs, targets = torch.cat([problem.data[0], new]), torch.cat([problem.data[1], seen])
    mean, covariance = DenseModel(model.covar_module).posterior(
        inputs, targets, model.likelihood.noise_at(inputs), problem.queries, True
    )
    assert_close(fantasy.effect(problem.queries).mean, mean)
    assert_close(fantasy.effect(problem.queries).variance, covariance.diagonal())
    assert_close(model.effect(problem.queries).mean, before, 0)


def test_a_batch_of_data_sets_is_refused_for_the_true_reason():
    problem = make_problem()
    model, (inputs, targets, _) = problem.model.eval(), problem.data
    with pytest.raises(InputError, match="one data set, not a batch"):
        model.get_fantasy_model(inputs[:3], targets[:6].view(2, 3))
    with pytest.raises(InputError, match="a model for each data set"):
        PatchworkGP(inputs[None], targets[None], model.likelihood, model.covar_module)
