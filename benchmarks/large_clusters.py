"""Time and peak memory where many large clusters drive both the treatment and the outcome.

    python -m benchmarks.large_clusters

The true average effect is 1. The time is the processor's, for the fit and the average.
"""

import time
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from benchmarks import command
from benchmarks.tables import Mean, markdown
from benchmarks.timing import peak_bytes
from ppk_torch import PropensityPatchworkKriging

SIZES, QUICK_SIZES, SEED = (1000, 2000), (8, 60), 500


def main(argv: Sequence[str] | None = None) -> None:
    args = command.parse(command.parser(__doc__), argv)
    n_clusters, size = QUICK_SIZES if args.quick else SIZES
    rng, cluster = np.random.default_rng(SEED), np.arange(n_clusters * size) // size
    X, level = rng.normal(size=(len(cluster), 5)), rng.normal(size=n_clusters)[cluster]
    t = rng.random(len(X)) < expit(X[:, 0] / 2 + level / 2)
    y = X[:, 0] + level + t * (1 + X[:, 1] / 2) + rng.normal(size=len(X))

    start = time.process_time()
    model = PropensityPatchworkKriging(verbose=False).fit(X, y, treatment=t, cluster=cluster)
    average = model.average_effect().iloc[0]
    row = {
        "clusters": f"{n_clusters:,}",
        "rows in each": f"{size:,}",
        "CPU s": time.process_time() - start,
        "peak GB": peak_bytes() / 1e9,
        "average": Mean(average["estimate"], average["std_error"]),
    }
    command.write(args.output / "large-clusters.md", markdown([row]))


if __name__ == "__main__":
    main()
