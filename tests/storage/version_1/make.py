"""Made the files beside it, from simulated data.

They stand for models that users saved in format version 1, which must keep loading and giving the
same answers. So do not run this again to mend a test: a new format gets a folder of its own.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from sklearn.linear_model import LogisticRegression

from ppk_torch import PropensityPatchworkKriging

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": rng.integers(20, 80, 130),
        "income": np.where(rng.uniform(size=130) < 0.1, np.nan, rng.lognormal(10, 1, 130).round()),
        "city": rng.choice(["Lyon", "Köln", "Porto"], 130),
        "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, 130), "D"),
    }
)
# A curved score and a step in the effect bring in more parts of the default model.
t = (rng.uniform(size=130) < 0.1 + (X.age - 50) ** 2 / 1000).rename("coupon")
y = (X.age / 20 - 3 + t * (1 + 3 * (X.age > 50)) + rng.normal(size=130) / 2).rename("spend")

kernel = ScaleKernel(MaternKernel(lengthscale_prior=GammaPrior(3.0, 1.0))) + LinearKernel()
models = {
    "default": {},
    "paper": {"preset": "paper", "effect_kernel": kernel, "propensity": LogisticRegression()},
}
for name, options in models.items():
    model = PropensityPatchworkKriging(n_regions=3, n_boundary_points=2, **options)
    model.fit(X[:120], y[:120], treatment=t[:120]).save(Path(__file__).with_name(f"{name}.ppk"))
    expected = X[120:].join(model.effect_table(X[120:]))
    expected["outcome"] = model.predict(X[120:], treatment=1)
    expected.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
