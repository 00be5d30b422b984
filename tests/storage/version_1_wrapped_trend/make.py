"""Made the files beside it with the release of format version 1. Do not run it again.

That release shared no trend that stood inside another kernel, and its files must go on so.
"""

from pathlib import Path

import pandas as pd
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel

from ppk_torch import PropensityPatchworkKriging, TrendKernel
from ppk_torch.datasets import make_setup

data = make_setup("B", 100)
X, points = pd.DataFrame(data.X).add_prefix("x"), torch.tensor(data.X[:4])
model = PropensityPatchworkKriging(
    preset="paper",
    n_regions=3,
    effect_kernel=ScaleKernel(TrendKernel(MaternKernel(), points)) + LinearKernel(),
    baseline_kernel=TrendKernel(MaternKernel(), points[:, :2], active_dims=[3, 1]),
)
model.fit(X[:90], data.y[:90], treatment=data.treatment[:90])
model.save(Path(__file__).with_name("paper.ppk"))
expected = X[90:].join(model.effect_table(X[90:]))
expected["outcome"] = model.predict(X[90:], treatment=1)
expected.to_csv(Path(__file__).with_name("paper.csv"), index=False)
