"""What a fit, or a plain regression, holds beside its GPyTorch model."""

from typing import Any

from ppk_torch.data.warp import Warp
from ppk_torch.families.choice import FAMILIES
from ppk_torch.families.link import Link
from ppk_torch.fitted.fit import Fit, Origins
from ppk_torch.fitted.input_map import InputMap
from ppk_torch.fitted.regression import RegressionFit
from ppk_torch.fitted.screen import Screen
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.assignment import Axes, Branches, Regions
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.storage import samples
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.exports import pack_digest, unpack_digest
from ppk_torch.storage.modules import pack_tensor, unpack_tensor
from ppk_torch.storage.tables import pack_table, unpack_table
from ppk_torch.storage.treatment_kinds import TREE, WARP, pack_assignment, unpack_assignment

_LINK = (
    *("centre", "unit", "additive", "additive_error", "additive_pivot", "tilt", "tilt_error"),
    *("tilt_pivot", "power", "dispersion"),
)
_REGRESSION_LINK = ("centre", "unit", "power", "dispersion")
_MIXTURE = {"weights": "weights", "scales": "scales", "doubt": "extra_root"}
_ORIGINS = ("pool", "counts")
_SCREEN = ("kept", "weights", "keys", "held_out", "slope_variance")


def pack_fit(fit: Fit, arrays: Arrays) -> Node:
    mixture, link = fit.mixture, fit.link
    tensors = {key: getattr(mixture, field) for key, field in _MIXTURE.items()}
    return {
        "sample": samples.pack_sample(fit.sample, arrays),
        "preset": fit.preset,
        "scores": arrays.add("scores", fit.propensities),
        "input_map": pack_input_map(fit.input_map, arrays),
        "mixture": {
            key: pack_tensor(part, f"mixture.{key}", arrays)
            for key, part in tensors.items()
            if part is not None
        },
        "link": {"family": link.family.name, **{key: getattr(link, key) for key in _LINK}},
        "family_reason": fit.family_reason,
        "guess": None if fit.guess is None else arrays.add("guess", fit.guess),
        "hyperparameters": pack_table(fit.hyperparameters, "hyperparameters", arrays),
        "notes": fit.notes,
        "origins": fit.origins and arrays.add_fields("origins", fit.origins, _ORIGINS),
        "lower_is_better": fit.lower_is_better,
        "n_learned": fit.n_learned,
        "export": fit.digest and pack_digest(fit.digest, arrays),
    }


def unpack_fit(
    node: Node, arrays: Arrays, model: PatchworkGP, parameters: dict[str, Any], resources: Resources
) -> Fit:
    mixture = {_MIXTURE[key]: unpack_tensor(name, arrays) for key, name in node["mixture"].items()}
    given = dict(node["link"])
    name = given.pop("family")
    link: Node = {key: None if value is None else float(value) for key, value in given.items()}
    origins, digest = node.get("origins"), node.get("export")
    sample = samples.unpack_sample(node["sample"], arrays, resources.shards)
    return Fit(
        sample=sample,
        parameters=parameters,
        preset=node["preset"],
        propensities=arrays[node["scores"]],
        input_map=unpack_input_map(node["input_map"], arrays),
        model=model,
        mixture=Mixture(**mixture),
        link=Link(sample.family or FAMILIES[name], **link),
        family_reason=str(node["family_reason"]),
        guess=None if node["guess"] is None else arrays[node["guess"]],
        origins=origins and Origins(**arrays.fields(origins, _ORIGINS)),
        hyperparameters=unpack_table(node["hyperparameters"], arrays),
        notes=tuple(node["notes"]),
        lower_is_better=bool(node.get("lower_is_better")),
        resources=resources,
        n_learned=node.get("n_learned"),
        digest=digest and unpack_digest(digest, arrays, sample.encoder),
    )


def pack_regression(fit: RegressionFit, arrays: Arrays) -> Node:
    return {
        **samples.pack_regression_sample(fit.sample, arrays),
        "warp": arrays.add_fields("warp", fit.warp, WARP),
        "tree": arrays.add_fields("tree", fit.tree, TREE),
        **{key: getattr(fit.link, key) for key in _REGRESSION_LINK},
        "family": fit.link.family.name,
        "n_steps": fit.n_steps,
    }


def unpack_regression(
    node: Node, arrays: Arrays, model: PatchworkGP, resources: Resources
) -> RegressionFit:
    link: Node = {key: float(node[key]) for key in _REGRESSION_LINK if node.get(key) is not None}
    return RegressionFit(
        samples.unpack_regression_sample(node, arrays),
        Warp(**arrays.fields(node["warp"], WARP)),
        Tree(**arrays.fields(node["tree"], TREE)),
        model,
        Link(FAMILIES[node.get("family", "gaussian")], **link),
        int(node["n_steps"]),
        resources,
    )


def pack_input_map(input_map: InputMap, arrays: Arrays) -> Node:
    regions = input_map.regions
    return {
        **pack_assignment(input_map.assignment, arrays),
        "warp": arrays.add_fields("warp", input_map.warp, WARP),
        **arrays.add_fields("regions", regions, ("tie_break", "cuts")),
        "known": regions.known,
        "branches": regions.branches and _pack_branches(regions.branches, arrays),
        "logit_scale": input_map.logit_scale,
        "centred": input_map.centred,
        "directions": [arrays.add(f"direction.{i}", d) for i, d in enumerate(input_map.directions)],
        "local": input_map.local and pack_assignment(input_map.local, arrays, "local."),
        "screen": input_map.screen and arrays.add_fields("screen", input_map.screen, _SCREEN),
    }


def unpack_input_map(node: Node, arrays: Arrays) -> InputMap:
    assignment, scale = unpack_assignment(node, arrays), node["logit_scale"]
    branches = _unpack_branches(node["branches"], arrays) if node.get("branches") else None
    tie_break, cuts = arrays[node["tie_break"]], arrays[node["cuts"]]
    return InputMap(
        warp=Warp(**arrays.fields(node["warp"], WARP)),
        assignment=assignment,
        regions=Regions(assignment.score, tie_break, cuts, node["known"], branches),
        logit_scale=None if scale is None else (scale[0], scale[1]),
        centred=node["centred"],
        directions=tuple(arrays[name] for name in node.get("directions", ())),
        local=unpack_assignment(node["local"], arrays) if node.get("local") else None,
        screen=Screen(**arrays.fields(node["screen"], _SCREEN)) if node.get("screen") else None,
    )


def _pack_branches(branches: Branches, arrays: Arrays) -> Node:
    return {
        "columns": branches.axes.columns,
        "prognosis": arrays.add("regions.prognosis", branches.axes.prognosis),
        "tree": arrays.add_fields("tree", branches.tree, TREE),
        "n_points": branches.n_points,
    }


def _unpack_branches(node: Node, arrays: Arrays) -> Branches:
    axes = Axes(tuple(node["columns"]), arrays[node["prognosis"]])
    return Branches(axes, Tree(**arrays.fields(node["tree"], TREE)), int(node["n_points"]))
