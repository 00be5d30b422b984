import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from ppk_torch import load
from ppk_torch.datasets import Simulation
from ppk_torch.fitting.default.directions import NAMES, PROGNOSTIC, outcome_directions
from ppk_torch.runtime.shards import ALONE
from tests.estimators import fit

rng = np.random.default_rng(0)
x, t, noise = rng.normal(size=(500, 6)), rng.integers(0, 2, 500), rng.normal(size=500) / 2
WEIGHTS = np.array([1, -1, 1, 0, 0.5, 0]) / 3.25**0.5
EFFECT = 2 * np.exp(0.7 * x @ WEIGHTS)


@pytest.fixture(scope="module")
def model():
    return fit(Simulation(x, x[:, 0] + t * EFFECT + noise, t, EFFECT, None))


def test_only_the_arm_that_bends_gets_a_direction():
    found = outcome_directions(x, np.where(t, EFFECT, x[:, 0]) + noise, t, True, ALONE)
    assert list(found) == [NAMES[1], PROGNOSTIC]
    assert_allclose(found[NAMES[1]], WEIGHTS, atol=0.08)


def test_a_curve_in_each_covariate_or_wild_noise_is_no_direction():
    for y in (np.abs(x[:, :3]).sum(1) + noise, x[:, 0] + rng.standard_cauchy(500)):
        assert list(outcome_directions(x, y, t, True, ALONE)) == [PROGNOSTIC]


def test_a_direction_is_saved_and_differentiated(model, tmp_path):
    assert len(model.fit_.input_map.directions) > 1
    model.save(tmp_path / "bent.ppk")
    assert_allclose(load(tmp_path / "bent.ppk").effect_table(x[:9]), model.effect_table(x[:9]))
    rows = torch.tensor(x[:2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda X: model.effect_distribution(X).mean, rows)


def test_hyperparameters_with_a_direction_serve_a_table_without(model):
    straight = Simulation(x, x[:, 0] + t + noise, t, None, None)
    other = fit(straight, hyperparameters=model.hyperparameters_, optimizer=None)
    assert len(other.fit_.input_map.directions) == 1  # the prognostic score
    kept = other.hyperparameters_.filter(like="lengthscale")
    assert_allclose(kept, model.hyperparameters_[kept.columns])
