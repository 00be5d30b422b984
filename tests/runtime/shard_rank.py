"""One of three processes of sharded fits: `python -m tests.runtime.shard_rank RANK FOLDER`."""

import contextlib
import io
import os
import pickle
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch.distributed as dist

from ppk_torch import load
from ppk_torch.cli import main as command
from ppk_torch.data.ordering import shuffled_places
from ppk_torch.errors import PPKError
from ppk_torch.fitted.subsample import subsample
from ppk_torch.regions.cuts import equal_count_cuts
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.routes import look_up, places, places_by_code
from ppk_torch.runtime.shards import Shards
from ppk_torch.storage import container
from tests.designs import studies as designs
from tests.runtime import studies

KEYS = np.random.default_rng(0).normal(size=(5000, 2))
TIED = KEYS[:, 0].round(1)
METHODS = ("linear", "lower", "higher", "nearest")
FIT = (
    "fit data --outcome y --treatment t --id id --by town --missing=-99 --regions 4 "
    "--inducing-points 8 --max-iter 2"
)


def operations(shards, rows):
    keys, tied = KEYS[rows], TIED[rows]
    by_row = {
        "places": places(shards, tied),
        "codes": places_by_code(shards, (np.abs(tied) * 3).astype(int)),
        "shuffle": shuffled_places(keys, shards=shards),
        "totals": Grouping.of(shards, tied).within(keys),
        "numbers": Grouping.of(shards, tied).numbers(),
        "look up": look_up(shards, keys, np.arange(5000)[::-1][rows]),
    }
    return by_row, {
        "quantiles": [
            shards.quantile(v, q, m)
            for v in (keys[:, 1], tied)
            for q in (0, 0.37, 1)
            for m in METHODS
        ],
        "cuts": equal_count_cuts(tied, 40, shards),
        "tree": Tree.grow(keys, 11, shards=shards).cuts,
    }


def refit(own, **changes):
    options = {key: changes.pop(key) for key in ("n_regions",) if key in changes}
    return designs.fit(own | changes, studies.FIXED, distributed="shards", **options)


def failing_save(rank, model, _):
    write = container.write
    with patch.object(container, "write", lambda *args: write(*args) if rank < 2 else 1 / 0):
        model.save("gaussian.ppk")


MISTAKES = {
    "gap": lambda rank, _, own: refit(own, y=own["y"] + (np.inf if rank == 2 else 0)),
    "columns": lambda rank, _, own: refit(own, X=own["X"].iloc[:, : 1 + rank]),
    "options": lambda rank, _, own: refit(own, n_regions=3 + rank),
    "weights": lambda rank, _, own: refit(own, sample_weight=own["y"] ** 2 if rank else None),
    "leak": lambda rank, _, own: refit(own, X=own["X"].assign(spend=own["y"])),
    "order": lambda rank, model, _: model.average_effect() if rank else model.overlap(),
    "query": lambda rank, model, own: model.effect(own["X"].iloc[:, : 2 if rank == 1 else 3]),
    "joint": lambda rank, model, own: model.effect_distribution(own["X"]),
    "save": failing_save,
}


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        return command(line.split()), out.getvalue()


def on_three(rank):
    found = {"operations": operations(Shards(Group(rank, 3)), studies.rows_of(5000, rank, 3))}
    for name in studies.STUDIES:
        model, own = studies.fit(name, rank, 3)
        found[name] = studies.answers(model, own)
        model.save(f"{name}.ppk")
        if name == "large":
            gp = model.fit_.model
            found["held"] = len(gp.train_targets), len(gp.covar_module.pseudo_inputs)

    model, own = studies.fit("gaussian", rank, 3)
    for name, mistake in MISTAKES.items():
        try:
            mistake(rank, model, own)
        except (PPKError, ZeroDivisionError) as error:
            found[name] = f"{type(error).__name__}: {error}"
    found["reloaded"] = load("gaussian.ppk", distributed="shards").effect_table()
    with patch("ppk_torch.fitted.subsample.SUBSAMPLE_ROWS", 200):
        model = refit(own)
        found["sampled"] = (
            len(subsample(*model.contrasts_).sample.y),
            model.average_effect(),
            model.summary(),
        )
    found["checks"] = studies.checks(*studies.fit("households", rank, 3))
    found["trial"] = studies.trial_answers(rank, 3)
    found["kinds"] = studies.kind_answers(rank, 3)
    found["ppk fit"] = run(f"{FIT} --effects out --model cli.ppk --report r.html --policy --json")
    return found


def on_two(rank):
    found = {
        name: load(f"{name}.ppk", distributed="shards").effect_table() for name in studies.RELOADED
    }
    return found | {
        "ppk predict": run("predict cli.ppk data --id id --missing=-99 --effects new.csv")
    }


def main(rank, folder):
    os.chdir(folder)
    warnings.simplefilter("ignore")
    found = {}
    for size, work in ((3, on_three), (2, on_two)):
        if rank < size:
            os.environ |= {"RANK": str(rank), "WORLD_SIZE": str(size)}
            store = (folder / f"store{size}").as_uri()
            dist.init_process_group("gloo", store, rank=rank, world_size=size)
            found[size] = work(rank)
            dist.destroy_process_group()
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
