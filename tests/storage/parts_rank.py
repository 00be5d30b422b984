"""One of two ranks that load the kept model in parts."""

import sys
from pathlib import Path

import torch.distributed as dist

from ppk_torch import load
from tests.storage.version_2_kinds.questions import HERE, QUESTIONS, long_form, rows


def main(rank, folder):
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    model, new = load(HERE / "in_parts" / "model.ppk", distributed="shards"), rows()[1]
    answers = long_form(QUESTIONS["in_parts"](model, new[:0] if rank else new))
    answers.to_pickle(folder / f"answers_{rank}.pickle")
    model.effect_table().to_pickle(folder / f"effects_{rank}.pickle")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
