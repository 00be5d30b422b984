"""A patchwork model: its rows, its stitches, its kernel and its noise."""

from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.regions.partition import numbered_partition
from ppk_torch.storage import modules
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.migration import migrate_kernel
from ppk_torch.storage.modules import pack_tensor, unpack_tensor


def pack_model(model: PatchworkGP, arrays: Arrays, prefix: str = "") -> Node:
    """The names of its arrays begin with the ``prefix``."""
    kernel, likelihood, sides = model.covar_module, model.likelihood, model.covar_module.sides
    return {
        "inputs": pack_tensor(model.train_inputs[0], f"{prefix}model.inputs", arrays),
        "targets": pack_tensor(model.train_targets, f"{prefix}model.targets", arrays),
        "pseudo_inputs": pack_tensor(kernel.pseudo_inputs, f"{prefix}model.pseudo_inputs", arrays),
        "sides": None if sides is None else pack_tensor(sides, f"{prefix}model.sides", arrays),
        "kernel": modules.pack_module(kernel.base_kernel, f"{prefix}kernel", arrays),
        "likelihood": modules.pack_state(likelihood, f"{prefix}likelihood", arrays),
        "noise": modules.pack_state(likelihood.noise_covar, f"{prefix}noise", arrays),
    }


def unpack_model(node: Node, arrays: Arrays, version: int) -> PatchworkGP:
    rows, targets, pseudo_inputs = (
        unpack_tensor(node[key], arrays) for key in ("inputs", "targets", "pseudo_inputs")
    )
    sides = None if node.get("sides") is None else unpack_tensor(node["sides"], arrays)
    n_regions = len(arrays[node["likelihood"]["tensors"]["cuts"]]) + 1
    partition = numbered_partition(pseudo_inputs, sides, n_regions)
    sloped = "noise_slope" in node["likelihood"]["tensors"]
    likelihood = PatchworkLikelihood(partition, heteroscedastic=sloped)
    modules.restore_state(likelihood, node["likelihood"], arrays)
    modules.restore_state(likelihood.noise_covar, node["noise"], arrays)
    # The stored kernel has its regions' parameters already, so none are to be made for it.
    base = migrate_kernel(modules.unpack_module(node["kernel"], arrays), version)
    kernel = PatchworkKernel(base, partition, shared=True)
    return PatchworkGP(rows, targets, likelihood, kernel).eval()
