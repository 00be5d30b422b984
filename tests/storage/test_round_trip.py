import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import constraints, kernels, priors
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.errors import ModelFileError
from ppk_torch.storage import container, module_kinds, modules, parameters
from ppk_torch.treatments.scores.curvature import CurvedScore
from tests.tables import clean_table

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")

X, y, t = clean_table(150)
X = X.assign(
    income=X.income.mask(X.index % 9 == 0),
    member=X.index % 2 == 0,
    joined=pd.Series(pd.date_range("2020-01-01", periods=150)).mask(X.index % 11 == 0),
    wave=1,
)
NEW = X.head(20).assign(age=X.age.head(20) + 0.5)

OWN_KERNEL = kernels.ScaleKernel(kernels.MaternKernel(1.5, active_dims=[0, 1], ard_num_dims=2))
CASES = {
    "default": {},
    "paper": {"preset": "paper", "optimizer": "grid"},
    "one region": {"n_regions": 1},
    "float32": {"dtype": torch.float32, "categorical": np.array(["member"])},
    "own kernel": {"effect_kernel": OWN_KERNEL + kernels.LinearKernel()},
    "own kernel by region": {"preset": "paper", "baseline_kernel": OWN_KERNEL * kernels.RQKernel()},
    "own classifier": {"propensity": LogisticRegression(C=0.1, class_weight={0: 1, 1: 2})},
    "known scores": {},
}


def fit(score=None, **options):
    model = PropensityPatchworkKriging(**{"n_regions": 3, **options})
    return model.fit(X, y, treatment=t, propensity_score=score)


def answers(model, rows):
    tables = [model.effect_table(rows), model.effect_table(), model.average_effect(by="city")]
    tables += [model.average_effect(rows), model.predict(rows, treatment=0)]
    return np.concatenate([np.asarray(table, dtype=float).ravel() for table in tables])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, models = tmp_path_factory.mktemp("models"), {}
    for name, options in CASES.items():
        models[name] = fit(0.2 + X.age / 130 if name == "known scores" else None, **options)
        models[name].save(folder / f"{name}.ppk")
    return folder, models


def test_a_new_process_gives_the_same_effects_intervals_and_averages(saved):
    folder, models = saved
    code = f"""
import pathlib, numpy, ppk_torch
from tests.storage.test_round_trip import NEW, answers
for path in pathlib.Path({str(folder)!r}).glob("*.ppk"):
    numpy.save(path.with_suffix(".npy"), answers(ppk_torch.load(path), NEW))
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
    for name, model in models.items():
        found = np.load(folder / f"{name}.npy")
        assert_allclose(found, answers(model, NEW), rtol=0, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_a_loaded_model_has_the_same_attributes_and_summary(saved, name):
    loaded, model = load(saved[0] / f"{name}.ppk"), saved[1][name]
    assert loaded.get_params() == model.get_params()
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.hyperparameters_, model.hyperparameters_)
    pd.testing.assert_frame_equal(loaded.pseudo_inputs_[1], model.pseudo_inputs_[1])
    pd.testing.assert_frame_equal(loaded.fit_.sample.table, model.fit_.sample.table)


@pytest.mark.parametrize("name", ["own kernel", "own classifier"])
def test_a_loaded_model_can_be_fitted_again_with_its_own_parts(saved, name):
    again = clone(load(saved[0] / f"{name}.ppk")).fit(X, y, treatment=t)
    assert_allclose(again.effect(NEW), saved[1][name].effect(NEW), atol=1e-8)


def test_a_curved_propensity_model_is_kept(tmp_path):
    model = PropensityPatchworkKriging(optimizer=None)
    model.fit(X, y, treatment=(X.age - 50).abs() + X.index % 17 > 23).save(tmp_path / "m.ppk")
    assert isinstance(model.fit_.input_map.regions.score, CurvedScore)
    assert_allclose(answers(load(tmp_path / "m.ppk"), NEW), answers(model, NEW), atol=1e-10)


def test_given_hyperparameters_are_kept(saved, tmp_path):
    table = saved[1]["paper"].hyperparameters_
    fit(preset="paper", optimizer=None, hyperparameters=table).save(tmp_path / "m.ppk")
    pd.testing.assert_frame_equal(load(tmp_path / "m.ppk").hyperparameters, table)


def test_every_field_of_the_fit_has_a_place_in_the_file(saved):
    manifest, _ = container.read(saved[0] / "default.ppk")
    fields = {field.name for field in dataclasses.fields(saved[1]["default"].fit_)}
    # The file keeps the older word for the propensities, and the pair is the contrast's field.
    # Only an export has a digest, which it keeps in the place of the rows.
    assert fields - set(manifest) == {"resources", "propensities", "digest"}
    assert saved[1]["default"].fit_.digest is None
    assert {"scores", "pair"} <= set(manifest)
    assert set(manifest["parameters"]) == parameters.OPTIONS


def test_loading_does_not_depend_on_the_default_device(saved):
    with torch.device("meta"):
        loaded = load(saved[0] / "default.ppk")
    assert_allclose(loaded.effect(NEW), saved[1]["default"].effect(NEW), atol=1e-10)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_file_moves_between_devices(saved, tmp_path):
    on_gpu = load(saved[0] / "default.ppk", device="cuda")
    assert on_gpu.model_.train_targets.is_cuda
    on_gpu.save(tmp_path / "m.ppk")
    assert_allclose(load(tmp_path / "m.ppk").effect(NEW), on_gpu.effect(NEW), atol=1e-8)


STOCK = [
    kernels.RBFKernel(
        lengthscale_constraint=constraints.Interval(0.1, 7.3),
        lengthscale_prior=priors.UniformPrior(0.1, 7.3),
    ),
    kernels.MaternKernel(0.5, ard_num_dims=3, lengthscale_prior=priors.LogNormalPrior(0.1, 2.0)),
    kernels.RQKernel(alpha_constraint=constraints.GreaterThan(0.3)),
    kernels.PiecewisePolynomialKernel(1, lengthscale_prior=priors.GammaPrior(2.0, 3.0)),
    kernels.PeriodicKernel(ard_num_dims=3, period_length_prior=priors.NormalPrior(1.0, 2.0)),
    kernels.CosineKernel(active_dims=[2]),
    kernels.LinearKernel(ard_num_dims=3, variance_prior=priors.HalfNormalPrior(2.0)),
    kernels.PolynomialKernel(3, offset_prior=priors.HalfCauchyPrior(2.0)),
    kernels.ConstantKernel(),
    kernels.SpectralMixtureKernel(2, ard_num_dims=3),
    OWN_KERNEL,
    kernels.RBFKernel() + kernels.LinearKernel(active_dims=[1]),
    kernels.RBFKernel() * kernels.LinearKernel(),
]


@pytest.mark.parametrize("kernel", STOCK, ids=lambda kernel: type(kernel).__name__)
def test_a_stock_kernel_comes_back_with_its_values_and_priors(kernel):
    def log_priors(kernel):
        return [
            prior.log_prob(get(owner)).sum() for _, owner, prior, get, _ in kernel.named_priors()
        ]

    generator, kernel = torch.Generator().manual_seed(0), clone(kernel, safe=False).double()
    for parameter in kernel.parameters():
        parameter.data.normal_(generator=generator)
    next(kernel.parameters()).requires_grad_(False)
    arrays = container.Arrays()
    again = modules.unpack_module(modules.pack_module(kernel, "k", arrays), arrays)
    x = torch.randn(6, 3, generator=generator, dtype=torch.float64)
    torch.testing.assert_close(again(x).to_dense(), kernel(x).to_dense(), rtol=0, atol=0)
    torch.testing.assert_close(log_priors(again), log_priors(kernel))
    assert [p.requires_grad for p in again.parameters()] == [
        p.requires_grad for p in kernel.parameters()
    ]


def test_every_stock_kernel_that_can_be_saved_is_tried_above():
    listed = {
        kind.cls for kind in module_kinds.MODULES.values() if "gpytorch" in kind.cls.__module__
    }
    assert listed == {type(kernel) for kernel in STOCK}


class Homemade(kernels.RBFKernel):
    pass


SQUARED = constraints.Positive(transform=torch.square, inv_transform=torch.sqrt)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"effect_kernel": kernels.ScaleKernel(Homemade())}, "Homemade"),
        (
            {"effect_kernel": kernels.RBFKernel(lengthscale_prior=priors.SmoothedBoxPrior(1, 9))},
            "SmoothedBoxPrior",
        ),
        ({"effect_kernel": kernels.RQKernel(alpha_constraint=SQUARED)}, "square"),
        ({"propensity": RandomForestClassifier(3, min_samples_leaf=30)}, "RandomForestClassifier"),
    ],
)
def test_what_cannot_be_saved_safely_is_refused_by_name(options, name, tmp_path):
    model = fit(preset="paper", optimizer=None, **options)
    with pytest.raises(ModelFileError, match=name):
        model.save(tmp_path / "m.ppk")
    assert not list(tmp_path.iterdir())
