import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.diagnostics.heterogeneity import heterogeneity_test
from ppk_torch.inference.events import unseen_events
from ppk_torch.treatments.influence import CrossFitted
from tests.real_studies.studies import fit, holds, start


def trial(y, t, risk):
    one = np.ones(len(y))
    return CrossFitted(1.0 * y, 1.0 * t, t.mean() * one, risk * one, 0 * one, INDEPENDENT)


@pytest.fixture(scope="module", params=["yes/no", "amounts"])
def no_treated_event(request):
    rng, X = start(1500)
    t, events = np.arange(1500) % 20 == 0, rng.random(1500) < 0.02
    size = 1 if request.param == "yes/no" else 40
    y = (events & ~t) * (1 if size == 1 else rng.gamma(4, size / 4, 1500))
    return fit(X, y, t)[0], size


def test_an_arm_without_events_is_known_as_the_rule_of_three_says(no_treated_event):
    model, size = no_treated_event
    average = model.average_effect()
    assert holds(average, 0)
    assert 2 / 75 < (average.upper - average.estimate).item() / size < 6 / 75


def test_an_arm_without_events_makes_no_doubly_robust_answer_clear(no_treated_event):
    model, _ = no_treated_event
    assert holds(model.average_effect(target="treated"), 0)
    assert holds(model.best_linear_projection(), 0)
    assert holds(model.effect_curve("a", method="aipw"), 0)
    assert holds(model.calibration_curve(n_groups=2), 0)
    assert holds(model.policy_value(), 0)
    bounds = model.confounding_bounds(0, 0)
    assert_allclose(bounds[["lower", "upper"]], model.average_effect()[["lower", "upper"]])


def test_a_group_without_events_is_known_less_well_than_a_larger_one():
    rng, X = start(1000, "a")
    X["site"] = np.where(np.arange(1000) < 80, "small", "large")
    y = (rng.random(1000) < 0.03) & (X.site == "large")
    model, _ = fit(X, y, np.arange(1000) % 2, propensity_score=0.5)
    errors = model.average_effect(by="site").std_error
    assert 2 * errors["large"] < errors["small"] < 0.1


def test_one_event_makes_no_ratio_clear():
    rng, X = start(1200)
    t, y = np.arange(1200) % 2, rng.random(1200) < 0.012
    y[t == 1], y[1] = False, True
    assert holds(fit(X, y, t, propensity_score=0.5)[0].average_effect(scale="ratio"), 1)


def test_an_arm_without_events_gets_two_and_one_with_three_gets_fewer():
    t, y = np.arange(400) < 100, np.arange(400) >= 397
    weights = np.where(t, 1 / 100, -1 / 300)[:, None]
    for given in (weights, sparse.csr_array(weights)):
        assert_allclose(unseen_events(trial(y, t, 0), given), 2 / 100**2 + 1.7 / 300**2)


def test_none_are_added_where_they_are_many_or_no_outcome_is_usual():
    y, t = np.random.default_rng(0).normal(size=2000), np.arange(2000) % 2
    for outcome in (y, y > 1):
        assert unseen_events(trial(outcome, t, 0), np.ones((2000, 1))).item() == 0


def test_a_rare_outcome_shows_no_variation_where_there_is_none():
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        t, y = rng.random(1000) < 0.1, rng.random(1000) < 0.01
        found.append(heterogeneity_test(rng.normal(size=(1000, 3)), trial(y, t, 0.01))["p_value"])
    assert ((pd.DataFrame(found) < 0.05).mean() <= 0.08).all()
