"""A fitted state to a model file, and back."""

import os
from dataclasses import asdict, replace
from typing import Any

import torch

from ppk_torch import __version__
from ppk_torch.errors import ModelFileError, ResourceError
from ppk_torch.families import Link
from ppk_torch.families.kinds import KINDS
from ppk_torch.presets.held_out import Origins
from ppk_torch.presets.state import FittedState
from ppk_torch.presets.surface.state import Surface
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import Shards
from ppk_torch.solver.mixture import Mixture
from ppk_torch.storage import container, inputs, parts, tables
from ppk_torch.storage.container import Arrays
from ppk_torch.storage.migration import migrate_manifest
from ppk_torch.storage.model import pack_model, unpack_model
from ppk_torch.storage.modules import Node, pack_tensor, unpack_tensor
from ppk_torch.storage.parameters import OPTIONS, REGRESSOR_OPTIONS, pack, unpack
from ppk_torch.storage.surface import pack_surface, unpack_surface


def save_state(
    state: FittedState | Surface, parameters: dict[str, Any], path: str | os.PathLike[str]
) -> None:
    """Write the state and the estimator's ``parameters``. A failure leaves ``path`` as it was."""
    arrays = Arrays()
    manifest: Node = {
        "written_by": f"ppk-torch {__version__}",
        "parameters": {
            k: pack(value, f"parameters.{k}", arrays) for k, value in parameters.items()
        },
        "model": pack_model(state.model, arrays),
        "memory_budget": state.resources.memory_budget,
    }
    if isinstance(state, Surface):
        manifest["regression"] = pack_surface(state, arrays)
    else:
        manifest |= _pack_state(state, arrays)
    if state.resources.shards.alone:
        container.write(path, manifest, arrays)
    else:
        parts.write(path, manifest, arrays, state.resources.shards)


def _pack_state(state: FittedState, arrays: Arrays) -> Node:
    return {
        "sample": inputs.pack_sample(state.sample, arrays),
        "preset": state.preset,
        "scores": arrays.add("scores", state.scores),
        "input_map": inputs.pack_input_map(state.input_map, arrays),
        "mixture": {
            name: pack_tensor(part, f"mixture.{name}", arrays)
            for name, part in vars(state.mixture).items()
            if part is not None
        },
        "link": asdict(state.link),
        "family_reason": state.family_reason,
        "guess": None if state.guess is None else arrays.add("guess", state.guess),
        "hyperparameters": tables.pack_table(state.hyperparameters, "hyperparameters", arrays),
        "notes": state.notes,
        "origins": state.origins and inputs.pack_arrays(state.origins._asdict(), "origins", arrays),
        "pair": state.pair,
        "lower_is_better": state.lower_is_better,
    }


def load_state(
    path: str | os.PathLike[str],
    device: str | torch.device | None = None,
    group: Group | None = None,
) -> tuple[FittedState | Surface, dict[str, Any]]:
    """Read a state onto the CPU or ``device``, with the parameters of its estimator.

    One that was saved in parts is divided among the ``group``.
    """
    target = (group or Group()).own_device(resolve_device(device))
    manifest, arrays = container.read(path)
    if "part" in manifest:
        raise ModelFileError(
            f"{str(path)!r} is one part of a model. Open the file that its folder is named after."
        )
    group = group if group and "parts" in manifest else Group()
    try:
        with torch.device("cpu"), torch.inference_mode(False):
            manifest = migrate_manifest(manifest)
            parameters = {k: unpack(value, arrays) for k, value in manifest["parameters"].items()}
            options = REGRESSOR_OPTIONS if "regression" in manifest else OPTIONS
            if unknown := set(parameters) - options:
                raise KeyError(*sorted(unknown))
            budget, verbose = (
                int(manifest["memory_budget"]),
                not group.rank and parameters["verbose"],
            )
            if "parts" in manifest:
                budget = parse_budget(parameters["memory_budget"], group.size)
                parts.read(path, manifest, arrays, Shards.among(group))
            state = _unpack_state(
                manifest, arrays, Resources(budget, group, verbose, group.size > 1)
            )
    except (ModelFileError, ResourceError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ModelFileError(
            f"The model file {str(path)!r} does not describe a valid model ({error!r}). Fit and "
            "save the model again."
        ) from error
    return (state if target.type == "cpu" else state.to(target)), parameters


def _unpack_state(manifest: Node, arrays: Arrays, resources: Resources) -> FittedState | Surface:
    model = unpack_model(manifest["model"], arrays, manifest["version"])
    if "regression" in manifest:
        return unpack_surface(manifest["regression"], arrays, model, resources)
    mixture, origins, pair = manifest["mixture"], manifest.get("origins"), manifest.get("pair")
    sample = inputs.unpack_sample(manifest["sample"], arrays)
    return FittedState(
        sample=replace(sample, sampling=replace(sample.sampling, shards=resources.shards)),
        preset=manifest["preset"],
        scores=arrays[manifest["scores"]],
        input_map=inputs.unpack_input_map(manifest["input_map"], arrays),
        model=model,
        mixture=Mixture(**{name: unpack_tensor(part, arrays) for name, part in mixture.items()}),
        link=_unpack_link(manifest["link"]),
        family_reason=str(manifest["family_reason"]),
        guess=None if manifest["guess"] is None else arrays[manifest["guess"]],
        hyperparameters=tables.unpack_table(manifest["hyperparameters"], arrays),
        notes=tuple(manifest["notes"]),
        resources=resources,
        origins=origins and Origins(**inputs.unpack_arrays(origins, arrays)),
        pair=pair and (float(pair[0]), float(pair[1])),
        lower_is_better=bool(manifest.get("lower_is_better")),
    )


def _unpack_link(node: Node) -> Link:
    numbers = {k: None if v is None else float(v) for k, v in node.items() if k != "family"}
    return Link(KINDS[node["family"]].name, **numbers)  # type: ignore[arg-type]
