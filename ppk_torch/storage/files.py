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
from ppk_torch.storage import container, outcomes, parts
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.fits import pack_fit, pack_regression, unpack_fit, unpack_regression
from ppk_torch.storage.migration import migrate_manifest
from ppk_torch.storage.model import pack_model, unpack_model
from ppk_torch.storage.parameters import OPTIONS, REGRESSOR_OPTIONS, pack, unpack
from ppk_torch.storage.rules import pack_rule, unpack_rule
from ppk_torch.treatments.protocol import Pair

SEVERAL_IN_PARTS = (
    "A model that is saved in parts holds one outcome, and this sharded one has several. Save each "
    "with model.outcome(name).save(path), or export them all."
)


class Saved(NamedTuple):
    """A fit, its estimator's parameters, and the pair of treatments that it was set to compare."""

    fit: Fit | RegressionFit
    parameters: dict[str, Any]
    pair: Pair | None = None
    policy: PolicyTree | None = None
    others: tuple[Fit, ...] = ()  # the fits of any further outcomes


def write_model(saved: Saved, path: str | os.PathLike[str]) -> None:
    """A failure leaves ``path`` as it was. Every rank of a sharded fit must make the call."""
    fit, parameters, pair, policy, others = saved
    arrays = Arrays(takes_rows=isinstance(fit, RegressionFit) or not fit.digest)
    shards = fit.resources.shards
    if others and not shards.alone:
        raise ModelFileError(SEVERAL_IN_PARTS)
    with shards.together("save"):
        manifest: Node = {
            "written_by": f"ppk-torch {__version__}",
            "parameters": {k: pack(v, f"parameters.{k}", arrays) for k, v in parameters.items()},
            "memory_budget": fit.resources.memory_budget,
        }
        if isinstance(fit, RegressionFit):
            manifest["model"] = pack_model(fit.model, arrays)
            manifest["regression"] = pack_regression(fit, arrays)
        elif others:
            manifest |= {"outcomes": _pack_outcomes((fit, *others), arrays), "pair": pair}
        else:
            manifest |= {"model": pack_model(fit.model, arrays), **pack_fit(fit, arrays)}
            manifest["pair"] = pair
            if policy is not None:
                manifest["rule"] = pack_rule(policy, fit.sample, arrays)
        if shards.alone:
            container.write(path, manifest, arrays)
            parts.remove_earlier(path)
        else:
            parts.write(path, manifest, arrays, shards)


def _pack_outcomes(fits: tuple[Fit, ...], arrays: Arrays) -> list[Node]:
    nodes = []
    for number, fit in enumerate(fits):
        own = Arrays(takes_rows=arrays.takes_rows)
        node = {"model": pack_model(fit.model, own), **pack_fit(fit, own)}
        nodes.append({**node, "arrays": outcomes.merge(own, f"outcome.{number}", arrays)})
    return nodes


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
    if target.type == "cpu":
        return saved
    others = tuple(fit.to(target) for fit in saved.others)
    return saved._replace(fit=saved.fit.to(target), others=others)


def _unpack(path: str | os.PathLike[str], manifest: Node, arrays: Arrays, group: Group) -> Saved:
    parameters = {key: unpack(value, arrays) for key, value in manifest["parameters"].items()}
    if unknown := set(parameters) - (REGRESSOR_OPTIONS if "regression" in manifest else OPTIONS):
        raise KeyError(*sorted(unknown))
    budget = int(manifest["memory_budget"])
    if "parts" in manifest:
        budget = parse_budget(parameters["memory_budget"], group.size)
        parts.read(path, manifest, arrays, Shards.among(group))
    resources = Resources(budget, group, not group.rank and parameters["verbose"], group.size > 1)
    if "regression" in manifest:
        model = unpack_model(manifest["model"], arrays, manifest["version"])
        regression = unpack_regression(manifest["regression"], arrays, model, resources)
        return Saved(regression, parameters)

    def read_fit(node: Node) -> Fit:
        own = outcomes.part_of(arrays, node["arrays"]) if "arrays" in node else arrays
        model = unpack_model(node["model"], own, manifest["version"])
        return unpack_fit(node, own, model, parameters, resources)

    fit, *others = map(read_fit, manifest.get("outcomes", [manifest]))
    pair = manifest.get("pair")
    policy = unpack_rule(manifest["rule"], fit.sample, arrays) if "rule" in manifest else None
    return Saved(fit, parameters, pair and (float(pair[0]), float(pair[1])), policy, tuple(others))
