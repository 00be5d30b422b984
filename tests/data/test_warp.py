"""A wild value in a covariate does not blind the default model to the other rows."""

import numpy as np
import pytest
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.data.warp import Warp
from ppk_torch.errors import PPKWarning


def test_only_a_crushed_column_is_squeezed_and_the_squeeze_inverts():
    x = np.random.default_rng(0).standard_normal((500, 3))
    x[:, 1], x[0, 2] = np.exp(1.5 * x[:, 1]), 1e7
    x = (x - x.mean(0)) / x.std(0)
    warp = Warp.fit(x, np.ones(3, dtype=bool))
    assert warp.columns.tolist() == [2]
    np.testing.assert_allclose(warp.invert(warp(x)), x, rtol=1e-9)


@pytest.mark.parametrize("code", [9_999, 999_999_999])
def test_a_confounder_with_a_wild_value_is_still_adjusted_for(code, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 2))
    t = rng.binomial(1, expit(x[:, 0]))
    y = 3 * x[:, 0] + t + 0.3 * rng.standard_normal(400)
    x[0, 0] = code
    with pytest.warns(PPKWarning) as caught:
        model = PropensityPatchworkKriging().fit(x, y, treatment=t)
    assert any("typing error" in str(warning.message) for warning in caught)
    assert np.median(np.abs(model.effect(x) - 1)) < 0.2
    model.save(tmp_path / "model.ppk")
    np.testing.assert_allclose(load(tmp_path / "model.ppk").effect(x), model.effect(x), atol=1e-10)
