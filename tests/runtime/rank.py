"""One of two processes of a distributed fit: `python -m tests.runtime.rank RANK FOLDER`."""

import json
import os
import sys
from pathlib import Path

import torch.distributed as dist

from ppk_torch.datasets import make_setup
from ppk_torch.errors import InputError
from ppk_torch.solver.factors import FactorStore
from tests.estimators import fit

DATA = make_setup("D", 400)
SETTINGS = {
    "fixed": {"n_regions": 5, "optimizer": None},
    "tuned": {"n_regions": 5},
    "paper": {"n_regions": 5, "preset": "paper"},
    "grid": {"n_regions": 9, "preset": "paper", "optimizer": "grid"},
    "one region": {"n_regions": 1, "preset": "paper"},
}


def main(rank, folder):
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    factorise, factorised, found = FactorStore.factorise, [], {}
    FactorStore.factorise = lambda *args: factorised.extend(args[1]) or factorise(*args)
    for name, options in SETTINGS.items():
        factorised.clear()
        model = fit(DATA, distributed=True, **options)
        found[name] = {"table": model.effect_table().to_dict("list"), "regions": factorised.copy()}
    try:
        fit(make_setup("D", 400, random_state=rank), distributed=True)
    except InputError as error:
        found["different data"] = str(error)
    (folder / f"{rank}.json").write_text(json.dumps(found))

    if rank == 1:
        FactorStore.factorise = lambda *args: os._exit(9)
    fit(DATA, distributed=True, **SETTINGS["fixed"]).save(folder / "model.ppk")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
