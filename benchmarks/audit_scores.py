"""The default model's scores on one random study."""

import time
import warnings

import numpy as np

from benchmarks.cache import Record
from benchmarks.random_studies import RandomStudy
from benchmarks.scores import Estimate, score

# Words by which a warning names a cause of bias.
CAUSES = {
    "overlap": ("extrapolated", "cannot answer"),
    "gaps": ("has gaps",),
    "chances": ("Wrong chances",),
    "short range": ("over short distances",),
    "design": ("instrument is weak", "were not parallel", "beyond the data"),
}


def judge(study: RandomStudy) -> Record:
    """The study's traits and scores, in units of its outcome's deviation, or why it has none."""
    from ppk_torch import PropensityPatchworkKriging
    from ppk_torch.errors import PPKError

    start = time.process_time()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = PropensityPatchworkKriging(verbose=False, **study.options).fit(
                **study.arguments
            )
            view = model.contrast(*study.pair)
            average = view.average_effect()
            said = " ".join(str(warning.message) for warning in caught)
            rows = view.effect_table(study.X_test)
    except MemoryError:  # the machine's failure, which is not to be kept as the model's
        raise
    except Exception as error:
        kind = "refused" if isinstance(error, PPKError) else "crashed"
        return study.traits | {"failure": f"{kind}: {error!r}"}
    unit, found = study.unit, {"CPU s": time.process_time() - start}
    for name, table, truth in (
        ("rows", rows, study.effect),
        ("average", average.rename(columns={"estimate": "effect"}), np.array([study.average])),
    ):
        estimate = Estimate(*(table[column].to_numpy() / unit for column in Estimate._fields))
        scores = score(estimate, truth / unit)
        found[f"{name}: error"] = scores["mse"] ** 0.5
        found[f"{name}: interval score"] = scores["interval_score"]
        found[f"{name}: coverage"] = scores["coverage"]
        found[f"{name}: length"] = scores["interval_length"]
    found["miss"] = abs(average["estimate"].item() - study.average) / average["std_error"].item()
    if "instrument is weak" in said and np.isinf(found["average: length"]):
        return study.traits | {"failure": "declined: a weak instrument leaves the average no ends"}
    if not np.isfinite(list(found.values())).all():
        return study.traits | {"failure": "an estimate or an interval is not finite"}
    named = {cause for cause, words in CAUSES.items() if any(map(said.__contains__, words))}
    found |= {"sound": not study.threats, "warned": bool(named), "named": sorted(named)}
    return study.traits | found | {"excused": bool(named & study.threats), "failure": None}
