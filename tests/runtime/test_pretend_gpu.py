"""Each kind of fit and of answer on a GPU, real or else pretend, against the CPU's."""

import base64
import json
import re
from collections import Counter
from copy import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkKriging,
    PatchworkLikelihood,
    TreatmentEffectKernel,
    TrendKernel,
    load,
)
from ppk_torch.cli import main as command
from ppk_torch.integrations.botorch import EffectModel
from ppk_torch.report import render_report
from ppk_torch.sensitivity import sensitivity
from tests.designs import studies as designs
from tests.kinds import studies as kinds
from tests.pretend_gpu import pretend_gpus, real_gpus
from tests.runtime.studies import design, treated_by_place, trial, troubled, wide, with_a_map

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::ppk_torch.errors.PPKWarning"
)

IS_REAL = torch.cuda.is_available()
gpus = real_gpus if IS_REAL else pretend_gpus
# The last GPU, so that among several a tensor sent to a plain "cuda" is in the wrong place.
GPU = f"cuda:{torch.cuda.device_count() - 1}" if IS_REAL else "cuda:1"
BRIEF = {"optimizer": "lbfgs", "max_iter": 2, "n_regions": 3}
NEW = designs.NEW


@pytest.fixture(autouse=True)
def _the_same_products_on_both(monkeypatch):
    """The CPU's own product rounds otherwise. tests/runtime/test_fast.py holds it to torch's."""
    monkeypatch.setattr("ppk_torch.runtime.fast._HAS_WIDE_UNITS", False)


def with_known_scores():
    data, options = design("plain", **BRIEF)
    return data | {"propensity_score": np.linspace(0.4, 0.6, len(data["y"]))}, options


STUDIES = {
    "two arms": lambda: design("plain", **BRIEF),
    "binary arms": lambda: design("everything", "binary", **BRIEF),
    "dose": lambda: design("clustered dose", **BRIEF),
    "counts": lambda: design("weighted schools", "nonnegative", **BRIEF),
    "troubled": lambda: troubled(**BRIEF),
    "known scores": with_known_scores,
    "own kernel": lambda: design("plain", effect_kernel=ScaleKernel(RQKernel()), **BRIEF),
    "tree": lambda: design("households", partition="tree", **BRIEF),
    "map": lambda: with_a_map(**BRIEF),
    "paper": lambda: design("plain", preset="paper", **BRIEF),
    "grid": lambda: design("plain", n_rows=120, preset="paper", **BRIEF | {"optimizer": "grid"}),
    "large": lambda: design("plain", "binary", 4200, **BRIEF | {"n_regions": "auto"}),
    "float32": lambda: design("plain", dtype="float32", **BRIEF),
    "small budget": lambda: design("plain", memory_budget="1MB", **BRIEF),
}


def on_the_gpu(work):
    """The result of ``work``, which must factorise on the GPU and never on the CPU."""
    with gpus() as calls:
        result = work()
    assert factorisations(calls).keys() == {GPU}
    return result


def factorisations(calls):
    return Counter(device for name, device in calls.elements() if "cholesky" in name)


@cache
def fits(study):
    """The fit on the CPU, and that on the GPU."""
    return (
        designs.fit(*STUDIES[study]()),
        on_the_gpu(lambda: designs.fit(*STUDIES[study](), device=GPU)),
    )


def assert_same(found, expected, atol=1e-8):
    if isinstance(expected, str):
        assert found == expected
    elif isinstance(expected, tuple):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, atol)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=0, atol=atol)
    else:
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def brought_back(tensors, device=GPU):
    assert {str(tensor.device) for tensor in tensors} == {device}
    return tuple(tensor.detach().cpu().numpy() for tensor in tensors)


@pytest.mark.parametrize("study", STUDIES)
def test_a_fit_on_the_gpu_is_the_cpus(study):
    def answers(model):
        return (
            model.hyperparameters_,
            model.effect_table(),
            model.effect_table(NEW),
            model.average_effect(),
        )

    expected, model = fits(study)
    # These two compute in float32, which a real GPU rounds in its own way.
    atol = 1e-3 if IS_REAL and study in ("large", "float32") else 1e-8
    with gpus():
        assert {str(parameter.device) for parameter in model.model_.parameters()} == {GPU}
        assert_same(answers(model), answers(expected), atol)


@pytest.mark.parametrize("with_covariates", [True, False])
def test_a_trial_with_two_outcomes_on_the_gpu_is_the_cpus(with_covariates):
    def answers(**options):
        model = designs.fit(*trial(with_covariates), **options)
        return model.average_effect(), model.arm_means(), model.effect_table(NEW), model.summary()

    assert_same(on_the_gpu(lambda: answers(device=GPU)), answers())


@pytest.mark.parametrize("kind", kinds.STUDIES)
def test_an_instrument_censored_times_and_a_panel_on_the_gpu_are_the_cpus(kind):
    def answers(**options):
        model = kinds.fit(kinds.STUDIES[kind](), **BRIEF, **options)
        curves = [model.survival_curve(kinds.NEW, [1.0])] if kind == "event" else []
        return model.average_effect(), model.effect_table(kinds.NEW), model.summary(), *curves

    assert_same(on_the_gpu(lambda: answers(device=GPU)), answers())


def test_a_wide_table_on_the_gpu_is_the_cpus():
    def answers(**options):
        data, own = wide(partition=["age"], **BRIEF)
        model = designs.fit(data, own, **options)
        return model.effect_table(data["X"].tail(5)), model.average_effect()

    assert_same(on_the_gpu(lambda: answers(device=GPU)), answers())


def test_the_study_of_a_map_finds_one():
    assert fits("map")[0].hyperparameters_.columns.str.contains("_map").any()


# Fresh rows of the studies that are asked every question.
HELD_OUT = {
    "two arms": designs.draw(set(), seed=2)[0],
    "binary arms": designs.draw(designs.DESIGNS["everything"], "binary", seed=2)[0],
    "dose": designs.draw(designs.DESIGNS["clustered dose"], seed=2)[0],
}


def rows(model, fresh):
    X, treatment = fresh["X"], fresh["treatment"]
    return (
        model.effect_interval(X),
        model.predict(X, treatment=treatment),
        model.predict_interval(X, treatment=treatment),
        model.benefit_probability(X),
        model.doubly_robust_scores(),
        model.region(X),
    )


def averages(model, _):
    return (
        model.average_effect(method="posterior"),
        model.average_effect(NEW),
        model.best_linear_projection(),
    )


def groups(model, _):
    return model.average_effect(by="town"), model.compare_groups("age", method="posterior")


def curves(model, _):
    return (
        model.effect_curve("age", n_points=4),
        model.effect_curve("age", NEW, n_points=4, hold_others=True),
        model.covariate_importance(NEW),
    )


def checks(model, _):
    return (
        model.overlap(),
        model.balance(by_region=True),
        model.heterogeneity_test(),
        model.calibration(),
        model.targeting_area(),
    )


def held_out_checks(model, fresh):
    return (
        model.calibration_curve(**fresh),
        model.targeting_curve(**fresh),
        model.score(fresh["X"], fresh["y"], fresh["treatment"]),
    )


def bounds(model, _):
    return model.confounding_bounds(), model.confounding_bounds(benchmark="wealth")


def policies(model, fresh):
    model = model if model.arms_ else model.contrast(0.5, 1.5)
    tree = model.policy_tree(budget=0.5)
    return model.policy_value(**fresh), model.policy_value(NEW), tree.leaves, tree.value


def summary(model, _):
    return model.summary()


ANSWERS = (rows, averages, groups, curves, checks, held_out_checks, bounds, policies, summary)


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("study", HELD_OUT)
def test_an_answer_on_the_gpu_is_the_cpus(study, answer):
    expected, model = fits(study)
    with gpus() as calls:
        found = answer(model, HELD_OUT[study])
    assert "cpu" not in factorisations(calls)
    assert_same(found, answer(expected, HELD_OUT[study]))


def report(model):
    """The page's text and drawings, without the names that hash a drawing's last bits."""
    page = re.sub(
        r'svg\+xml;base64,([^"]*)',
        lambda drawing: base64.b64decode(drawing[1]).decode(),
        render_report(model, by="town"),
    )
    return re.sub(r'(id="|href="#|url\(#)[^")]*', "", page)


def outcomes_and_stitches(model):
    return model.predict_interval(NEW, treatment=1), model.pseudo_inputs_[0]


PARTICULAR_ANSWERS = {
    "contrast of arms": (
        "binary arms",
        lambda model: model.contrast(*designs.LABELS[1:]).effect(NEW),
    ),
    "best arm": ("binary arms", lambda model: model.best_arm(NEW)),
    "contrast of doses": ("dose", lambda model: model.contrast(0.5, 1).average_effect(NEW)),
    "response": ("dose", lambda model: (model.dose_response(), model.dose_response([1], NEW))),
    "ratio": ("counts", lambda model: model.average_effect(NEW, scale="ratio")),
    "refit": ("paper", lambda model: sensitivity(model, n_regions=[2], n_boundary_points=[2])),
    "report": ("two arms", report),
    "map": ("map", outcomes_and_stitches),
}


@pytest.mark.parametrize(("study", "answer"), PARTICULAR_ANSWERS.values(), ids=PARTICULAR_ANSWERS)
def test_so_is_an_answer_that_needs_a_particular_study(study, answer):
    expected, model = fits(study)
    with gpus() as calls:
        found = answer(model)
    assert ("matmul", GPU) in calls
    assert "cpu" not in factorisations(calls)
    assert_same(found, answer(expected))


@pytest.mark.parametrize("study", ["two arms", "counts", "map", "paper"])
def test_joint_posteriors_and_their_samples_stay_on_the_gpu(study):
    def tensors(model):
        joint = model.effect_distribution(NEW)
        latent = model.posterior_(model.model_inputs(NEW, treatment=1))
        assert joint.rsample().device == joint.mean.device
        # Each kind of device has its own random numbers, so both are handed the same.
        sample = joint.rsample(base_samples=normals.to(joint.mean))
        return joint.mean, joint.covariance_matrix, sample, latent.variance

    expected, model = fits(study)
    normals = torch.tensor(np.random.default_rng(0).normal(size=len(NEW)))
    with gpus():
        found = brought_back(tensors(model))
    assert_same(found, brought_back(tensors(expected), "cpu"))


def test_a_regression_on_the_gpu_is_the_cpus_and_so_is_its_file(tmp_path):
    data = with_a_map()[0]

    def fit(device):
        model = PatchworkKriging(n_regions=4, n_inducing_points=8, max_iter=2, device=device)
        return model.fit(data["X"], data["y"])

    def saved_and_asked():
        model = fit(GPU)
        model.save(tmp_path / "model.ppk")
        return model.predict(NEW, return_std=True)

    expected = fit("cpu").predict(NEW, return_std=True)
    assert_same(on_the_gpu(saved_and_asked), expected)
    assert_same(load(tmp_path / "model.ppk").predict(NEW, return_std=True), expected)


PARTITIONS = {
    "chain": lambda x, t: Partition.fit(x, t, n_regions=3, n_boundary_points=3),
    "tree": lambda x, t: Partition.tree(x, n_regions=4),
}


def gpytorch_model(cut, device):
    data = designs.draw(set(), n_rows=120)[0]
    x, t, y = (
        torch.tensor(np.asarray(values), device=device)
        for values in (data["X"][["age", "wealth"]], data["treatment"], data["y"])
    )
    partition = cut(x, t)
    effect = TrendKernel(ScaleKernel(MaternKernel()), x[:8], basis=torch.nn.Identity())
    kernel = PatchworkKernel(TreatmentEffectKernel(effect, ScaleKernel(RBFKernel())), partition)
    return PatchworkGP(partition.inputs(x, t), y, PatchworkLikelihood(partition), kernel)


def trained_and_asked(model):
    inputs, targets = model.train_inputs[0], model.train_targets
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(2):
        optimizer.zero_grad()
        (-likelihood(model(inputs), targets)).backward()
        optimizer.step()
    covariance = model.likelihood(model(inputs)).lazy_covariance_matrix.evaluate_kernel()
    solved = covariance.solve(targets)
    effect = model.eval().effect(inputs[:5])
    fantasy = model.get_fantasy_model(inputs[:3], targets[:3] + 1)
    return solved, effect.mean, effect.covariance_matrix, fantasy(inputs[:5]).variance


@pytest.mark.parametrize("cut", PARTITIONS.values(), ids=PARTITIONS)
def test_the_gpytorch_parts_train_on_the_gpu_whether_made_there_or_moved(cut):
    expected = brought_back(trained_and_asked(gpytorch_model(cut, "cpu")), "cpu")
    made = on_the_gpu(lambda: brought_back(trained_and_asked(gpytorch_model(cut, GPU))))
    model = gpytorch_model(cut, "cpu")
    moved = on_the_gpu(lambda: brought_back(trained_and_asked(model.to(GPU))))
    assert_same(made, expected)
    assert_same(moved, expected)


@pytest.mark.parametrize("device", ["cpu", GPU])
def test_botorch_gets_values_and_gradients_on_the_device_of_its_points(device):
    data, options = design("plain")
    data["X"] = data["X"][["age", "wealth"]].to_numpy()

    def asked(fitted_on, asked_on):
        model = EffectModel(designs.fit(data, options, device=fitted_on))
        points = torch.tensor(data["X"][:4, None], device=asked_on, requires_grad=True)
        values = UpperConfidenceBound(model, beta=1.0)(points)
        return brought_back([values, *torch.autograd.grad(values.sum(), points)], asked_on)

    assert_same(on_the_gpu(lambda: asked(GPU, device)), asked("cpu", "cpu"))


@pytest.mark.parametrize("study", ["binary arms", "dose", "map", "paper"])
def test_a_model_passes_between_devices_by_its_file_and_by_to(study, tmp_path):
    def assert_is_on(device, model):
        with gpus() as calls:
            assert_same(model.effect_table(NEW), expected)
        assert {device for name, device in calls if name == "matmul"} == {device}

    expected, path = fits(study)[0].effect_table(NEW), tmp_path / "model.ppk"
    with gpus():
        fits(study)[1].save(path)
        model = load(path, device=GPU)
    assert_is_on("cpu", load(path))
    assert_is_on(GPU, model)
    for device in ("cuda:0", "cpu", GPU):
        with gpus():
            model.to(device)
        assert_is_on(device, model)


@pytest.mark.parametrize("study", ["two arms", "binary arms"])
def test_a_model_in_use_on_the_gpu_is_the_cpus(study, tmp_path):
    def answers(model, device):
        fresh, gaps = HELD_OUT[study], NEW.assign(age=np.nan)
        model.export(tmp_path / "small.ppk")
        small, updated = load(tmp_path / "small.ppk", device), copy(model).partial_fit(**fresh)
        asked = small.effect_table(NEW), small.average_effect(gaps), small.drift(NEW)
        return *asked, small.calibration(**fresh), updated.effect_table(NEW)

    expected, model = fits(study)
    assert_same(on_the_gpu(lambda: answers(model, GPU)), answers(expected, None))


def test_the_command_gives_the_same_with_device_cuda(tmp_path, monkeypatch, capsys):
    def run(device):
        line = (
            "fit study.csv --outcome y --treatment t --regions 3 --inducing-points 8 --max-iter 2 "
            f"--effects {device}.csv --json --device {device}"
        )
        assert command(line.split()) == 0
        average = json.loads(capsys.readouterr().out)["average_effect"]["all"]
        return pd.DataFrame([average]), pd.read_csv(f"{device}.csv")

    monkeypatch.chdir(tmp_path)
    data = design("plain")[0]
    data["X"].assign(y=data["y"], t=data["treatment"]).to_csv("study.csv", index=False)
    with gpus() as calls:
        found = run("cuda")
    assert factorisations(calls).keys() == {"cuda:0"}
    assert_same(found, run("cpu"))


def test_a_propensitys_map_stays_on_the_cpu_beside_a_fit_on_the_gpu():
    data, options = treated_by_place(**BRIEF)
    expected = designs.fit(data, options)
    with gpus():
        found = designs.fit(data, options, device=GPU)
        assert found.fit_.input_map.local.score.model.train_targets.device.type == "cpu"
        assert_same(found.average_effect(), expected.average_effect())
        assert_same(found.propensity_score(NEW), expected.propensity_score(NEW))
