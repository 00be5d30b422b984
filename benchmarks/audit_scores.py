"""The default model's scores on one random study."""

import time
import warnings

import numpy as np

from benchmarks.cache import Record
from benchmarks.random_studies import RandomStudy
from benchmarks.scores import Estimate, score


def judge(study: RandomStudy) -> Record:
    """The study's traits and scores, in units of its outcome's deviation, or why it has none."""
    from ppk_torch import PropensityPatchworkKriging
    from ppk_torch.errors import PPKError

    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            model = PropensityPatchworkKriging(verbose=False).fit(**study.arguments)
            view = model.contrast(*study.pair)
            rows, average = view.effect_table(study.X_test), view.average_effect()
    except MemoryError:  # the machine's failure, which is not to be kept as the model's
        raise
    except Exception as error:
        kind = "refused" if isinstance(error, PPKError) else "crashed"
        return study.traits | {"failure": f"{kind}: {error!r}"}
    unit, found = float(np.std(study.arguments["y"])), {"CPU s": time.process_time() - start}
    for name, table, truth in (
        ("rows", rows, study.effect),
        ("average", average.rename(columns={"estimate": "effect"}), np.array([study.average])),
    ):
        estimate = Estimate(*(table[column].to_numpy() / unit for column in Estimate._fields))
        scores = score(estimate, truth / unit)
        found[f"{name}: error"] = scores["mse"] ** 0.5
        found[f"{name}: interval score"] = scores["interval_score"]
        found[f"{name}: coverage"] = scores["coverage"]
    if not np.isfinite(list(found.values())).all():
        return study.traits | {"failure": "an estimate or an interval is not finite"}
    return study.traits | found | {"failure": None}
