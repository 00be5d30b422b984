"""One rank of `benchmarks.shards`. It takes a request as JSON, and leaves a record in a file."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import design_cases
from benchmarks.cache import Record
from benchmarks.cases import CASES
from benchmarks.design_cases import Study
from benchmarks.timing import peak_bytes

BLOCKS = 24


def _case(name: str, **options: object) -> Callable[[int, int], Study]:
    def draw(seed: int, n_rows: int) -> Study:
        found = CASES[f"{name}-{n_rows}"].draw(seed, None)
        return Study(found.X, found.y, found.t, found.X_test, found.effect_test, options=options)

    return draw


STUDIES: dict[str, Callable[[int, int], Study]] = {
    "gaussian": _case("D"),
    "binary": _case("campaign"),
    "nonnegative": _case("revenue"),
    "map": _case("map"),
    "tree": _case("B", partition="tree"),
    "households": lambda seed, n: design_cases.clustered(seed, n // 2, 2, whole=True),
    "schools": lambda seed, n: design_cases.clustered(seed, 30, n // 30, whole=False),
    "weights": lambda seed, n: design_cases.surveyed(seed, n_rows=n),
    "arms": lambda seed, n: design_cases.offers(seed, True, n),
    "dose": lambda seed, n: design_cases.dosed(seed, n // 5),
    "modifiers": lambda seed, n: design_cases.modified(seed, n),
}


def _sorted_shard(request: Record) -> tuple[Record, Record]:
    """Sorted by treatment, in unequal shards."""
    study = STUDIES[request["study"]](request["seed"], request["n_rows"])
    ends = (np.arange(request["size"] + 1) / request["size"]) ** 2 * len(study.y)
    rows = np.argsort(study.t, kind="stable")[slice(*ends[request["rank"] :][:2].astype(int))]
    data = {"X": np.asarray(study.X), "y": study.y, "treatment": study.t, **study.beside}
    fixed = {} if request["tuned"] else {"optimizer": None}
    return {name: values[rows] for name, values in data.items()}, study.options | fixed


def _own_blocks(request: Record) -> Record:
    """No rank draws more than its own rows."""
    from ppk_torch.datasets import make_setup

    own = np.array_split(np.arange(BLOCKS), request["size"])[request["rank"]]
    sizes = np.diff(np.arange(BLOCKS + 1) * request["n_rows"] // BLOCKS)
    blocks = [make_setup("B", int(sizes[k]), random_state=request["seed"] + int(k)) for k in own]
    return {
        name: np.concatenate([getattr(b, name) for b in blocks]) for name in ("X", "y", "treatment")
    }


def _measure(request: Record) -> Record:
    import torch.distributed as dist

    from ppk_torch import PropensityPatchworkKriging

    idle, timed = peak_bytes(), request["study"] == "scaling"
    data, options = (_own_blocks(request), {}) if timed else _sorted_shard(request)
    dist.barrier()
    start, sharded = time.perf_counter(), request["size"] > 1 and "shards"
    model = PropensityPatchworkKriging(distributed=sharded, verbose=False, **options).fit(**data)
    record = {"averages": model.average_effect()[["estimate", "std_error"]].to_numpy().tolist()}
    record |= {"seconds": time.perf_counter() - start, "gb": (peak_bytes() - idle) / 1e9}
    if not timed:
        table = model.effect_table(T1=model.arms_ and model.arms_[-1])
        record["rows"] = table[["effect", "std_error"]].to_numpy().tolist()
    return record


def serve(request: Record) -> Record:
    import torch.distributed as dist

    from ppk_torch.errors import PPKWarning

    warnings.simplefilter("ignore", PPKWarning)
    store = Path(request["folder"], "store").as_uri()
    dist.init_process_group("gloo", store, rank=request["rank"], world_size=request["size"])
    records = {name: _measure({**request, "study": name}) for name in request["studies"].split("+")}
    dist.destroy_process_group()
    return records


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    Path(asked["folder"], f"{asked['rank']}.json").write_text(json.dumps(serve(asked)))
