"""Every public question, put to one study.

All studies with a treatment get the same questions, so a refusal is an answer like any other.
"""

import pickle
from contextlib import chdir
from copy import copy as shallow_copy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot as plt
from sklearn.base import clone

from benchmarks import answer_files
from benchmarks.answer_sheet import Sheet
from benchmarks.answer_studies import Rows, Study, dose, several_arms
from ppk_torch import PatchworkKriging, PropensityPatchworkKriging, load, report
from ppk_torch.sensitivity import sensitivity

TARGETS = ("all", "treated", "control", "overlap")
METHODS = ("aipw", "posterior")


def answers_of(study: Study) -> dict[str, Any]:
    """Fit the study, and return each answer under the call that gave it."""
    train, new = study.draw()
    kind = PatchworkKriging if study.treatment is None else PropensityPatchworkKriging
    sheet = Sheet(clone(kind(**study.options)))
    # Relative paths keep the folder's name out of the messages.
    with TemporaryDirectory() as folder, chdir(folder), torch.random.fork_rng():
        torch.manual_seed(0)
        sheet.ask("region", new.X)
        if sheet.ask("fit", train.X, train.y, **train.design) is None:
            return sheet.answers
        (_regression if study.treatment is None else _estimator)(sheet, study, train, new)
        if study.command is not None:
            answer_files.command_line(sheet, study, train, new)
    return sheet.answers


def _regression(sheet: Sheet, study: Study, train: Rows, new: Rows) -> None:
    sheet.read("kernel_", "noise_variance_", "partition_", "regions_", "model_", "n_iter_")
    sheet.read("n_features_in_", "feature_names_in_")
    sheet.ask("predict", train.X)
    sheet.ask("predict", new.X[["age"]])
    sheet.ask("score", new.X, new.y)
    for version in (sheet, *_copies(sheet)):
        version.ask("predict", new.X, return_std=True)
        version.ask("region", new.X)
    if "plots" in study.extras:
        _plot(sheet, "plot_map")


def _estimator(sheet: Sheet, study: Study, train: Rows, new: Rows) -> None:
    sheet.read("family_", "arms_", "regions_", "partition_", "cuts_", "pseudo_inputs_")
    sheet.read("hyperparameters_", "model_", "feature_names_in_", "n_features_in_")
    for questions in (_rows, _tensors, _averages, _variation, _checks, _decisions):
        questions(sheet, new)
    _treatments(sheet, study, new)
    _kinds(sheet, new)
    _training_rows(sheet, train)
    _mistakes(sheet, new)
    for copy in _copies(sheet):
        _main_answers(copy, new)
    _in_use(sheet, new)

    before, after = study.levels
    view = sheet.about(sheet.ask("contrast", before, after), "contrast")
    backwards = sheet.about(sheet.ask("contrast", T0=after, T1=before), "backwards")
    _main_answers(backwards, new)
    if study.treatment in (several_arms, dose):
        view.read("arms_", "regions_")
        for questions in (_rows, _tensors, _averages, _variation, _checks, _decisions):
            questions(view, new)
        for copy in _copies(view):
            _main_answers(copy, new)

    if "plots" in study.extras:
        _plots(sheet, train)
    if "report" in study.extras:
        _report(sheet, by=train.name(3) if study.n_rows < 500 else None)
    if "sensitivity" in study.extras:
        _refits(view if study.treatment is several_arms else sheet, "report" in study.extras)


def _copies(sheet: Sheet) -> list[Sheet]:
    """The model after a round trip through a pickle, and through its file if it can be saved."""
    path = f"{sheet.prefix}model.ppk"
    sheet.ask("save", path)
    unpickled = sheet.note("pickle", lambda: pickle.loads(pickle.dumps(sheet.subject)).to("cpu"))
    copies = [sheet.about(unpickled, "unpickled")]
    if Path(path).exists():
        sheet.note("file", answer_files.model_file, path)
        copies.append(sheet.about(sheet.note("load", load, path), "loaded"))
    return copies


def _in_use(sheet: Sheet, new: Rows) -> None:
    sheet.ask("drift", new.X)
    sheet.read("policy_")
    other = sheet.subject.effect(new.X)[::-1]
    for check in ("calibration", "targeting_area", "score", "policy_value"):
        sheet.ask(check, new.X, new.y, **new.design, effects=other)
    sheet.ask("policy_value", new.X, new.y, **new.design, rule=new.design["treatment"])
    sheet.ask("export", "small.ppk")
    if Path("small.ppk").exists():
        _main_answers(sheet.about(load("small.ppk"), "exported"), new)
    updated = sheet.about(shallow_copy(sheet.subject), "updated")
    updated.ask("partial_fit", new.X, new.y, **new.design)
    _main_answers(updated, new)


def _main_answers(sheet: Sheet, new: Rows) -> None:
    sheet.ask("effect_table", new.X)
    sheet.ask("predict", new.X, treatment=new.design["treatment"])
    sheet.ask("average_effect")
    sheet.ask("benefit_probability", new.X)


def _rows(sheet: Sheet, new: Rows) -> None:
    treatment = new.design["treatment"]
    sheet.ask("summary")
    for method in ("effect", "const_marginal_effect", "propensity_score", "region", "best_arm"):
        sheet.ask(method, new.X)
    sheet.ask("effect", new.X[:1])
    sheet.ask("effect_interval", new.X)
    sheet.ask("const_marginal_effect_interval", new.X)
    sheet.ask("effect_interval", new.X, alpha=0.2)
    sheet.ask("effect_table")
    sheet.ask("effect_table", new.X, alpha=0.1)
    sheet.ask("predict", new.X, treatment=treatment)
    sheet.ask("predict_interval", new.X, treatment=treatment, alpha=0.1)
    sheet.ask("score", new.X, new.y, treatment, new.design.get("sample_weight"))


def _tensors(sheet: Sheet, new: Rows) -> None:
    X, treatment = new.X[:6], new.design["treatment"][:6]
    sheet.ask("effect_distribution", X)
    untreated = sheet.ask("model_inputs", X)
    treated = sheet.ask("model_inputs", X, treatment)
    for model in ("model_", "posterior_"):
        sheet.ask(f"{model}.effect", untreated)
        sheet.ask(model, treated)
    if isinstance(X, np.ndarray):
        sheet.note("gradient", _gradient, sheet.subject, X)


def _gradient(model: PropensityPatchworkKriging, X: np.ndarray) -> torch.Tensor:
    points = torch.tensor(X).view(2, 3, -1).requires_grad_()
    effect = model.effect_distribution(points)
    return torch.autograd.grad(effect.mean.sum() + effect.variance.sum(), points)[0]


def _averages(sheet: Sheet, new: Rows) -> None:
    number, group = new.name(0), new.name(3)
    weights = np.linspace(1, 2, len(new.y))
    for target in TARGETS:
        sheet.ask("average_effect", target=target)
        sheet.ask("average_effect", new.X, target=target)
    sheet.ask("average_effect", target="treated", method="posterior")
    sheet.ask("average_effect", target="overlap", scale="ratio", by=group)
    sheet.ask("average_effect", alpha=0.2, clip=0.2)
    sheet.ask("average_effect", by=[group, number])
    sheet.ask("average_effect", new.X, by=number, weights=weights)
    sheet.ask("average_effect", new.X, scale="ratio")
    for method in METHODS:
        sheet.ask("average_effect", by=group, method=method)
        sheet.ask("average_effect", scale="ratio", method=method)
    sheet.ask("compare_groups", group)
    sheet.ask("compare_groups", number, target="treated", alpha=0.1)
    sheet.ask("compare_groups", group, new.X, reference="Porto", weights=weights)
    sheet.ask("doubly_robust_scores")
    sheet.ask("doubly_robust_scores", clip=0.2)
    sheet.ask("dose_response")
    sheet.ask("dose_response", [0.5, 1, 6], new.X, alpha=0.1)


def _variation(sheet: Sheet, new: Rows) -> None:
    number, group = new.name(0), new.name(3)
    sheet.ask("heterogeneity_test")
    sheet.ask("covariate_importance", new.X)
    sheet.ask("best_linear_projection")
    sheet.ask("best_linear_projection", [number, group], target="overlap", alpha=0.1)
    sheet.ask("best_linear_projection", [number], new.X)
    sheet.ask("effect_curve", number)
    sheet.ask("effect_curve", number, method="aipw", n_points=7, alpha=0.1)
    sheet.ask("effect_curve", number, new.X, hold_others=True, n_points=4)
    sheet.ask("effect_curve", group, new.X)


def _checks(sheet: Sheet, new: Rows) -> None:
    sheet.ask("overlap")
    sheet.ask("balance")
    sheet.ask("balance", by_region=True)
    sheet.ask("balance", target="overlap")
    sheet.ask("arm_means")
    sheet.ask("targeting_curve", cost=0.2)
    options = {
        "calibration": {"alpha": 0.1},
        "calibration_curve": {"n_groups": 3, "clip": 0.1},
        "targeting_curve": {"shares": [0.2, 0.5, 1.0], "alpha": 0.1},
        "targeting_area": {"clip": 0.1},
        "policy_value": {"cost": 0.1, "min_probability": 0.8},
    }
    for check, chosen in options.items():
        sheet.ask(check)
        sheet.ask(check, new.X, new.y, **new.design, **chosen)


def _decisions(sheet: Sheet, new: Rows) -> None:
    sheet.ask("best_arm")
    sheet.ask("benefit_probability")
    sheet.ask("benefit_probability", new.X, cost=np.linspace(0, 1, len(new.y)))
    sheet.ask("policy_value", new.X, cost=0.2)
    sheet.ask("confounding_bounds")
    sheet.ask("confounding_bounds", 0.1, 0.05, target="treated", alpha=0.1, clip=0.05)
    sheet.ask("confounding_bounds", benchmark=[new.name(0), new.name(3)])
    trees = {
        "tree": sheet.ask("policy_tree", cost=0.2),
        "budgeted tree": sheet.ask("policy_tree", 1, budget=0.3, alpha=0.1),
        "held-out tree": sheet.ask("policy_tree", 3, 0.4, X=new.X, y=new.y, **new.design),
    }
    for name, tree in trees.items():
        if tree is not None:
            rule = sheet.about(tree, name)
            rule.read("leaves", "value", "best_single_arm")
            rule.ask("predict", new.X)


def _treatments(sheet: Sheet, study: Study, new: Rows) -> None:
    """Questions that name a treatment."""
    before, after = study.levels
    for method in ("effect", "effect_interval", "effect_table", "average_effect"):
        sheet.ask(method, new.X, T0=before, T1=after)
    sheet.ask("effect", new.X, T1=after)
    sheet.ask("effect", new.X, T0=after)
    sheet.ask("effect", new.X, T0=before, T1=new.design["treatment"])
    sheet.ask("effect", new.X, T0=before, T1=before)
    sheet.ask("effect", new.X, T0=before, T1="visit")
    sheet.ask("effect", new.X, T0=before, T1=40)
    sheet.ask("contrast")
    sheet.ask("predict", new.X, treatment=after)
    sheet.ask("predict", new.X, treatment="visit")
    sheet.ask("policy_tree", 1, cost={after: 0.5})


def _kinds(sheet: Sheet, new: Rows) -> None:
    """Questions that need an instrument, events or a panel."""
    group = new.name(3)
    for method in ("first_stage", "survival_curve", "event_study"):
        sheet.ask(method)
        sheet.ask(method, by=group, alpha=0.1)
    sheet.ask("survival_curve", new.X, [0.5, 1.5])
    sheet.ask("average_effect", scale="survival")
    sheet.ask("event_study", by_cohort=True)
    sheet.ask("contrast", elapsed=1)


def _training_rows(sheet: Sheet, train: Rows) -> None:
    """Questions with a value for each training row, or that read them all."""
    positions = np.arange(len(train.y))
    sheet.ask("covariate_importance")
    sheet.ask("average_effect", weights=1 + positions % 3)
    sheet.ask("average_effect", by=np.where(positions < 8, "few", "many"))
    sheet.ask("policy_value", cost=positions % 2 / 2)
    sheet.ask("best_linear_projection", [train.name(0)], method="posterior")


def _mistakes(sheet: Sheet, new: Rows) -> None:
    is_array = isinstance(new.X, np.ndarray)
    sheet.ask("effect", new.X[:, :2] if is_array else new.X[["age", "city"]])
    sheet.ask("effect", new.X * 30 if is_array else new.X.assign(age=30.0, city="Oslo"))
    sheet.ask("effect_interval", new.X, alpha=2)
    sheet.ask("predict", new.X)
    sheet.ask("average_effect", target="everyone")
    sheet.ask("average_effect", by="height")
    sheet.ask("average_effect", new.X, method="aipw")
    sheet.ask("calibration", new.X, new.y)
    sheet.ask("calibration", new.X, new.y, treatment=new.design["treatment"], propensity_score=0.5)
    sheet.ask("confounding_bounds", benchmark="height")
    sheet.ask("policy_tree", budget=2)


def _plots(sheet: Sheet, train: Rows) -> None:
    for name in ("effects", "stitching", "importance", "overlap", "balance", "calibration"):
        _plot(sheet, f"plot_{name}")
    for name in ("targeting", "dose_response", "map", "first_stage", "survival", "event_study"):
        _plot(sheet, f"plot_{name}")
    _plot(sheet, "plot_groups", train.name(3))
    _plot(sheet, "plot_effect_curve", train.name(0))


def _plot(sheet: Sheet, name: str, *args: Any) -> None:
    earlier = set(plt.get_fignums())
    sheet.about(report, "report").ask(name, sheet.subject, *args)
    for number in set(plt.get_fignums()) - earlier:
        plt.close(number)


def _report(sheet: Sheet, **options: Any) -> None:
    def write() -> str:
        report.write_report(sheet.subject, "report.html", **options)
        return answer_files.page("report.html")

    sheet.note(f"write_report({', '.join(options)})", write)


def _refits(sheet: Sheet, reported: bool) -> None:
    table = sheet.note("sensitivity", sensitivity, sheet.subject, [2], [0, 3])
    _plot(sheet.about(table, "sensitivity"), "plot_sensitivity", "jump")
    if reported:
        policy = sheet.ask("policy_tree", budget=0.4)
        details = {"notes": ["A <note>."], "left_out": 60, "benchmark": "income", "by": "age"}
        _report(sheet, sensitivity=table, policy=policy, **details)
