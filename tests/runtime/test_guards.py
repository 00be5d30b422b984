"""torch's settings, a lack of memory and tensors as arguments, on a pretend GPU or a real one."""

from collections import Counter

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import IndexKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.overrides import TorchFunctionMode

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkKriging,
    PatchworkLeaveOneOut,
    PatchworkLikelihood,
    PropensityPatchworkKriging,
)
from ppk_torch.errors import ResourceError
from ppk_torch.integrations.botorch import EffectModel, SingleTaskPatchworkGP
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.threads import in_chunks, passes_within
from ppk_torch.solver.sums import Whitened
from tests.dense import assert_close
from tests.pretend_gpu import pretend_gpus, real_gpus
from tests.problems import draw, make_problem, trend_kernel

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::ppk_torch.errors.PPKWarning"
)
gpus, GPU = (real_gpus, "cuda:0") if torch.cuda.is_available() else (pretend_gpus, "cuda:1")
X, T, Y = draw(160)
Y = Y + 3 * (X[:, 2] > 0.3)  # a step, for which the fit searches with running sums
BRIEF = {"max_iter": 2, "n_regions": 2}


class Watch(TorchFunctionMode):
    """Counts the calls that TF32 would round, and those that deterministic CUDA would refuse."""

    def __init__(self):
        super().__init__()
        self.rounded, self.refused = Counter(), Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__.strip("_")
        is_product = name in ("matmul", "addmm", "baddbmm", "bmm", "mm", "einsum")
        if is_product and torch.get_float32_matmul_precision() != "highest":
            self.rounded[name] += args[-1].dtype == torch.float32
        if name in ("cumsum", "median", "bincount") and args[0].is_cuda:
            self.refused[name] += args[0].is_floating_point() or len(args) > 1 + (name == "cumsum")
        return function(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_no_product_is_left_to_tf32_and_the_setting_is_put_back(tf32):
    problem = make_problem(kernel=trend_kernel)
    model, queries = problem.model.float(), problem.queries.float()
    with Watch() as watch:
        fitted = PropensityPatchworkKriging(dtype="float32", **BRIEF).fit(X, Y, treatment=T)
        fitted.average_effect()
        fitted.effect_distribution(X[:5]).log_prob(Y[:5].float())
        model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
        effect = model.eval().effect(queries)
        effect.rsample(), effect.covariance_matrix, effect.rsample(base_samples=queries[:, 0] + 0)
        assert not +watch.rounded
        queries @ queries.T
    assert watch.rounded.total() == 1
    assert torch.get_float32_matmul_precision() == "high"


@pytest.fixture
def deterministic(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def test_deterministic_mode_and_tensors_on_the_gpu_give_the_cpus_answers(deterministic):
    def answers(device):
        x, t, y = (part.to(device) for part in (X, T, Y))
        model = PropensityPatchworkKriging(effect_modifiers=[0, 1], device=device, **BRIEF)
        model.fit(x, y, treatment=t, sample_weight=1 + t, cluster=torch.arange(160).to(device) // 2)
        found = model.average_effect(x, weights=1 + t, by=t, T0=t.min(), T1=t.max())
        return np.r_[found["estimate"], model.benefit_probability(x[:3], cost=y[:3])]

    expected = answers("cpu")
    with gpus(), Watch() as watch:
        assert_close(answers(GPU), expected, 1e-3)
    assert not +watch.refused


def test_running_out_of_memory_is_named_with_a_remedy(monkeypatch):
    def exhausted(*_):
        raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(Whitened, "of", exhausted)
    with pytest.raises(ResourceError, match="Lower memory_budget"):
        PatchworkKriging().fit(X, Y)


def test_a_pass_over_the_rows_keeps_to_the_budget():
    def longest(budget):
        with passes_within(budget):
            return max(in_chunks(10**6, torch.device("cuda"), lambda rows: rows.stop - rows.start))

    assert longest(10**8) * 1000 * 8 < 10**8 / 2
    assert longest(10**9) >= 8 * longest(10**8)


@pytest.mark.parametrize(
    ("local_rank", "n_visible", "current", "expected"),
    [("1", 4, 0, 1), ("3", 1, 0, 0), ("1", 4, 2, 2), (None, 4, 0, 3)],
)
def test_a_rank_takes_its_own_gpu(local_rank, n_visible, current, expected, monkeypatch):
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    if local_rank:
        monkeypatch.setenv("LOCAL_RANK", local_rank)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_visible)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
    assert Group(7, 8).own_device(torch.device("cuda")).index == expected


def test_the_papers_grid_is_decomposed_in_batches():
    model = PropensityPatchworkKriging.from_paper(2, 2, device=GPU)
    with gpus() as calls:
        model.fit(X[:40], Y[:40], treatment=T[:40])
    assert calls["linalg_eigh", GPU] == 2


def look_ahead(model, x):
    """Values that need no random numbers, which each kind of device draws in its own way."""
    seen = model.condition_on_observations(x[:2], x[:2, :1])
    for acquisition in (qKnowledgeGradient(seen, 2), qLogNoisyExpectedImprovement(model, x[:9])):
        assert acquisition(x[20:26].view(2, 3, 3)).isfinite().all()
    assert seen.posterior(x[:9]).rsample().device == x.device
    return seen.posterior(
        x[:6].view(2, 3, 3), observation_noise=True
    ).distribution.covariance_matrix


def surface(x, t, y):
    model = SingleTaskPatchworkGP(x.sigmoid(), y[:, None], n_regions=3)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 2}})
    return look_ahead(model, x.sigmoid())


def effects(x, t, y):
    estimator = PropensityPatchworkKriging(preset="paper", device=x.device, **BRIEF)
    return look_ahead(EffectModel(estimator.fit(x, y, treatment=t)), x)


def two_tasks(x, t, y):
    torch.manual_seed(0)
    boxes = Partition.tree(X, 3, 2).to(x.device)
    base = RBFKernel(active_dims=[0, 1, 2]) * IndexKernel(2, active_dims=[3])
    inputs = boxes.inputs(x, t)
    model = PatchworkGP(inputs, y, PatchworkLikelihood(boxes), PatchworkKernel(base, boxes))
    loss = PatchworkLeaveOneOut(model.likelihood, model)(model(inputs), y)
    return loss + model.eval().effect(boxes.inputs(x[:9]))[2:].covariance_matrix


def regressions(x, t, y):
    kernel, options = ScaleKernel(RBFKernel()), {"device": x.device, **BRIEF}
    plain = PatchworkKriging(kernel, kernel_units="data", noise_by_region=True, **options)
    models = plain.fit(x, y, 1 + t), PatchworkKriging("rbf", family="binary", **options).fit(x, t)
    assert all(model.sample_y(x[:3]).shape == (3, 1) for model in models)
    return torch.as_tensor(sum(model.predict(x[:3], return_cov=True)[1] for model in models))


@pytest.mark.parametrize("work", [surface, effects, two_tasks, regressions])
def test_the_gpu_gives_the_cpus_answers(work):
    expected = work(X, T, Y)
    with gpus() as calls:
        found = work(*(part.to(GPU) for part in (X, T, Y))).cpu()
    assert calls["linalg_cholesky_ex", GPU]
    assert_close(found, expected, 1e-5)
