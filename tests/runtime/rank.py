"""One of two processes of a distributed fit: `python -m tests.runtime.rank RANK FOLDER`."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch.distributed as dist
from gpytorch.kernels import MaternKernel

from ppk_torch.datasets import make_setup
from ppk_torch.errors import PPKError
from ppk_torch.report import render_report
from ppk_torch.solver.factors import FactorStore
from tests.designs import studies as designs
from tests.estimators import fit

DATA = make_setup("D", 400)
SETTINGS = {
    "fixed": {"n_regions": 5, "optimizer": None},
    "tuned": {"n_regions": 5},
    "paper": {"n_regions": 5, "preset": "paper"},
    "grid": {"n_regions": 9, "preset": "paper", "optimizer": "grid"},
    "one region": {"n_regions": 1, "preset": "paper"},
}


def arms(**options):
    model = designs.fit(*designs.draw({"arms", "whole"}, "binary"), optimizer=None, **options)
    return model.effect_table(T1="=letter")["effect"]


def shared(data=DATA, **options):
    return fit(data, distributed=True, **SETTINGS["fixed"] | options)


def with_a_bug(rank, _):
    factorise = FactorStore.factorise

    def buggy(store, regions):
        1 / (1 - rank)
        return factorise(store, regions)

    with patch.object(FactorStore, "factorise", buggy):
        shared()


def with_a_refused_sum(rank, _):
    with patch.object(dist, "all_reduce", side_effect=RuntimeError("unsupported dtype")):
        shared()


MISTAKES = {
    "data": lambda rank, _: shared(make_setup("D", 400, random_state=rank)),
    "scores": lambda rank, _: shared(propensity_score=0.5 + rank / 100),
    "options": lambda rank, _: shared(n_regions=4 + rank, max_iter=9 + rank),
    "kernel": lambda rank, _: shared(effect_kernel=MaternKernel(1.5 + rank)),
    "input": lambda rank, _: shared(family="binary" if rank else "auto"),
    "order": lambda rank, model: shared() if rank else model.effect_table(),
    "table": lambda rank, _: shared(replace(DATA, y=DATA.y + (np.nan if rank else 0))),
    "bug": with_a_bug,
    "refused": with_a_refused_sum,
}


def main(rank, folder):
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    factorise, factorised, found = FactorStore.factorise, [], {}
    FactorStore.factorise = lambda *args: factorised.extend(args[1]) or factorise(*args)
    for name, options in SETTINGS.items():
        factorised.clear()
        model = fit(DATA, distributed=True, **options)
        found[name] = {"table": model.effect_table().to_dict("list"), "regions": factorised.copy()}
    FactorStore.factorise = factorise
    model = fit(DATA, distributed=True, **SETTINGS["fixed"])
    if rank == 0:
        found["report"] = render_report(model)
    found["after a report"] = model.effect_table()["effect"].tolist()
    found["arms"] = arms(distributed=True).tolist()
    for name, mistake in MISTAKES.items():
        try:
            mistake(rank, model)
        except PPKError as error:
            found[name] = f"{type(error).__name__}: {error}"
        except ZeroDivisionError:
            found[name] = "its own error"
    (folder / f"{rank}.json").write_text(json.dumps(found))

    if rank == 1:
        FactorStore.factorise = lambda *args: os._exit(9)
    fit(DATA, distributed=True, **SETTINGS["fixed"]).save(folder / "model.ppk")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
