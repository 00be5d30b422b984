"""One of two processes that count what they gather. Run as a module, with RANK and FOLDER."""

import json
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist

from ppk_torch.solver.sharded import ShardedPosterior
from tests.designs import studies as designs
from tests.runtime.studies import design, with_a_map

N_RANKS = 2
TABLE_SIZES = (10_000, 40_000)

# The package's bounded samples are larger than these tables, so their caps are lowered. A cap that
# is imported by name is listed where it is used. A path that no longer exists is an error.
FEW_ROWS = 500
LOWERED_CAPS = {
    "data.sharing._CHECKED_ROWS": FEW_ROWS,
    "families.imputation._MOST_ROWS": FEW_ROWS,
    "fitting.default.alternatives._MOST_TERMS": 8,
    "fitting.default.alternatives._MOVES": ((-1, 2),),
    "fitting.default.alternatives._OFFERED": 2,
    "fitting.default.learner._MOST_ROUNDS": 1,
    "fitting.default.terms._MOST_TERMS": 2,
    "fitting.default.rank._MOST_RAMPS": 4,
    "fitting.default.clusters._MOST_JUDGED": FEW_ROWS,
    "fitting.default.directions._MOST_ROWS": FEW_ROWS,
    "fitting.default.map_search._MOST_ROWS": FEW_ROWS,
    "fitting.default.map_tuner._MOST_PATCHES": 8,
    "fitting.default.steps.TUNING_ROWS": FEW_ROWS,
    "fitting.default.structure._KNOT_ROWS": FEW_ROWS,
    "fitting.family_choice._MOST_ROWS": FEW_ROWS,
    "fitted.modifiers._PROJECTED_ROWS": FEW_ROWS,
    "fitted.subsample.SUBSAMPLE_ROWS": FEW_ROWS,
    "inference.unseen._JUDGED_ROWS": FEW_ROWS,
    "regions.seams._SLOPE_ROWS": FEW_ROWS,
    "study.profile._MOST_ROWS": FEW_ROWS,
    "treatments.dose._MOST_ROWS": FEW_ROWS,
    "treatments.scores.thinning.MOST_ROWS": FEW_ROWS,
    "treatments.scores.weighting._WEIGHED_ROWS": FEW_ROWS,
}

TUNED = {"optimizer": "lbfgs", "max_iter": 2, "n_regions": "auto"}
STUDIES = {
    "two arms": lambda n_rows: design("plain", n_rows=n_rows, **TUNED),
    "binary arms": lambda n_rows: design("everything", "binary", n_rows, **TUNED),
    "dose": lambda n_rows: design("dose", n_rows=n_rows, **TUNED),
    "map": lambda n_rows: with_a_map(n_rows=n_rows, **TUNED),
}


def gathered_bytes(study, n_rows):
    """What every rank gets in a fit and its main answers: the largest message, and all but sums.

    Whatever is more than a few numbers reaches every rank by all_reduce, a sum as numbers and a
    gathering as bytes. Rows go to their owners by all_to_all_single, which is not counted.
    """
    data, options = STUDIES[study](n_rows)
    own = {name: values[dist.get_rank() :: N_RANKS] for name, values in data.items()}
    sums, gatherings = [], []
    all_reduce = dist.all_reduce

    def counted(tensor):
        (gatherings if tensor.dtype == torch.uint8 else sums).append(tensor.nbytes)
        all_reduce(tensor)

    with patch.object(dist, "all_reduce", counted):
        model = designs.fit(own, options, distributed="shards")
        model.effect_table()
        model.average_effect(by="town")
        model.overlap()
        model.balance()
    return {"largest": max(sums + gatherings), "total": sum(gatherings)}


def gathering_every_row():
    """A mistake that changes no answer: every rank gets one column of all the rows."""
    construct = ShardedPosterior.__init__

    def greedy(self, prior, data, *args, **kwargs):
        prior.shards.joined(data.response)
        construct(self, prior, data, *args, **kwargs)

    return patch.object(ShardedPosterior, "__init__", greedy)


def main(rank, folder):
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=N_RANKS)
    with ExitStack() as patches:
        for path, cap in LOWERED_CAPS.items():
            patches.enter_context(patch(f"ppk_torch.{path}", cap))
        found = {study: [gathered_bytes(study, n) for n in TABLE_SIZES] for study in STUDIES}
        with gathering_every_row():
            found["planted"] = [gathered_bytes("two arms", n) for n in TABLE_SIZES]
    dist.destroy_process_group()
    (folder / f"{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
