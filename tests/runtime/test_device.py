"""What can be shown about a GPU without one, and the tests that run where there is one."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from sklearn.exceptions import ConvergenceWarning
from torch.overrides import TorchFunctionMode

from ppk_torch import PatchworkKriging, load
from ppk_torch.datasets import Simulation, make_setup
from tests.designs import studies as designs
from tests.estimators import fit, largest_gap

DATA = make_setup("D", 300)
SETTINGS = {
    "default": {"n_regions": 3},
    "tree": {"n_regions": 5, "partition": [0, "propensity"]},
    "paper": {"preset": "paper", "n_regions": 3},
    "grid": {"preset": "paper", "n_regions": 6, "optimizer": "grid"},
}
each_setting = pytest.mark.parametrize("options", SETTINGS.values(), ids=SETTINGS)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@pytest.fixture
def _stock_constructors_on_the_cpu(monkeypatch):
    """GPyTorch makes its parameters on the default device. They are moved straight afterwards."""

    def on_the_cpu(construct):
        def wrapped(*args, **kwargs):
            with torch.device("cpu"):
                construct(*args, **kwargs)

        return wrapped

    for kind in (Interval, Kernel, ScaleKernel, HomoskedasticNoise):
        monkeypatch.setattr(kind, "__init__", on_the_cpu(kind.__init__))


def answers(options):
    model = fit(DATA, **options)
    joint = model.effect_distribution(DATA.X[:30])
    assert joint.rsample().device.type == "cpu"
    return [
        model.effect_table().to_numpy(),
        model.predict(DATA.X, treatment=1),
        joint.covariance_matrix.numpy(),
        *(model.average_effect(method=name)["std_error"] for name in ("aipw", "posterior")),
    ]


@each_setting
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.usefixtures("_stock_constructors_on_the_cpu")
def test_no_tensor_takes_the_default_device_or_dtype(options, dtype):
    """A tensor on "meta" holds no values, and one in bfloat16 would round them."""
    expected = answers({**options, "dtype": dtype})
    with torch.device("meta"), default_dtype(torch.bfloat16):
        found = answers({**options, "dtype": dtype})
    for one, other in zip(found, expected, strict=True):
        assert abs(one - other).max() < 1e-9


@pytest.mark.usefixtures("_stock_constructors_on_the_cpu")
def test_nor_does_any_of_a_map_or_a_regression():
    rng = np.random.default_rng(0)
    x, t = rng.random((500, 2)), rng.integers(0, 2, 500)
    y = np.sin(25 * x[:, 0]) * np.cos(20 * x[:, 1]) + rng.normal(size=500) / 5

    def both():
        model = fit(Simulation(x, y, t, y, y), partition=[0, 1])
        assert model.fit_.has_map
        return np.r_[model.effect(x), PatchworkKriging(n_regions=3).fit(x, y).predict(x)]

    expected = both()
    with torch.device("meta"), default_dtype(torch.bfloat16):
        assert abs(both() - expected).max() < 1e-9


@pytest.mark.parametrize("design", ["everything", "clustered dose"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.usefixtures("_stock_constructors_on_the_cpu")
def test_nor_does_any_of_the_other_designs(design, dtype):
    def found():
        model = designs.fit(
            *designs.draw(designs.DESIGNS[design], "binary"), dtype=dtype, max_iter=3
        )
        return np.r_[np.ravel(model.effect_interval(designs.NEW)), model.average_effect()["upper"]]

    with pytest.warns(ConvergenceWarning):
        expected = found()
    with torch.device("meta"), default_dtype(torch.bfloat16), pytest.warns(ConvergenceWarning):
        assert abs(found() - expected).max() < 1e-9


class Transfers(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    NAMES = ("item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__int__", "__float__")

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in self.NAMES
        return function(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_more_regions_bring_no_more_transfers():
    counts = []
    for n_regions in (10, 60):
        with Transfers() as transfers:
            fit(DATA, preset="paper", n_regions=n_regions, n_boundary_points=2, max_iter=1).effect(
                DATA.X
            )
        counts.append(transfers.count)
    assert counts[1] - counts[0] < 25


@each_setting
def test_float32_is_within_a_tenth_of_a_standard_error(options):
    single = fit(DATA, dtype="float32", **options)
    assert single.model_.train_targets.dtype == torch.float32
    assert largest_gap(fit(DATA, **options), single, DATA.X) < 0.1


@needs_cuda
@each_setting
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_fit_on_the_gpu_agrees_with_the_cpu(options, dtype):
    model = fit(DATA, device="cuda", dtype=dtype, **options)
    assert model.effect_distribution(DATA.X).mean.is_cuda
    assert largest_gap(fit(DATA, **options), model, DATA.X) < 0.1


@needs_cuda
def test_a_model_moves_to_the_gpu_and_its_file_opens_on_the_cpu(tmp_path):
    model = fit(DATA, n_regions=3).to("cuda")
    assert all(parameter.is_cuda for parameter in model.model_.parameters())
    model.save(tmp_path / "model.ppk")
    assert largest_gap(model, load(tmp_path / "model.ppk"), DATA.X) < 1e-6
