"""What each kept model is asked, both when it was made and by the tests.

No question refits, since a later release may fit in another way and must still answer these.
"""

from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkLikelihood,
    TreatmentEffectKernel,
    TrendKernel,
)

HERE = Path(__file__).parent
COVARIATES = ["lon", "lat", "age", "city"]
N_TRAINING = 160


def rows():
    """The training rows, and new ones."""
    table = pd.read_csv(HERE / "rows.csv")
    return table[:N_TRAINING], table[N_TRAINING:]


def long_form(answers):
    """Named answers as one table, with a line for each cell."""
    lines = []
    for name, answer in answers.items():
        for column, cells in pd.DataFrame(answer).items():
            for row, cell in cells.items():
                value = (cell, "") if pd.api.types.is_number(cell) else (np.nan, str(cell))
                lines.append((f"{name} | {row} | {column}", *value))
    table = pd.DataFrame(lines, columns=["cell", "number", "text"])
    return table.astype({"number": float}).set_index("cell")


def recorded(name):
    missing = {"keep_default_na": False, "na_values": {"number": [""]}}
    return pd.read_csv(HERE / name / "answers.csv", index_col="cell", **missing)


def _options(model, *names):
    return {name: [repr(model.get_params()[name])] for name in names}


def _of_any_estimator(model, new):
    return {
        "effects": model.effect_table(new),
        "outcomes": model.predict(new, treatment=new["t"]),
        "average": model.average_effect(),
        "treated by city": model.average_effect(target="treated", by="city"),
        "posterior average": model.average_effect(new),
        "bounds": model.confounding_bounds(),
        "cuts": model.partition_,
    }


def _in_parts(model, new):
    return _of_any_estimator(model, new) | {"overlap": model.overlap()}


def _regressor(model, new):
    mean, deviation = model.predict(new, return_std=True)
    return {
        "predictions": {"mean": mean, "deviation": deviation, "region": model.region(new)},
        "fit": {"noise": [model.noise_variance_], "steps": [model.n_iter_]},
        "cuts": model.partition_,
        "options": _options(model, "kernel", "n_regions", "noise"),
    }


def _map(model, new):
    return _of_any_estimator(model, new) | {
        "points": pd.concat(model.pseudo_inputs_, ignore_index=True)[["lon", "lat"]],
        "region sizes": np.bincount(model.regions_),
        "options": _options(model, "partition"),
    }


def _paper(model, new):
    return _of_any_estimator(model, new) | {
        "hyperparameters": model.hyperparameters_,
        "points": pd.concat(model.pseudo_inputs_, ignore_index=True)[["lon", "lat", "age"]],
        "options": _options(model, "preset", "optimizer", "grid"),
    }


def _lower_is_better(model, new):
    held_out = {"X": new, "y": new["y"], "treatment": new["t"]}
    return _of_any_estimator(model, new) | {
        "benefit": model.benefit_probability(new, cost=0.1),
        "best arm": model.best_arm(new),
        "policy": model.policy_value(**held_out),
        "targeting": model.targeting_area(**held_out),
        "options": _options(model, "lower_is_better"),
    }


def _hyperparameters(model, new):
    return _of_any_estimator(model, new) | {
        "given": model.get_params()["hyperparameters"],
        "noise": model.hyperparameters_["noise_variance"],
        "options": _options(model, "optimizer"),
    }


QUESTIONS = {
    "in_parts": _in_parts,
    "regressor": _regressor,
    "map": _map,
    "paper": _paper,
    "lower_is_better": _lower_is_better,
    "hyperparameters": _hyperparameters,
}


def _tensors(table):
    x = torch.tensor(table[COVARIATES[:3]].to_numpy())
    return x, torch.tensor(table["t"].to_numpy(float)), torch.tensor(table["y"].to_numpy())


def untrained(name):
    """A model of the public GPyTorch parts, as a user builds it before `load_state_dict`."""
    x, t, y = _tensors(rows()[0])
    if name == "gpytorch_chain":
        partition = Partition.fit(x, t, n_regions=3, n_boundary_points=3)
        effect = TrendKernel(ScaleKernel(MaternKernel(ard_num_dims=3)), x[:6], torch.nn.Identity())
        baseline = ScaleKernel(RBFKernel(lengthscale_prior=GammaPrior(3.0, 2.0)))
        kernel = PatchworkKernel(TreatmentEffectKernel(effect, baseline), partition)
        likelihood = PatchworkLikelihood(partition)
    else:
        partition = Partition.tree(x, n_regions=4, n_boundary_points=2)
        base = TreatmentEffectKernel(ScaleKernel(MaternKernel()), RBFKernel())
        kernel = PatchworkKernel(base, partition, shared=True)
        likelihood = PatchworkLikelihood(partition, heteroscedastic=True)
    mean = gpytorch.means.ConstantMean()
    return PatchworkGP(partition.inputs(x, t), y, likelihood, kernel, mean), partition


def log_likelihood(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model.train()(*model.train_inputs), model.train_targets)


@torch.no_grad()
def gpytorch_answers(model, partition):
    x, t, _ = _tensors(rows()[1])
    likelihood = log_likelihood(model).item()
    effect, outcome = model.eval().effect(partition.inputs(x)), model(partition.inputs(x, t))
    return {
        "effects": {"mean": effect.mean.numpy(), "deviation": effect.stddev.numpy()},
        "outcomes": {"mean": outcome.mean.numpy(), "deviation": outcome.stddev.numpy()},
        "variance of the average": [effect.covariance_matrix.mean().item()],
        "log likelihood": [likelihood],
    }
