"""A fit to a model file, and back."""

import os
from typing import Any, NamedTuple

import torch

from ppk_torch import __version__
from ppk_torch.errors import ModelFileError, ResourceError
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.regression import RegressionFit
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import Shards
from ppk_torch.storage import container, parts
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.fits import pack_fit, pack_regression, unpack_fit, unpack_regression
from ppk_torch.storage.migration import migrate_manifest
from ppk_torch.storage.model import pack_model, unpack_model
from ppk_torch.storage.parameters import OPTIONS, REGRESSOR_OPTIONS, pack, unpack
from ppk_torch.storage.rules import pack_rule, unpack_rule
from ppk_torch.treatments.protocol import Pair


class Saved(NamedTuple):
    """A fit, its estimator's parameters, and the pair of treatments that it was set to compare."""

    fit: Fit | RegressionFit
    parameters: dict[str, Any]
    pair: Pair | None = None
    policy: PolicyTree | None = None


def write_model(saved: Saved, path: str | os.PathLike[str]) -> None:
    """A failure leaves ``path`` as it was. Every rank of a sharded fit must make the call."""
    fit, parameters, pair, policy = saved
    arrays = Arrays(takes_rows=isinstance(fit, RegressionFit) or not fit.digest)
    shards = fit.resources.shards
    with shards.together("save"):
        manifest: Node = {
            "written_by": f"ppk-torch {__version__}",
            "parameters": {k: pack(v, f"parameters.{k}", arrays) for k, v in parameters.items()},
            "model": pack_model(fit.model, arrays),
            "memory_budget": fit.resources.memory_budget,
        }
        if isinstance(fit, RegressionFit):
            manifest["regression"] = pack_regression(fit, arrays)
        else:
            manifest |= {**pack_fit(fit, arrays), "pair": pair}
            if policy is not None:
                manifest["rule"] = pack_rule(policy, fit.sample, arrays)
        if shards.alone:
            container.write(path, manifest, arrays)
            parts.remove_earlier(path)
        else:
            parts.write(path, manifest, arrays, shards)


def read_model(
    path: str | os.PathLike[str], device: str | torch.device | None, group: Group
) -> Saved:
    """Read onto the CPU or ``device``. A model saved in parts is divided among the ``group``."""
    target = group.own_device(resolve_device(device))
    manifest, arrays = container.read(path)
    if "part" in manifest:
        raise ModelFileError(
            f"{str(path)!r} is one part of a model. Open the file that its folder is named after."
        )
    try:
        with torch.device("cpu"), torch.inference_mode(False):
            sharing = group if "parts" in manifest else Group()
            saved = _unpack(path, migrate_manifest(manifest), arrays, sharing)
    except (ModelFileError, ResourceError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ModelFileError(
            f"The model file {str(path)!r} does not describe a valid model ({error!r}). Fit and "
            "save the model again."
        ) from error
    return saved if target.type == "cpu" else saved._replace(fit=saved.fit.to(target))


def _unpack(path: str | os.PathLike[str], manifest: Node, arrays: Arrays, group: Group) -> Saved:
    parameters = {key: unpack(value, arrays) for key, value in manifest["parameters"].items()}
    if unknown := set(parameters) - (REGRESSOR_OPTIONS if "regression" in manifest else OPTIONS):
        raise KeyError(*sorted(unknown))
    budget = int(manifest["memory_budget"])
    if "parts" in manifest:
        budget = parse_budget(parameters["memory_budget"], group.size)
        parts.read(path, manifest, arrays, Shards.among(group))
    resources = Resources(budget, group, not group.rank and parameters["verbose"], group.size > 1)
    model = unpack_model(manifest["model"], arrays, manifest["version"])
    if "regression" in manifest:
        regression = unpack_regression(manifest["regression"], arrays, model, resources)
        return Saved(regression, parameters)
    fit, pair = unpack_fit(manifest, arrays, model, parameters, resources), manifest.get("pair")
    policy = unpack_rule(manifest["rule"], fit.sample, arrays) if "rule" in manifest else None
    return Saved(fit, parameters, pair and (float(pair[0]), float(pair[1])), policy)
