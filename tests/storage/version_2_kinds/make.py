"""Made the files beside it, from simulated data, with release 0.1.0.

They stand for models that users saved in format version 2, so do not run this again. The answers
are those of each model as it was fitted, before it was ever saved.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from safetensors.torch import save_file
from scipy.special import expit

from ppk_torch import PatchworkKriging, PropensityPatchworkKriging
from tests.runtime.launching import run_ranks
from tests.storage.version_2_kinds import questions
from tests.storage.version_2_kinds.questions import COVARIATES, HERE, QUESTIONS

SMALL = {"n_regions": 3, "n_inducing_points": 8}


def simulate(n_rows=questions.N_TRAINING + 24):
    rng = np.random.default_rng(0)
    lon, lat, age = rng.random(n_rows), rng.random(n_rows), rng.normal(size=n_rows)
    t = rng.binomial(1, expit(age / 2))
    y = np.sin(9 * lon) * np.cos(7 * lat) + t * (age + lon - 0.3) + rng.normal(size=n_rows) / 4
    city = rng.choice(["Lyon", "Köln"], n_rows)
    table = pd.DataFrame({"lon": lon, "lat": lat, "age": age, "city": city, "t": t, "y": y})
    table.round(3).to_csv(HERE / "rows.csv", index=False)


def fit(table, **options):
    model = PropensityPatchworkKriging(**options)
    return model.fit(table[COVARIATES], table["y"], treatment=table["t"])


def keep(name, answers):
    (HERE / name).mkdir(exist_ok=True)
    questions.long_form(answers).to_csv(HERE / name / "answers.csv", float_format="%.12g")


def make_models():
    train, new = questions.rows()
    given = pd.DataFrame({"noise_variance": [0.05, 0.1, 0.2]})
    regressor = PatchworkKriging("matern32", noise=0.2, **SMALL)
    models = {
        "regressor": regressor.fit(train[COVARIATES], train["y"]),
        "map": fit(train, partition=["lon", "lat"], n_regions=4, n_inducing_points=8),
        "paper": fit(train, preset="paper", optimizer="grid", n_regions=3, n_boundary_points=2),
        "lower_is_better": fit(train, lower_is_better=True, **SMALL),
        "hyperparameters": fit(train, hyperparameters=given, optimizer=None, **SMALL),
    }
    for name, model in models.items():
        keep(name, QUESTIONS[name](model, new))
        model.save(HERE / name / "model.ppk")


def make_state_dicts():
    for name in ("gpytorch_chain", "gpytorch_tree"):
        model, partition = questions.untrained(name)
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(20):
            optimizer.zero_grad()
            (-questions.log_likelihood(model)).backward()
            optimizer.step()
        keep(name, questions.gpytorch_answers(model, partition))
        state = {key: value.contiguous().clone() for key, value in model.state_dict().items()}
        save_file(state, HERE / name / "state_dict.safetensors")


def make_part(rank, folder):
    """The shards are unequal. Rank 0 asks about every new row, and rank 1 about none."""
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    train, new = questions.rows()
    model = fit(train[100:] if rank else train[:100], distributed="shards", **SMALL)
    answers = QUESTIONS["in_parts"](model, new[:0] if rank else new)
    if rank == 0:
        keep("in_parts", answers)
    own = model.effect_table()[["effect", "std_error"]]
    dist.barrier()
    own.to_csv(HERE / "in_parts" / f"rank_{rank}.csv", float_format="%.12g")
    model.save(HERE / "in_parts" / "model.ppk")
    dist.destroy_process_group()


if __name__ == "__main__" and sys.argv[1:]:
    make_part(int(sys.argv[1]), Path(sys.argv[2]))
elif __name__ == "__main__":
    simulate()
    make_models()
    make_state_dicts()
    with TemporaryDirectory() as scratch:
        (Path(scratch) / "ranks").mkdir()
        statuses, errors = run_ranks(__spec__.name, 2, Path(scratch) / "ranks")
    assert statuses == [0, 0], errors
