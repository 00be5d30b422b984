"""Far values of a covariate neither blind the default model nor get extreme scores."""

import numpy as np
import pytest
from scipy.special import expit, logit

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.data.warp import Warp, crushed, long_tailed
from ppk_torch.errors import PPKWarning
from ppk_torch.runtime.shards import ALONE


def test_a_long_tail_is_told_from_a_wild_value_and_the_squeeze_inverts():
    x = np.random.default_rng(0).standard_normal((500, 3))
    x[:, 1], x[0, 2] = np.exp(1.5 * x[:, 1]), 1e7
    x = (x - x.mean(0)) / x.std(0)
    assert long_tailed(x, np.ones(3, dtype=bool), ALONE) == [1, 2]
    assert crushed(x, np.ones(3, dtype=bool), ALONE) == [2]
    warp = Warp.fit(x, [1, 2], ALONE)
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


def test_the_score_does_not_run_on_along_a_long_tail():
    def worst_logit_error(rng):
        log_income = rng.standard_normal(400)
        x, t = np.exp(log_income)[:, None], rng.binomial(1, expit(0.3 * log_income))
        model = PropensityPatchworkKriging(optimizer=None).fit(x, rng.normal(size=400), treatment=t)
        return np.abs(logit(model.propensity_score(x)) - 0.3 * log_income).max()

    assert np.mean([worst_logit_error(np.random.default_rng(seed)) for seed in range(8)]) < 0.7
