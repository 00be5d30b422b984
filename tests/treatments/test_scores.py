"""The models of the chance of treatment."""

import numpy as np
import pytest
from scipy.special import expit

from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.data.warp import Warp
from ppk_torch.treatments.scores.curvature import CurvedScore, fit_curved
from ppk_torch.treatments.scores.models import fit_logistic


def test_logistic_fit_solves_the_score_equations_and_survives_separation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    t = rng.binomial(1, expit(x[:, 0])).astype(float)
    assert np.abs(x.T @ (t - expit(fit_logistic(x, t)(x)))).max() < 1e-3
    assert np.isfinite(fit_logistic(x, (x[:, 0] > 0).astype(float))(x)).all()


def test_known_scores_are_recovered_as_soft_labels():
    x = np.random.default_rng(0).normal(size=(100, 2))
    model = fit_logistic(x, expit(0.5 + x @ [1, -2]))
    np.testing.assert_allclose([model.intercept, *model.coefficients], [0.5, 1, -2], atol=1e-3)


@pytest.mark.parametrize("curved", [False, True])
def test_curvature_is_added_only_where_the_data_show_it(curved):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 5))
    truth = expit(x[:, 0] + curved * 0.8 * x[:, 0] * x[:, 1])
    model, _ = fit_curved(x, rng.binomial(1, truth).astype(float), INDEPENDENT, Warp.identity())
    assert isinstance(model, CurvedScore) == curved
    assert np.abs(expit(model(x)) - truth).mean() < 0.03
    np.testing.assert_array_equal(model(x[7:8]), model(x)[7:8])
