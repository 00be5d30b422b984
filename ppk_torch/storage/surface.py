"""What a plain regression holds beside its model."""

from ppk_torch.data import Encoder
from ppk_torch.data.sample import RegressionSample
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.surface.state import Surface
from ppk_torch.runtime.resources import Resources
from ppk_torch.storage.container import Arrays
from ppk_torch.storage.inputs import Node, pack_tree, pack_warp, unpack_tree, unpack_warp


def pack_surface(surface: Surface, arrays: Arrays) -> Node:
    sample = surface.sample
    return {
        "encoder": sample.encoder.to_dict(),
        "x": arrays.add("sample.x", sample.x),
        "y": arrays.add("sample.y", sample.y),
        "outcome_name": sample.outcome_name,
        "notes": sample.notes,
        "warp": pack_warp(surface.warp, "warp", arrays),
        "tree": pack_tree(surface.tree, arrays),
        "centre": surface.centre,
        "unit": surface.unit,
        "n_steps": surface.n_steps,
    }


def unpack_surface(node: Node, arrays: Arrays, model: PatchworkGP, resources: Resources) -> Surface:
    encoder, x, y = Encoder.from_dict(node["encoder"]), arrays[node["x"]], arrays[node["y"]]
    if x.shape != (len(y), len(encoder.names)):
        raise ValueError("the training arrays differ in shape")
    return Surface(
        RegressionSample(encoder, x, y, node["outcome_name"], tuple(node["notes"])),
        unpack_warp(node["warp"], arrays),
        unpack_tree(node["tree"], arrays),
        model,
        float(node["centre"]),
        float(node["unit"]),
        int(node["n_steps"]),
        resources,
    )
