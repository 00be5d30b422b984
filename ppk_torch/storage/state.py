"""A fitted state to a model file, and back."""

import os
from dataclasses import asdict
from typing import Any

import torch

from ppk_torch import __version__
from ppk_torch.errors import ModelFileError
from ppk_torch.families import Link
from ppk_torch.families.kinds import KINDS
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.presets.inputs import numbered_partition
from ppk_torch.presets.state import FittedState
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.storage import container, inputs, modules, tables
from ppk_torch.storage.container import Arrays
from ppk_torch.storage.migration import migrate_kernel, migrate_manifest
from ppk_torch.storage.modules import Node, pack_tensor, unpack_tensor
from ppk_torch.storage.parameters import OPTIONS, pack, unpack


def save_state(
    state: FittedState, parameters: dict[str, Any], path: str | os.PathLike[str]
) -> None:
    """Write the state and the estimator's ``parameters``. A failure leaves ``path`` as it was."""
    arrays = Arrays()
    manifest = {
        "written_by": f"ppk-torch {__version__}",
        "parameters": {
            k: pack(value, f"parameters.{k}", arrays) for k, value in parameters.items()
        },
        "sample": inputs.pack_sample(state.sample, arrays),
        "preset": state.preset,
        "scores": arrays.add("scores", state.scores),
        "input_map": inputs.pack_input_map(state.input_map, arrays),
        "model": _pack_model(state.model, arrays),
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
        "memory_budget": state.resources.memory_budget,
    }
    container.write(path, manifest, arrays)


def load_state(
    path: str | os.PathLike[str], device: str | torch.device | None = None
) -> tuple[FittedState, dict[str, Any]]:
    """Read a state onto the CPU or ``device``, with the parameters of its estimator."""
    target = resolve_device(device)
    manifest, arrays = container.read(path)
    try:
        with torch.device("cpu"), torch.inference_mode(False):
            manifest = migrate_manifest(manifest)
            parameters = {k: unpack(value, arrays) for k, value in manifest["parameters"].items()}
            if unknown := set(parameters) - OPTIONS:
                raise KeyError(*sorted(unknown))
            state = _unpack_state(manifest, arrays, parameters["verbose"])
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ModelFileError(
            f"The model file {str(path)!r} does not describe a valid model ({error!r}). Fit and "
            "save the model again."
        ) from error
    return (state if target.type == "cpu" else state.to(target)), parameters


def _unpack_state(manifest: Node, arrays: Arrays, verbose: Any) -> FittedState:
    mixture = manifest["mixture"]
    return FittedState(
        sample=inputs.unpack_sample(manifest["sample"], arrays),
        preset=manifest["preset"],
        scores=arrays[manifest["scores"]],
        input_map=inputs.unpack_input_map(manifest["input_map"], arrays),
        model=_unpack_model(manifest["model"], arrays, manifest["version"]),
        mixture=Mixture(**{name: unpack_tensor(part, arrays) for name, part in mixture.items()}),
        link=_unpack_link(manifest["link"]),
        family_reason=str(manifest["family_reason"]),
        guess=None if manifest["guess"] is None else arrays[manifest["guess"]],
        hyperparameters=tables.unpack_table(manifest["hyperparameters"], arrays),
        notes=tuple(manifest["notes"]),
        resources=Resources(int(manifest["memory_budget"]), verbose=verbose),
    )


def _unpack_link(node: Node) -> Link:
    numbers = {k: None if v is None else float(v) for k, v in node.items() if k != "family"}
    return Link(KINDS[node["family"]].name, **numbers)  # type: ignore[arg-type]


def _pack_model(model: PatchworkGP, arrays: Arrays) -> Node:
    kernel, likelihood = model.covar_module, model.likelihood
    return {
        "inputs": pack_tensor(model.train_inputs[0], "model.inputs", arrays),
        "targets": pack_tensor(model.train_targets, "model.targets", arrays),
        "pseudo_inputs": pack_tensor(kernel.pseudo_inputs, "model.pseudo_inputs", arrays),
        "kernel": modules.pack_module(kernel.base_kernel, "kernel", arrays),
        "likelihood": modules.pack_state(likelihood, "likelihood", arrays),
        "noise": modules.pack_state(likelihood.noise_covar, "noise", arrays),
    }


def _unpack_model(node: Node, arrays: Arrays, version: int) -> PatchworkGP:
    rows, targets, pseudo_inputs = (
        unpack_tensor(node[key], arrays) for key in ("inputs", "targets", "pseudo_inputs")
    )
    partition = numbered_partition(pseudo_inputs)
    sloped = "noise_slope" in node["likelihood"]["tensors"]
    likelihood = PatchworkLikelihood(partition, heteroscedastic=sloped)
    modules.restore_state(likelihood, node["likelihood"], arrays)
    modules.restore_state(likelihood.noise_covar, node["noise"], arrays)
    # The stored kernel has its regions' parameters already, so none are to be made for it.
    base = migrate_kernel(modules.unpack_module(node["kernel"], arrays), version)
    kernel = PatchworkKernel(base, partition, shared=True)
    return PatchworkGP(rows, targets, likelihood, kernel).eval()
