"""The parts, composed as a researcher would: through public names, with no global setting."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkLikelihood,
    TreatmentEffectKernel,
    TrendKernel,
)
from ppk_torch.errors import InputError
from tests.dense import DenseModel, assert_close
from tests.problems import StockGP, draw, make_problem, perturb, trend_kernel


def train(model, steps, rate=0.05):
    """The losses of Adam's steps."""
    mll, losses = ExactMarginalLogLikelihood(model.likelihood, model), []
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def regression(n_rows):
    x, _, y = draw(n_rows)
    partition = Partition.fit(x, score=lambda x: x[..., 1], n_regions=4, n_boundary_points=5)
    return partition, partition.inputs(x), y, partition.inputs(draw(30, seed=1)[0])


@pytest.mark.parametrize("regional_noise", [False, True])
def test_stock_exact_gp_is_exact_above_800_rows(regional_noise):
    partition, inputs, y, queries = regression(900)
    stock = gpytorch.likelihoods.GaussianLikelihood()
    likelihood = PatchworkLikelihood(partition) if regional_noise else stock
    kernel = PatchworkKernel(ScaleKernel(MaternKernel()), partition)
    model = perturb(StockGP(inputs, y, likelihood, kernel).double())
    noise = likelihood.noise_at(inputs) if regional_noise else likelihood.noise.expand(900)
    dense, level = DenseModel(kernel), model.mean_module.constant
    found = ExactMarginalLogLikelihood(likelihood, model)(model(inputs), y) * 900
    assert_close(found, dense.log_likelihood(inputs, y - level, noise))
    mean, covariance = dense.posterior(inputs, y - level, noise, queries, False)
    posterior = model.eval()(queries)
    assert_close(posterior.mean, mean + level)
    assert_close(posterior.variance, covariance.diagonal())
    assert_close(posterior.covariance_matrix, covariance)
    assert (likelihood(posterior).variance > posterior.variance).all()


def test_stock_prior_samples_keep_their_variance_above_800_rows():
    partition, inputs, _, _ = regression(900)
    covariance = PatchworkKernel(MaternKernel(), partition)(inputs)
    torch.manual_seed(0)
    samples = MultivariateNormal(0 * inputs[:, 0], covariance).rsample(torch.Size([4000]))
    assert (samples.var(0) / covariance.diagonal() - 1).abs().max() < 0.1


def test_a_scale_outside_the_patchwork_kernel_stays_exact_above_800_rows():
    partition, inputs, y, queries = regression(900)
    kernel, likelihood = PatchworkKernel(RBFKernel(), partition), PatchworkLikelihood(partition)
    model = perturb(StockGP(inputs, y, likelihood, ScaleKernel(kernel)).double()).eval()
    scale, level = model.covar_module.outputscale, model.mean_module.constant
    noise = likelihood.noise_at(inputs) / scale
    mean, covariance = DenseModel(kernel).posterior(inputs, y - level, noise, queries, False)
    assert_close(model(queries).mean, mean + level)
    assert_close(model(queries).variance, scale * covariance.diagonal())


def test_a_batch_of_test_sets_gives_each_sets_own_answer():
    problem = make_problem()
    model, batch = problem.model.eval(), problem.queries[:24].reshape(2, 12, -1)
    assert_close(model(batch).mean.flatten(), model(problem.queries[:24]).mean)
    assert_close(model(batch).variance.flatten(), model(problem.queries[:24]).variance)


BASE_KERNELS = {
    "Matérn": lambda x: ScaleKernel(MaternKernel(2.5)),
    "rough Matérn": lambda x: MaternKernel(0.5),
    "ARD": lambda x: ScaleKernel(RBFKernel(ard_num_dims=3)),
    "sum": lambda x: RBFKernel(active_dims=[0, 2]) + ScaleKernel(LinearKernel()),
    "product": lambda x: RQKernel(active_dims=[1]) * MaternKernel(1.5),
    "trend of a sum": lambda x: TrendKernel(MaternKernel() + LinearKernel(), x[:6]),
}


@pytest.mark.parametrize("base", BASE_KERNELS.values(), ids=BASE_KERNELS)
def test_any_base_kernel_trains_and_matches_dense_with_a_mean(base):
    mean_module = gpytorch.means.LinearMean(3)
    problem = make_problem(
        kernel=lambda x: TreatmentEffectKernel(base(x), base(x)), mean=mean_module
    )
    losses = train(problem.model, 3)
    assert losses[-1] < losses[0]
    model, dense = problem.model.eval(), DenseModel(problem.model.covar_module)
    mean, covariance = dense.posterior(*problem.data, problem.queries, True)
    assert_close(model.effect(problem.queries).mean, mean)
    assert_close(model.effect(problem.queries).variance, covariance.diagonal())
    outcome = dense.posterior(*problem.data, problem.queries, False)[0]
    assert_close(model(problem.queries).mean, outcome + mean_module(problem.x_test))


def test_priors_count_once_for_each_region():
    prior = GammaPrior(3.0, 2.0)
    problem = make_problem(
        kernel=lambda x: TreatmentEffectKernel(RBFKernel(lengthscale_prior=prior), RBFKernel())
    )
    model = problem.model
    lengthscale = model.covar_module.base_kernel.effect_kernel.lengthscale
    assert lengthscale.shape == (3, 1, 1)
    expected = DenseModel(model.covar_module).log_likelihood(*problem.data)
    assert_close(
        -90 * train(model, 1, rate=0)[0], expected + prior.log_prob(lengthscale).sum(), 1e-5
    )


def test_a_base_kernel_may_bring_its_own_batch_of_regions():
    partition, inputs, _, _ = regression(60)
    base = RBFKernel(batch_shape=torch.Size([4]))
    base.lengthscale = torch.arange(1.0, 5).view(4, 1, 1)
    kernel = PatchworkKernel(ScaleKernel(base), partition)
    assert_close(kernel.base_kernel.base_kernel.lengthscale.flatten(), [1, 2, 3, 4])
    assert_close(kernel(inputs).to_dense(), DenseModel(kernel).covariance(inputs, inputs))


def test_shared_hyperparameters_stay_one_set():
    partition, inputs, _, queries = regression(60)
    kernel = PatchworkKernel(MaternKernel(0.5), partition, shared=True)
    assert kernel.base_kernel.lengthscale.shape == (1, 1)
    assert_close(kernel(inputs, queries).to_dense(), DenseModel(kernel).covariance(inputs, queries))


def test_a_trend_kernel_alone_is_its_base_kernel_plus_a_constant():
    x = draw(20)[0]
    base = ScaleKernel(MaternKernel()).double()
    assert_close(TrendKernel(base, x[:4])(x).to_dense(), base(x).to_dense() + 1)


class DeepKernel(gpytorch.kernels.Kernel):
    def __init__(self, network):
        super().__init__()
        self.network, self.base_kernel = network, ScaleKernel(RBFKernel())

    def forward(self, x1, x2, **params):
        return self.base_kernel.forward(self.network(x1), self.network(x2), **params)


def test_a_network_trains_jointly_with_adam_in_float32():
    torch.manual_seed(0)
    x, t, y = (part.float() for part in draw(200))
    network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    before = network[0].weight.detach().clone()
    partition = Partition.fit(x, t, n_regions=3, n_boundary_points=3)
    kernel = PatchworkKernel(
        TreatmentEffectKernel(DeepKernel(network), DeepKernel(network)), partition
    )
    model = PatchworkGP(partition.inputs(x, t), y, PatchworkLikelihood(partition), kernel)
    losses = train(model, 40, rate=0.1)
    assert losses[-1] < losses[0] - 0.4
    assert (network[0].weight - before).abs().max() > 0.1
    assert (model.eval().effect(partition.inputs(x)).mean - x[:, 0]).square().mean() < 0.25


@pytest.mark.parametrize("shape", [{}, {"kernel": trend_kernel}])
def test_effect_samples_have_gradients_to_the_inputs(shape):
    problem = make_problem(**shape)
    model = problem.model.eval()

    def sample(x):
        torch.manual_seed(0)
        return model.effect(problem.partition.inputs(x)).rsample(torch.Size([2]))

    assert torch.autograd.gradcheck(sample, problem.x_test[:4].clone().requires_grad_(), eps=1e-5)


def test_state_dict_round_trips(tmp_path):
    trained, fresh = (make_problem(kernel=trend_kernel) for _ in range(2))
    perturb(trained.model, seed=5)
    expected = trained.model.eval().effect(trained.queries)
    assert (fresh.model.eval().effect(fresh.queries).mean - expected.mean).abs().max() > 0.01
    torch.save(trained.model.state_dict(), tmp_path / "state.pt")
    fresh.model.load_state_dict(torch.load(tmp_path / "state.pt"))
    assert_close(fresh.model.effect(fresh.queries).mean, expected.mean, 1e-12)


def test_likelihood_finds_the_rows_however_it_is_called():
    problem = make_problem()
    model, inputs = problem.model, problem.data[0]
    prior = model(inputs)
    for extra in [(), (inputs,), ([inputs],)]:
        assert_close(model.likelihood(prior, *extra).variance - prior.variance, problem.data[2])
    with pytest.raises(InputError, match="Pass their inputs"):
        model.likelihood(MultivariateNormal(torch.zeros(2), torch.eye(2)))
