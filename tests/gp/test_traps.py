"""Ordinary steps of research code that must give the right number, or be refused by name."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import GridInterpolationKernel, MaternKernel, RBFKernel, RFFKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood

from ppk_torch import Partition, PatchworkGP, PatchworkKernel, PatchworkLikelihood, TrendKernel
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.storage.container import Arrays
from ppk_torch.storage.modules import pack_module, unpack_module
from tests.dense import DenseModel, assert_close
from tests.problems import StockGP, draw, make_problem, trend_kernel

(X, T, Y), NEW = draw(80), draw(12, seed=1)[0]
BOXES = Partition.tree(X, 4, 2)
PARTITIONS = {
    "tree": BOXES,
    "logistic": Partition.fit(X, T, n_regions=4),
    "own score": Partition.fit(X, score=lambda x: x[..., 1], n_regions=4),
}


def regression(base=None, partition=BOXES, kind=PatchworkGP, likelihood=None, x=X, y=Y):
    kernel = PatchworkKernel(base or MaternKernel(), partition)
    likelihood = likelihood or PatchworkLikelihood(partition)
    return kind(partition.inputs(x), y, likelihood, kernel).to(x).eval()


def likelihood_of(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)


@pytest.mark.parametrize("kind", [PatchworkGP, StockGP])
@pytest.mark.parametrize("partition", PARTITIONS.values(), ids=PARTITIONS)
def test_a_region_that_contradicts_x_is_refused_but_either_side_of_a_boundary_is_not(
    partition, kind
):
    model, stale = regression(partition=partition, kind=kind), partition.inputs(NEW)
    stale[:, :3] *= -1
    with pytest.raises(InputError, match="names another region"):
        model(stale)
    point = partition.pseudo_inputs[0, :1]
    sides = partition.cuts[0] + X.new_tensor([-1e-3, 1e-3])
    scores = sides if partition.sides is None else partition.sides[0].to(X)
    lower, upper = model(torch.column_stack([point.expand(2, -1), scores])).mean
    assert_close(lower, upper, 1e-3)


def test_a_model_whose_score_is_a_lambda_can_still_be_pickled():
    partition = PARTITIONS["own score"]
    model, queries = regression(partition=partition), partition.inputs(NEW)
    assert_close(pickle.loads(pickle.dumps(model))(queries).mean, model(queries).mean, 0)


def test_the_state_holds_a_trees_cuts_and_a_state_without_them_still_loads():
    other = Partition.tree(X + 0.3, 4, 2)
    model, moved = regression(), regression(partition=other)
    moved.load_state_dict(model.state_dict())
    with pytest.raises(InputError, match="names another region"):
        moved(BOXES.inputs(NEW))  # its training rows are still placed by the other tree
    partition = moved.covar_module.partition
    moved.set_train_data(partition.inputs(X))
    assert_close(moved(partition.inputs(NEW)).mean, model(BOXES.inputs(NEW)).mean, 0)
    released = dict([*model.named_parameters(), *model.named_buffers()])
    assert released.keys() < model.state_dict().keys()
    model.load_state_dict(released)


def test_inputs_may_be_built_in_forward():
    class Builder(StockGP):
        def forward(self, raw):
            return super().forward(BOXES.inputs(raw[..., :3]))

    plain = regression(kind=StockGP)
    plain.likelihood.noise = X.new_tensor([0.1, 0.2, 0.4, 0.8])
    raw, new = (torch.column_stack([x, x.abs()]) for x in (X, NEW))
    model = Builder(raw, Y, plain.likelihood, plain.covar_module).double().eval()
    found, expected = model(new), plain(BOXES.inputs(NEW))
    assert_close(model.likelihood(found, new).variance, plain.likelihood(expected).variance)
    for lazily in (True, False):
        with settings.lazily_evaluate_kernels(lazily):
            assert_close(likelihood_of(model), likelihood_of(plain))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_stock_models_fantasy_has_seen_the_new_rows(batch):
    model, queries = regression(kind=StockGP), BOXES.inputs(NEW)
    model(queries)
    found = model.get_fantasy_model(queries[:3], Y[:3].expand(*batch, 3))(queries)
    expected = regression(x=torch.cat([X, NEW[:3]]), y=torch.cat([Y, Y[:3]]))(queries)
    assert_close(found.mean, expected.mean.expand(*batch, -1))
    assert_close(found.variance, expected.variance.expand(*batch, -1))


@pytest.mark.parametrize("kind", [PatchworkGP, StockGP])
def test_a_masked_outcome_is_a_row_left_out(kind):
    model = regression(kind=kind, y=Y.index_fill(0, torch.tensor([0]), torch.nan))
    shorter = regression(kind=kind, x=X[1:], y=Y[1:])
    with settings.observation_nan_policy("mask"):
        found, expected = (each(BOXES.inputs(NEW)) for each in (model, shorter))
        assert_close(found.mean, expected.mean)
        assert_close(found.variance, expected.variance)
        assert_close(80 * likelihood_of(model), 79 * likelihood_of(shorter))


def test_a_masked_likelihood_that_would_be_an_estimate_is_refused():
    model = regression(y=Y.index_fill(0, torch.tensor([0]), torch.nan))
    masked, limit = settings.observation_nan_policy("mask"), settings.max_cholesky_size(50)
    with masked, limit, settings.fast_computations(), pytest.raises(InputError, match="estimate"):
        likelihood_of(model)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_tracing_is_refused():
    model = regression().requires_grad_(False)
    with pytest.raises(InputError, match="cannot be traced"):
        torch.jit.trace(lambda inputs: model(inputs).mean, BOXES.inputs(NEW))


def test_an_effect_in_prior_mode_is_the_priors():
    problem = make_problem(kernel=trend_kernel)
    model, queries = problem.model.eval(), problem.queries
    dense = DenseModel(model.covar_module)
    jumps = dense.with_jumps(queries, effect=True)
    expected = dense.free(queries, queries, True, True) - jumps @ dense.jumps().inverse() @ jumps.T
    with settings.prior_mode():
        assert not model.effect(queries).mean.any()
        assert_close(model.effect(queries).covariance_matrix, expected)


def test_tied_parameters_stay_tied_in_the_regions_and_in_a_file():
    one, other = RBFKernel(), MaternKernel()
    other.raw_lengthscale = one.raw_lengthscale
    base, arrays = PatchworkKernel(one + other, BOXES).base_kernel, Arrays()
    for kernel in (base, unpack_module(pack_module(base, "kernel", arrays), arrays)):
        assert kernel.kernels[0].raw_lengthscale is kernel.kernels[1].raw_lengthscale
        assert len(kernel.kernels[0].lengthscale) == 4
    with pytest.raises(InputError, match="Untie them"):
        PatchworkKernel(TrendKernel(one, X[:3]) + other, BOXES)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, lambda kernel: TrendKernel(kernel, X[:3])])
def test_a_kernel_that_sets_itself_up_on_its_first_call_is_one_kernel(wrap):
    model = regression(wrap(RFFKernel(10)))
    assert likelihood_of(model) == likelihood_of(copy.deepcopy(model))


@pytest.mark.parametrize("kind", [PatchworkGP, StockGP])
def test_such_a_kernel_may_be_given_the_treatment_too(kind):
    inputs, kernel = BOXES.inputs(X, T), PatchworkKernel(RFFKernel(10), BOXES)
    model = kind(inputs, Y, PatchworkLikelihood(BOXES), kernel).to(X)
    assert likelihood_of(model) == likelihood_of(copy.deepcopy(model))
    assert kernel.base_kernel.randn_weights.shape == (X.shape[1] + 1, 10)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_kernel_that_follows_the_rows_of_each_call_is_refused():
    with pytest.raises(InputError, match="GridInterpolationKernel changes itself"):
        likelihood_of(regression(GridInterpolationKernel(RBFKernel(), 6, 1, active_dims=[0])))


def test_given_noise_is_used_and_fixed_noise_is_followed():
    fixed, queries = FixedNoiseGaussianLikelihood(0.1 + 0 * Y), BOXES.inputs(NEW)
    model = regression(likelihood=fixed)
    before = model(queries)
    noisy = PatchworkLikelihood(BOXES)(before, noise=NEW[:, 0].abs())
    assert_close(noisy.variance - before.variance, NEW[:, 0].abs())
    fixed.noise = 5 + 0 * Y
    fantasy = model.get_fantasy_model(queries[:1], Y[:1], noise=Y.new_tensor([0.3]))
    dense = DenseModel(model.covar_module)
    for each, noise in ((model, 5 + 0 * Y), (fantasy, torch.cat([5 + 0 * Y, 0.3 + 0 * Y[:1]]))):
        mean = dense.posterior(*each.train_inputs, each.train_targets, noise, queries, False)[0]
        assert_close(each(queries).mean, mean)


def test_an_operand_of_the_wrong_size_is_refused():
    posterior = regression()(BOXES.inputs(NEW))
    covariance, wrong = posterior.lazy_covariance_matrix.cpu(), NEW.new_ones(24)
    asks = covariance.solve, covariance.matmul, covariance.inv_quad, covariance.add_diagonal
    for ask in (*asks, posterior.log_prob):
        with pytest.raises(InputError, match=r"has shape \(24,"):
            ask(wrong)


@pytest.mark.parametrize("place", [0, 1, 11])
def test_one_far_row_changes_no_other_in_float32(place):
    partition = BOXES.to(torch.float32)
    model, new = regression(RBFKernel(), partition, x=X.float(), y=Y.float()), NEW.float()
    others = torch.arange(12) != place
    new[place, 0] = 1e6
    both, rest = model(partition.inputs(new)), model(partition.inputs(new[others]))
    assert_close(both.covariance_matrix[others][:, others], rest.covariance_matrix, 1e-5)
    x = X.float().index_put((torch.tensor(place), torch.tensor(0)), torch.tensor(1e6))
    found, expected = (
        likelihood_of(regression(RBFKernel(), BOXES.to(kind), x=x.to(kind), y=Y.to(kind)))
        for kind in (torch.float32, torch.float64)
    )
    assert_close(found, expected, 1e-3)


def test_a_tree_is_cut_on_the_columns_or_in_the_metric_that_it_is_given():
    assert set(Partition.tree(X, 8, columns=[0, 2]).score.axes) == {0, 2}
    assert set(Partition.tree(X, 4, metric=[1, 50, 1]).score.axes) == {1}
    with pytest.raises(InputError, match="columns is"):
        Partition.tree(X, 4, columns=[3])
    with pytest.raises(InputError, match="metric is"):
        Partition.tree(X, 4, metric=[1, 1])


@pytest.mark.parametrize(
    "call",
    [
        lambda: PatchworkKernel(RBFKernel(), BOXES, ard_num_dims=3),
        lambda: TrendKernel(
            RBFKernel(), X[:3], lengthscale_prior=gpytorch.priors.NormalPrior(0, 1)
        ),
        lambda: Partition.fit(X, T, score=lambda x: x[..., 0]),
        lambda: regression()(BOXES.inputs(NEW), noise=Y),
    ],
)
def test_an_ignored_argument_gets_a_warning(call):
    with pytest.warns(PPKWarning, match="ignores"):
        call()
