"""What an export holds in the place of the training rows."""

import numpy as np

from ppk_torch.data.encoder import Encoder
from ppk_torch.fitted.digest import Digest, Smoothed
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.study.profile import Cells, Distribution

_DIGEST = ("coefficients", "treatments", "effect_spread")
_SMOOTHED = ("kept", "typical", "directions", "mean", "covariance")


def pack_digest(digest: Digest, arrays: Arrays) -> Node:
    used = digest.root.any(1)
    triangle = digest.root[used][np.tril_indices(digest.root.shape[1])]
    smoothed = digest.smoothed and arrays.add_fields("export.smoothed", digest.smoothed, _SMOOTHED)
    columns = {
        "edges": [own.cells.edges for own in digest.profile],
        "counts": [own.counts for own in digest.profile],
        "typical": [own.typical.T for own in digest.profile],
    }
    columns = {key: own or [np.empty(0)] for key, own in columns.items()}  # without covariates
    return {
        "n_rows": digest.n_rows,
        **arrays.add_fields("export", digest, _DIGEST),
        "used": arrays.add("export.used", used),
        "root": arrays.add("export.root", triangle),
        "latent_spread": digest.latent_spread,
        "outcome_gap": digest.outcome_gap,
        "smoothed": smoothed,
        **{key: arrays.add(f"export.{key}", np.concatenate(own)) for key, own in columns.items()},
        "n_edges": [len(own.cells.edges) for own in digest.profile],
        "design_effects": [own.design_effect for own in digest.profile],
        "most_ties": [own.most_ties for own in digest.profile],
    }


def unpack_digest(node: Node, arrays: Arrays, encoder: Encoder) -> Digest:
    used, profile = arrays[node["used"]], []
    root = np.zeros((len(used), used.sum()), dtype=np.float32)
    rows, columns = np.tril_indices(root.shape[1])
    root[np.flatnonzero(used)[rows], columns] = arrays[node["root"]]
    edges, counts, typical = (arrays[node[key]] for key in ("edges", "counts", "typical"))
    for place, (covariate, span) in enumerate(encoder.blocks()):
        n_edges = node["n_edges"][place]
        cells = Cells(covariate, edges[:n_edges])
        inflation = float(node["design_effects"][place])
        ties = float(node["most_ties"][place])
        profile.append(Distribution(cells, counts[: len(cells)], typical[span].T, inflation, ties))
        edges, counts = edges[n_edges:], counts[len(cells) :]
    return Digest(
        n_rows=int(node["n_rows"]),
        profile=tuple(profile),
        root=root,
        **arrays.fields(node, _DIGEST),
        latent_spread=float(node["latent_spread"]),
        outcome_gap=float(node["outcome_gap"]),
        smoothed=node["smoothed"] and Smoothed(**arrays.fields(node["smoothed"], _SMOOTHED)),
    )
