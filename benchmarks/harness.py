"""Run methods on cases, one cached record for each draw."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import peers
from benchmarks.cache import Cache, Record, source_key
from benchmarks.cases import Case, DataDir, Draw
from benchmarks.scores import ALPHA, Estimate, score

OURS = "ppk_torch.estimator"


@dataclass(frozen=True)
class Method:
    """An estimator, the label of its rows, and the module whose version keys its results."""

    name: str
    label: str
    estimate: Callable[..., Estimate]
    module: str
    source: str | None = None  # for a user's own method, the key of its source

    def folder(self, engine_key: str) -> str:
        if self.source:  # it may be built of this package's parts
            return f"{self.name.replace(':', '.')}-{self.source}-{engine_key}"
        package = self.module.partition(".")[0]
        return f"{self.name}-{engine_key if package == 'ppk_torch' else version(package)}"


def default_model(draw: Draw, **options: object) -> Estimate:
    from ppk_torch import PropensityPatchworkKriging

    model = PropensityPatchworkKriging(verbose=False, **options)
    model.fit(draw.X, draw.y, treatment=draw.t)
    return Estimate(model.effect(draw.X_test), *model.effect_interval(draw.X_test, alpha=ALPHA))


def _variational(name: str, draw: Draw) -> Estimate:
    return getattr(import_module("benchmarks.variational"), name)(draw)


METHODS = {
    method.name: method
    for method in [
        Method("default", "ppk-torch", default_model, OURS),
        *(
            Method(f"k{K}", f"ppk-torch, K = {K}", partial(default_model, n_regions=K), OURS)
            for K in (2, 20)
        ),
        Method("chain", "ppk-torch, chain", partial(default_model, partition="propensity"), OURS),
        Method("paper", "the paper's preset", partial(default_model, preset="paper"), OURS),
        Method("bcf", "BCF", peers.bcf, "stochtree"),
        Method("forest", "causal forest", peers.causal_forest, "econml.dml"),
        Method("r-learner", "R-learner", peers.r_learner, "econml.dml"),
        Method("boosted", "boosted R-learner", peers.boosted_r_learner, "lightgbm"),
        Method("svgp", "SVGP", partial(_variational, "svgp"), "gpytorch"),
        Method("nngp", "NNGP", partial(_variational, "nngp"), "gpytorch"),
    ]
}


def own_method(text: str) -> Method:
    """The function that ``module:function`` names, from a `Draw` to an `Estimate`.

    Its results follow the source of its package, or of the modules that it imports from beside it.
    """
    name, _, function = text.partition(":")
    try:
        module = import_module(name)
        estimate = getattr(module, function)
    except (ImportError, AttributeError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f"{text!r} names no function ({error}). Write module:function, for a module in the "
            "working folder or on PYTHONPATH."
        ) from error
    top = Path(str(sys.modules[name.partition(".")[0]].__file__ or module.__file__))
    if "." in name or top.stem == "__init__":
        paths = set(top.parent.rglob("*.py"))
    else:
        files = (getattr(each, "__file__", None) for each in list(sys.modules.values()))
        paths = {Path(file) for file in files if file and Path(file).parent == top.parent}
    key = source_key(sorted(path for path in paths if path.suffix == ".py"))
    return Method(text, text, lambda draw: Estimate(*estimate(draw)), name, key)


def measure(method: Method, case: Case, seed: int, data_dir: DataDir) -> Record:
    """Scores of one fit, and its CPU seconds on one thread, imports left out."""
    draw = case.draw(seed, data_dir)
    import_module(method.module)
    with threadpool_limits(1):
        start = time.process_time()
        estimate = method.estimate(draw)
        seconds = time.process_time() - start
    return {**score(estimate, draw.effect_test), "seconds": seconds}


def run(
    jobs: Iterable[tuple[Method, Case, int]], cache: Cache, engine_key: str, data_dir: DataDir
) -> pd.DataFrame:
    """A row of scores for each (method, case, seed)."""
    rows = []
    for method, case, seed in tqdm(list(jobs), unit="fit", disable=None):
        name = f"{method.folder(engine_key)}/{case.name}/{seed}"
        if record := cache.get(name, partial(measure, method, case, seed, data_dir)):
            rows.append({"case": case.name, "method": method.name, "seed": seed, **record})
    return pd.DataFrame(rows)
