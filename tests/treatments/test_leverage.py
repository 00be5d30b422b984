import numpy as np
from scipy.special import expit

from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.treatments.scores import leverage
from ppk_torch.treatments.scores.leverage import held_out_logits, slope_deviations
from ppk_torch.treatments.scores.models import fit_logistic

rng = np.random.default_rng(0)
x = rng.normal(size=(200, 30))


def test_held_out_logits_are_near_those_of_a_refit_without_each_row():
    few, t = x[:, :8], rng.binomial(1, expit(x[:, 0])).astype(float)
    fitted = fit_logistic(few, t, penalty=1.0)(few)
    refits = [
        fit_logistic(np.delete(few, i, 0), np.delete(t, i), penalty=1.0)(few[[i]])[0]
        for i in range(200)
    ]
    gap = np.abs(held_out_logits(few, t, fitted, INDEPENDENT) - refits).mean()
    assert gap < np.abs(fitted - refits).mean() / 20


def test_idle_covariates_are_shrunk_but_no_straight_or_curved_confounder():
    t = rng.binomial(1, expit(1.5 * x[:, 0] + 3 * np.abs(x[:, 1]) - 2.4)).astype(float)
    deviations = slope_deviations(x, t, INDEPENDENT)
    assert deviations[:2].tolist() == [1, 1]
    assert deviations[2:].max() < 0.3


def test_a_wide_table_gets_the_deviations_of_the_whole_search(monkeypatch):
    own = np.random.default_rng(1)
    wide = own.normal(size=(600, 150))
    t = own.binomial(1, expit(wide[:, 0] + wide[:, 1:].sum(1) / 12)).astype(float)
    quick = slope_deviations(wide, t, INDEPENDENT)
    assert 0 < quick[1:].min() < 1
    monkeypatch.setattr(leverage, "WIDE_COLUMNS", 150)
    np.testing.assert_array_equal(quick, slope_deviations(wide, t, INDEPENDENT))
