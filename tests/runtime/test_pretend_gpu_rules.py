"""The pretend GPU refuses what CUDA would, allows what it would, and leaves nothing behind."""

import copy

import numpy as np
import pytest
import torch
from torch.autograd.function import BackwardCFunction

from ppk_torch.errors import ResourceError
from ppk_torch.solver import sums
from tests.designs import studies as designs
from tests.pretend_gpu import Breach, pretend_gpus

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


class Doubling(torch.autograd.Function):
    """Its backward forgets the device."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return gradient * torch.full(gradient.shape, 2.0)


def doubled(x):
    return Doubling.apply(x.requires_grad_()).sum()


# Each is right for a vector of three on the CPU, and wrong for one on a GPU.
MISTAKES = {
    "numpy": (lambda x: x.numpy(), "numpy read"),
    "numpy of a view": (lambda x: np.asarray(x.detach()[1:].data), "numpy read"),
    "an array mixed in": (lambda x: x * np.ones(3), "numpy read"),
    "a CPU tensor mixed in": (lambda x: x + torch.from_numpy(np.ones(3)), "add mixes"),
    "no device given": (lambda x: x @ torch.eye(3), "matmul mixes"),
    "a CPU scalar stacked": (lambda x: torch.stack([x.sum(), torch.zeros(())]), "stack mixes"),
    "a CPU scalar added to": (lambda x: torch.zeros(()).add_(x.sum()), "add_ mixes"),
    "a CPU output": (lambda x: torch.exp(x, out=torch.empty(3)), "exp mixes"),
    "an index into the CPU": (lambda x: torch.ones(3)[x.argsort()], "An index on cuda:0"),
    "CPU values scattered": (lambda x: x.__setitem__([0, 2], torch.ones(2)), "Assignment"),
    "integer product": (lambda x: x.long()[None] @ x.long(), "not implemented for torch.int64"),
    "a CPU generator": (
        lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
        "CPU generator",
    ),
    "a CPU generator in place": (lambda x: x.normal_(generator=torch.Generator()), "CPU generator"),
    "a module left behind": (lambda x: torch.nn.Linear(3, 1)(x), "linear mixes"),
    "backward": (lambda x: doubled(x).backward(), "mul mixes"),
    "backward by grad": (lambda x: torch.autograd.grad(doubled(x), x), "mul mixes"),
}


@pytest.mark.filterwarnings("ignore:__array_wrap__:DeprecationWarning")
@pytest.mark.parametrize(("mistake", "message"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_passes_on_the_cpu_and_is_caught_on_the_gpu(mistake, message):
    with pretend_gpus(), torch.random.fork_rng(devices=[]):
        mistake(torch.ones(3))
        with pytest.raises(Breach, match=message):
            mistake(torch.ones(3, device="cuda"))


def test_two_gpus_do_not_mix():
    with pretend_gpus():
        first, second = (torch.ones(3, device=device) for device in ("cuda", "cuda:1"))
        with pytest.raises(Breach, match=r"mixes cuda:0 with .* on cuda:1"):
            first + second.sum()
        with pytest.raises(Breach, match="An index on cuda:1"):
            first[second.argsort()]


ALLOWED = {
    "a CPU scalar": lambda x: torch.tensor(2.0) * x,
    "a CPU index": lambda x: x[torch.arange(2)],
    "a copy from the CPU": lambda x: x.copy_(torch.zeros(3)),
    "a move to match": lambda x: torch.zeros(3).to(x),
    "a new tensor": lambda x: x.new_tensor([1.0]) + torch.zeros_like(x),
    "a deep copy": copy.deepcopy,
    "a moved module": lambda x: torch.nn.BatchNorm1d(3).to(x.device).eval()(x[None]),
    "a gradient": lambda x: torch.autograd.grad(x.requires_grad_().cpu().sum(), x)[0],
}


@pytest.mark.parametrize("call", ALLOWED.values(), ids=ALLOWED)
def test_what_cuda_allows_gives_a_tensor_on_the_gpu(call):
    with pretend_gpus():
        assert call(torch.ones(3, device="cuda:1")).device == torch.device("cuda:1")


def test_a_transfer_copies():
    values = np.zeros(3)
    with pretend_gpus():
        on_gpu = torch.as_tensor(values, device="cuda")
        on_gpu += 1
        on_gpu.cpu().add_(1)
        assert on_gpu.tolist() == [1, 1, 1]
    assert values.tolist() == [0, 0, 0]


def with_a_ridge_on_the_cpu(cholesky):
    return lambda matrix: cholesky(matrix + 1e-12 * torch.eye(matrix.shape[-1]))


def through_numpy(_):
    return lambda columns: columns.new_tensor(columns.detach().numpy().T @ columns.detach().numpy())


def with_a_gradient_scaled_on_the_cpu(backward):
    return lambda context, first, *rest: backward(context, first * torch.ones(len(first)), *rest)


PLANTED = {
    "no device given": (sums, "cholesky", with_a_ridge_on_the_cpu, "add mixes"),
    "numpy": (sums, "gram_matrix", through_numpy, "numpy read"),
    "backward": (sums._RegionSums, "backward", with_a_gradient_scaled_on_the_cpu, "mul mixes"),
}


@pytest.mark.parametrize(("owner", "name", "spoil", "message"), PLANTED.values(), ids=PLANTED)
def test_a_mistake_in_the_solver_stops_only_a_fit_on_the_gpu(
    owner, name, spoil, message, monkeypatch
):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    study = designs.draw(set(), n_rows=120)
    assert np.isfinite(designs.fit(*study, max_iter=1).effect(designs.NEW)).all()
    with pretend_gpus(), pytest.raises(Breach, match=message):
        designs.fit(*study, max_iter=1, device="cuda")


def test_a_third_gpu_is_missing():
    with pretend_gpus(), pytest.raises(ResourceError, match="finds 2 CUDA devices"):
        designs.fit(*designs.draw(set()), device="cuda:2")


def test_nothing_is_left_behind_even_by_a_breach_in_a_backward():
    def state():
        return (
            torch.cuda.device_count,
            torch.cuda.get_device_properties,
            BackwardCFunction.apply,
            torch.overrides.has_torch_function((torch.ones(1),)),
            torch.is_grad_enabled(),
        )

    before = state()
    with pretend_gpus():
        x = torch.ones(3, device="cuda")
    with pytest.raises(Breach), pretend_gpus():
        doubled(x).backward()
    assert state() == before
    assert x.device.type == "cpu"
