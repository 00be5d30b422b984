"""Who calls whom while models are fitted and questioned. Imports alone cannot show that."""

import inspect
import sys
import warnings
from functools import cache, cached_property
from types import SimpleNamespace

import pytest

from ppk_torch import PatchworkKriging, PropensityPatchworkKriging, load
from ppk_torch.cli import main as command
from ppk_torch.fitting.default import steps
from ppk_torch.policy.tree import rule_lines
from ppk_torch.report import render_report
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.sensitivity import sensitivity
from ppk_torch.text.layout import filled
from ppk_torch.treatments.protocol import Nuisance
from tests.designs import studies
from tests.runtime.studies import design, with_a_map
from tests.source import LEVEL, may_use

# These run whatever function they are handed: a chunk of work, a kernel, a loss or a score.
HIGHER_ORDER = ("runtime", "regions", "solver", "gp", "optimisers")
SHARED = ("gather", "joined", "sum", "quantile", "around")
BRIEF = {"optimizer": "lbfgs", "max_iter": 1, "n_regions": 2}
EXCHANGES = {
    function.__code__
    for function in (*(getattr(Shards, name) for name in SHARED), Route.forth, Route.back)
}


def part_of(frame):
    return part_named(frame.f_globals.get("__name__", ""))


@cache
def part_named(module):
    package, _, rest = module.partition(".")
    return part if package == "ppk_torch" and (part := rest.split(".")[0]) in LEVEL else None


def property_codes():
    modules = [module for name, module in sys.modules.items() if name.startswith("ppk_torch.")]
    classes = [own for module in modules for own in vars(module).values() if isinstance(own, type)]
    members = [member for cls in classes for member in vars(cls).values()]
    functions = [own.fget for own in members if isinstance(own, property)]
    functions += [own.func for own in members if isinstance(own, cached_property)]
    return {getattr(inspect.unwrap(function), "__code__", None) for function in functions}


def watch(work):
    """The pairs of parts that call one another, and the properties that lead to an exchange."""
    properties, seen = property_codes(), SimpleNamespace(calls={}, hiding=set(), n_exchanges=0)

    def on_call(frame, *_):
        if (callee := part_of(frame)) is None:
            return
        # A remembered function is called by whoever called its wrapper.
        caller = frame.f_back
        while caller.f_globals.get("__name__") == "ppk_torch.runtime.memo":
            caller = caller.f_back
        if part := part_of(caller):
            seen.calls[part, callee] = caller.f_code.co_qualname, frame.f_code.co_qualname
        if frame.f_code in EXCHANGES:
            seen.n_exchanges += 1
            while frame := frame.f_back:
                if frame.f_code in properties:
                    seen.hiding.add(frame.f_code.co_qualname)

    sys.settrace(on_call)  # returning None, it hears of calls alone
    try:
        work()
    finally:
        sys.settrace(None)
    return seen


def upward(seen):
    return {
        names
        for (caller, callee), names in seen.calls.items()
        if caller not in HIGHER_ORDER and not may_use(caller, callee)
    }


@cache
def watched(folder):
    def work():
        for name, family in (("everything", "binary"), ("clustered dose", "gaussian")):
            data, options = design(name, family, **BRIEF)
            model = PropensityPatchworkKriging(**options).fit(**data)
            model.save(folder / "model.ppk")
            view = load(folder / "model.ppk").contrast(T1=1 if model.arms_ is None else "=letter")
            render_report(view, policy=view.policy_tree())
            sensitivity(view, 2, 0)
            model.effect_table(studies.NEW)
            model.summary()
        for data, options in (design("plain", preset="paper"), with_a_map(**BRIEF)):
            model = PropensityPatchworkKriging(**options).fit(**data)
            model.confounding_bounds(benchmark=0)
            model.policy_value()
        PatchworkKriging(max_iter=1).fit(data["X"], data["y"]).predict(data["X"])
        table = studies.draw(set())[0]
        table["X"].assign(y=table["y"], t=table["treatment"]).to_csv(folder / "rows.csv")
        flags = ["--outcome=y", "--treatment=t", "--max-iter=1", "--json"]
        assert command(["fit", str(folder / "rows.csv"), *flags]) == 0

    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "TUNING_ROWS", 200)  # so that the passes over all rows run too
        return watch(work)


def test_no_call_runs_upwards(tmp_path_factory):
    seen = watched(tmp_path_factory.getbasetemp())
    assert {("diagnostics", "fitting"), ("report", "estimator")} <= set(seen.calls)
    assert upward(seen) == set()


def test_no_exchange_hides_in_a_property(tmp_path_factory):
    seen = watched(tmp_path_factory.getbasetemp())
    assert seen.n_exchanges > 0
    assert seen.hiding == set()


def test_a_call_upwards_is_found():
    leaves = studies.NEW.iloc[:1].assign(arm="one", share=1.0)
    seen = watch(lambda: rule_lines(SimpleNamespace(leaves=leaves), filled))
    assert [callee for _, callee in upward(seen)] == ["filled"]


def test_an_exchange_in_a_property_is_found(monkeypatch):
    def n_rows(self):
        return ALONE.count(self.target)

    monkeypatch.setattr(Nuisance, "n_rows", property(n_rows), raising=False)
    assert watch(lambda: Nuisance(slice(None), [0.5]).n_rows).hiding == {n_rows.__qualname__}
