"""With one region, whatever is done to a posterior gives what a stock model's Cholesky gives."""

import copy
from contextlib import ExitStack

import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.distributions import MultivariateNormal
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from ppk_torch import Partition, PatchworkGP, PatchworkKernel, PatchworkLikelihood
from tests.dense import assert_close
from tests.problems import StockGP, draw, perturb

KERNELS = [
    lambda: kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=3)),
    lambda: kernels.MaternKernel(0.5),
    lambda: kernels.MaternKernel(1.5) + kernels.RQKernel(active_dims=[1]),
    lambda: kernels.MaternKernel(0.5) * kernels.PeriodicKernel(active_dims=[0]),
    lambda: kernels.ScaleKernel(kernels.RFFKernel(8)) + kernels.MaternKernel(0.5),
]
SETTINGS = {
    "fast_pred_var": (),
    "fast_computations": (False, False, False),
    "max_cholesky_size": (0,),
    "max_eager_kernel_size": (0,),
    "detach_test_caches": (False,),
    "lazily_evaluate_kernels": (False,),
    "trace_mode": (),
    "ciq_samples": (),
    "prior_mode": (),
}
STEPS = {
    "slice": lambda found: found[..., 1:],
    "stride": lambda found: found[..., ::2],
    "pick": lambda found: found[..., torch.arange(found.event_shape[0] - 1, 0, -1)],
    "sum": lambda found: found + found,
    "scale": lambda found: 3 + found * -0.5,
    "batch": lambda found: found.expand((1, *found.batch_shape)),
    "member": lambda found: found[0] if found.batch_shape else found,
    "stock first": lambda found: white(found) + found,
}


def white(like):
    return MultivariateNormal(like.mean, torch.ones_like(like.mean).diag_embed())


def likelihood_pair(kind, partition, n_rows):
    if kind == "fixed":
        noise = torch.linspace(0.1, 0.5, n_rows).double()
        return [likelihoods.FixedNoiseGaussianLikelihood(noise) for _ in range(2)]
    ours = PatchworkLikelihood(partition) if kind == "own" else likelihoods.GaussianLikelihood()
    return ours.double(), likelihoods.GaussianLikelihood().double()


def asked(model, queries, steps, noise):
    found = model.eval()(queries)
    found = model.likelihood(found, noise=noise.expand(found.mean.shape))
    for step in steps:
        found = STEPS[step](found)
    base = torch.linspace(-1, 1, found.mean.numel()).double().view(1, *found.mean.shape).sin()
    drawn, density = found.rsample(base_samples=base), found.log_prob(base[0]) / base.numel()
    return found, [found.mean, found.variance, found.covariance_matrix, drawn, density]


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize(
    ("n_rows", "n_queries", "n_examples"), [(30, 9, 30), (830, 9, 3), (30, 830, 4)]
)
def test_a_chain_of_operations_equals_the_stock_one(n_rows, n_queries, n_examples):
    x, _, y = draw(n_rows)
    partition, new = Partition.tree(x, 1), draw(n_queries, seed=1)[0]

    @examples(max_examples=n_examples, derandomize=True, deadline=None, database=None)
    @given(
        make=st.sampled_from(KERNELS),
        kind=st.sampled_from(["own", "stock", "fixed"]),
        in_stock_model=st.booleans(),
        batched=st.booleans(),
        chosen=st.lists(st.sampled_from(list(SETTINGS)), max_size=3, unique=True),
        steps=st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=3),
    )
    def check(make, kind, in_stock_model, batched, chosen, steps):
        torch.manual_seed(0)
        kernel = PatchworkKernel(perturb(make()), partition, shared=True)
        kernel.set_up_for(partition.inputs(x))  # or the copy would draw random features of its own
        own, stock = likelihood_pair(kind, partition, n_rows)
        twin = StockGP(x, y, stock, copy.deepcopy(kernel.base_kernel)).double()
        model = (StockGP if in_stock_model else PatchworkGP)(partition.inputs(x), y, own, kernel)
        queries, noise = new[None] if batched else new, 0.2 + new[:, 0].square()
        if in_stock_model:  # where a stock distribution comes first, the sum is all stock
            steps = [step for step in steps if step != "stock first"]
        with ExitStack() as stack, torch.no_grad():
            stack.enter_context(settings.prior_mode("prior_mode" in chosen))
            with settings.max_cholesky_size(10_000), settings.fast_computations(*[False] * 3):
                _, expected = asked(twin, queries, steps, noise)
            stack.enter_context(settings.fast_computations())
            stack.enter_context(settings.max_cholesky_size(800))
            for name in chosen:
                stack.enter_context(getattr(settings, name)(*SETTINGS[name]))
            found, values = asked(model.double(), partition.inputs(queries), steps, noise)
            draws = found.sample(torch.Size([100]))
        for one, other in zip(values, expected, strict=True):
            assert_close(one, other)
        share = ((draws - found.mean).square() / found.variance).mean().item()
        assert share == pytest.approx(1, abs=0.35)

    check()
