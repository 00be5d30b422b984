"""Kernels and their parts as JSON and arrays, and back through their own constructors."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ppk_torch.errors import ModelFileError
from ppk_torch.gp.replicas import is_regional
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.module_kinds import CONSTRAINTS, MODULES, PRIORS, TRANSFORMS, Kind


def refusal(what: str, remedy: str) -> ModelFileError:
    return ModelFileError(
        f"This model cannot be saved, because loading {what} could mean running code from the "
        f"file. {remedy} Or pickle the model, if only you will load it."
    )


def pack_tensor(tensor: Tensor, name: str, arrays: Arrays) -> str:
    return arrays.add(name, tensor.detach().cpu().numpy())


def unpack_tensor(name: str, arrays: Arrays) -> Tensor:
    return torch.from_numpy(arrays[name])


def pack_module(module: nn.Module, name: str, arrays: Arrays) -> Node:
    """A module and its parts. ``ties`` lists the names under which it holds one parameter."""
    names: dict[Tensor, list[str]] = {}
    for key, parameter in module.named_parameters(remove_duplicate=False):
        names.setdefault(parameter, []).append(key)
    ties = [keys for keys in names.values() if len(keys) > 1]
    return _pack_parts(module, name, arrays) | ({"ties": ties} if ties else {})


def _pack_parts(module: nn.Module, name: str, arrays: Arrays) -> Node:
    tag, kind = _kind_of(module, MODULES)
    node = {"kind": tag, **pack_state(module, name, arrays)}
    # An argument that is a tensor is among the module's own already.
    for role, attributes in (("arguments", kind.arguments), ("attached", kind.attached)):
        node[role] = {
            attribute: _pack_value(getattr(module, attribute), f"{name}.{attribute}", arrays)
            for attribute in attributes
            if attribute not in node["tensors"]
        }
    node["priors"] = {}
    for prior_name, (prior, *_) in getattr(module, "_priors", {}).items():
        if prior_name.removesuffix("_prior") not in kind.priors or prior._transform is not None:
            raise refusal(f"the prior {prior_name!r}", "Pass priors to the kernel's constructor.")
        node["priors"][prior_name] = _pack_arguments(prior, PRIORS, f"{name}.{prior_name}", arrays)
    return node


def unpack_module(node: Node, arrays: Arrays) -> nn.Module:
    kind = MODULES[node["kind"]]
    arguments = {
        name: unpack_tensor(node["tensors"][name], arrays)
        if name in node["tensors"]
        else _unpack_value(node["arguments"][name], arrays)
        for name in kind.arguments
    }
    for name in (f"{hyperparameter}_prior" for hyperparameter in kind.priors):
        if name in node["priors"]:
            arguments[name] = _unpack_arguments(node["priors"][name], PRIORS, arrays)
    module = kind.cls(**{name: value for name, value in arguments.items() if value is not None})
    for name in (name for name in kind.attached if name in node["attached"]):
        setattr(module, name, _unpack_value(node["attached"][name], arrays))
    restore_state(module, node, arrays)
    for first, *others in node.get("ties", ()):
        for other in others:
            owner, _, key = other.rpartition(".")
            if module.get_parameter(other).shape != module.get_parameter(first).shape:
                raise ValueError(f"the tied parameters {first} and {other} differ in shape")
            setattr(module.get_submodule(owner), key, module.get_parameter(first))
    return module


def pack_state(module: nn.Module, name: str, arrays: Arrays) -> Node:
    """A module's own tensors and constraints, without those of its parts."""
    parameters = dict(module.named_parameters(recurse=False))
    tensors = {**parameters, **dict(module.named_buffers(recurse=False))}
    return {
        "tensors": {
            key: pack_tensor(value, f"{name}.{key}", arrays) for key, value in tensors.items()
        },
        "fixed": [key for key, value in parameters.items() if not value.requires_grad],
        "constraints": {
            key.removesuffix("_constraint"): _pack_constraint(part, f"{name}.{key}", arrays)
            for key, part in module.named_children()
            if isinstance(part, Interval)
        },
        "batch_shape": list(getattr(module, "_batch_shape", ())),
        "regional": is_regional(module),
    }


def restore_state(module: Any, node: Node, arrays: Arrays) -> Any:
    """Give a module its stored tensors. They replace its own, which may lack a regions' axis."""
    parameters = {key for key, _ in module.named_parameters(recurse=False)}
    expected = parameters | {key for key, _ in module.named_buffers(recurse=False)}
    if (expected ^ set(node["tensors"])) - {"active_dims"}:
        raise ValueError(f"a {type(module).__name__} needs the tensors {sorted(expected)}")
    if isinstance(module, Kernel):
        module.active_dims = None
    for key, name in node["tensors"].items():
        value = unpack_tensor(name, arrays)
        if key in parameters:
            value = nn.Parameter(value, key not in node["fixed"])
        setattr(module, key, value)
    for key, constraint in node["constraints"].items():
        module.register_constraint(key, _unpack_constraint(constraint, arrays))
    if node["batch_shape"]:
        module._batch_shape = torch.Size(node["batch_shape"])
    module.regional = bool(node["regional"])
    return module


def _kind_of(module: nn.Module, kinds: dict[str, Kind]) -> tuple[str, Kind]:
    """A module's tag and kind. A subclass is not its parent: it may compute anything."""
    for tag, kind in kinds.items():
        if type(module) is kind.cls:
            return tag, kind
    known = ", ".join(k.cls.__name__ for k in kinds.values() if "gpytorch" in k.cls.__module__)
    raise refusal(f"its {type(module).__name__}", f"These can be saved: {known}.")


def _pack_value(value: Any, name: str, arrays: Arrays) -> Any:
    if isinstance(value, nn.ModuleList):
        return [_pack_parts(part, f"{name}.{i}", arrays) for i, part in enumerate(value)]
    if isinstance(value, nn.Module):
        return _pack_parts(value, name, arrays)
    return value.item() if hasattr(value, "item") else value


def _unpack_value(packed: Any, arrays: Arrays) -> Any:
    if isinstance(packed, list):
        return nn.ModuleList(unpack_module(part, arrays) for part in packed)
    return unpack_module(packed, arrays) if isinstance(packed, dict) else packed


def _pack_arguments(module: nn.Module, kinds: dict[str, Kind], name: str, arrays: Arrays) -> Node:
    tag, kind = _kind_of(module, kinds)
    tensors = {
        key: pack_tensor(getattr(module, key), f"{name}.{key}", arrays) for key in kind.arguments
    }
    return {"kind": tag, "tensors": tensors}


def _unpack_arguments(node: Node, kinds: dict[str, Kind], arrays: Arrays, **more: Any) -> Any:
    kind = kinds[node["kind"]]
    tensors = [unpack_tensor(node["tensors"][key], arrays) for key in kind.arguments]
    return kind.cls(*tensors, **more)


def _pack_constraint(constraint: Interval, name: str, arrays: Arrays) -> Node:
    given = constraint._transform
    usual_softplus = type(given) is nn.Softplus and (given.beta, given.threshold) == (1, 20)
    if usual_softplus or given is nn.functional.softplus:
        given = TRANSFORMS["softplus"][0]
    for tag, (transform, _) in TRANSFORMS.items():
        if given is transform:
            return {**_pack_arguments(constraint, CONSTRAINTS, name, arrays), "transform": tag}
    raise refusal(
        f"the transform {getattr(given, '__name__', given)} of a constraint",
        "Use softplus, torch.sigmoid or torch.exp.",
    )


def _unpack_constraint(node: Node, arrays: Arrays) -> Interval:
    transform, inverse = TRANSFORMS[node["transform"]]
    constraint = _unpack_arguments(
        node, CONSTRAINTS, arrays, transform=transform, inv_transform=inverse
    )
    # The constructor rounds its bounds to the default dtype.
    for key in CONSTRAINTS[node["kind"]].arguments:
        setattr(constraint, key, unpack_tensor(node["tensors"][key], arrays))
    return constraint
