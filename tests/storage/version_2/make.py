"""Made the files beside it, from simulated data.

They stand for models that users saved in format version 2, so do not run this again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from ppk_torch import PropensityPatchworkKriging

rng = np.random.default_rng(0)
shop = rng.integers(0, 70, 190)
X = pd.DataFrame(rng.normal(size=(190, 3)).round(2), columns=["a", "b", "c"])
t, index = rng.binomial(1, expit(X.a / 2)), (X.a + X.b - X.c) / 2
amount = X.a + t * 2 * np.exp(index) + rng.normal(size=190) / 4
shops = X.assign(shop=[f"shop {i}" for i in shop])

studies = {
    "direction": (X, amount, {}),
    "levels": (shops, t + 2 * np.sin(shop) + rng.normal(size=190) / 2, {}),
    "binary": (X, rng.binomial(1, expit(index + t)), {"propensity": LogisticRegression()}),
    "nonnegative": (X, rng.poisson(np.exp(index + t / 2)), {}),
}
for name, (table, y, options) in studies.items():
    model = PropensityPatchworkKriging(n_regions=3, n_inducing_points=8, **options)
    model.fit(table[:180], y[:180], treatment=t[:180]).save(Path(__file__).with_name(f"{name}.ppk"))
    expected = table[170:].join(model.effect_table(table[170:]))
    expected["outcome"] = model.predict(table[170:], treatment=1)
    expected.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
