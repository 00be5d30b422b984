"""An instrument: its effects, its first stage, and what a weak one does to them."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import expit

from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.design_checks import classical_average
from tests.dense import assert_close
from tests.designs.test_twins import Twin
from tests.kinds.studies import NEW, assert_near, fit, fitted, instrumented


def test_the_effects_are_the_true_ones_where_a_plain_comparison_is_not():
    model, data = fitted("instrument"), instrumented()
    naive = np.linalg.lstsq(data["X"].assign(one=1, t=data["treatment"]), data["y"])[0][-1]
    assert_near(average := model.average_effect(), 1)
    assert naive - 1 > 5 * average["std_error"].item()
    assert_near(model.effect_table(NEW).rename(columns={"effect": "estimate"}), 1 + NEW.age)
    assert_near(model.average_effect(by=data["X"].age > 0), [0.5, 1.5])
    assert_near(model.best_linear_projection(["age"]), [1, 1])


def test_the_effects_are_those_of_the_dense_posterior_on_the_push():
    dense, data = Twin(fitted("instrument")), instrumented()
    model, x = dense.fit.input_map.assignment, dense.fit.sample.x
    push = model.compliance(x) * (data["instrument"] - expit(model.score(x)))
    rest = data["treatment"] - expit(model.means[0](x)) - push
    dense.rows[2][:, 1:] = torch.tensor(np.c_[push, rest] / model.unit)
    mean, covariance = dense.posterior(
        dense.effects(dense.fit.sample.encoder.transform(NEW).x, 0, 1)
    )
    assert_close(dense.model.effect(NEW), mean)
    assert_close(dense.model.average_effect(NEW)["estimate"].item(), mean.mean())
    assert (
        dense.model.effect_table(NEW)["std_error"] >= covariance.diag().sqrt().numpy() - 1e-9
    ).all()


def test_the_average_is_a_ratio_of_two_doubly_robust_means_and_its_interval_inverts_their_test():
    model, data = fitted("instrument"), instrumented()
    rows, stage, x = (
        leave_one_out(model.contrasts_[0]),
        model.fit_.input_map.assignment,
        model.fit_.sample.x,
    )
    z, chance = data["instrument"].to_numpy(), model.fit_.propensities
    taken = [
        expit(stage.means[0](x)) + stage.compliance(x) * (own - expit(stage.score(x)))
        for own in (0, 1)
    ]

    def scores(observed, low, high):
        return (
            high - low + z * (observed - high) / chance - (1 - z) * (observed - low) / (1 - chance)
        )

    on_t = scores(data["treatment"], *taken)
    on_y = scores(data["y"], *(rows.control_outcome + rows.effect * own for own in taken))
    found = model.average_effect().iloc[0]
    assert_allclose(found["estimate"], on_y.mean() / on_t.mean())
    assert_allclose(model.first_stage()["estimate"], on_t.mean())
    ratios = [
        (on_y - end * on_t).mean() / (on_y - end * on_t).sem() for end in found[["lower", "upper"]]
    ]
    assert_allclose(ratios, [1.96, -1.96], atol=2e-3)


def test_the_classical_estimate_is_two_stage_least_squares():
    data = instrumented()
    Z, W = (
        data["X"].assign(one=1, last=data[name]).to_numpy() for name in ("instrument", "treatment")
    )
    solved = np.linalg.solve(Z.T @ W, Z.T)
    residual = data["y"] - W @ solved @ data["y"]
    found = classical_average(fitted("instrument").contrasts_[0]).iloc[0]
    assert_allclose(found.iloc[:2], [solved[-1] @ data["y"], np.linalg.norm(solved[-1] * residual)])


def test_an_instrument_that_is_the_treatment_gives_the_plain_fit():
    data = instrumented(600)
    data["instrument"] = data["treatment"]
    model, plain = fit(data), fit({name: data[name] for name in ("X", "y", "treatment")})
    ours, theirs = model.average_effect().iloc[0], plain.average_effect().iloc[0]
    assert abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["std_error"]
    assert ours["std_error"] == pytest.approx(theirs["std_error"], rel=0.05)
    rows = plain.effect_table(NEW)
    assert (np.abs(model.effect(NEW) - rows["effect"]) < rows["std_error"]).all()


def test_a_weak_instrument_is_warned_of_and_its_interval_has_no_ends():
    with pytest.warns(DataWarning, match="instrument is weak"):
        model = fit(instrumented(400, strength=0.0))
    assert model.average_effect()[["lower", "upper"]].iloc[0].tolist() == [-np.inf, np.inf]
    assert "instrument is weak" in model.summary()


def test_rows_that_the_instrument_does_not_move_get_wide_intervals():
    model = fit(data := instrumented(2000, moved=lambda X: 1.5 * (X.income > 0)))
    moved, unmoved = model.effect_table(NEW[:2].assign(age=0, income=[0.7, -0.7]))["std_error"]
    assert unmoved > 4 * moved
    richer = data["X"].income > 0
    taken = data["treatment"].groupby([richer, data["instrument"]]).mean().unstack()
    assert_near(model.first_stage(by=richer), taken[1] - taken[0], errors=0.5)


def test_an_amount_beside_a_numeric_instrument_has_a_slope_for_one_unit():
    rng = np.random.default_rng(1)
    data, (hidden, z) = instrumented(600), rng.normal(size=(2, 600))
    dose = 12 - 1.5 * z + 2 * hidden + data["X"].income
    y = 0.3 * dose + hidden + 0.3 * rng.normal(size=600)
    model = fit(data | {"y": y, "treatment": dose, "instrument": z + data["X"].age})
    assert_near(model.average_effect(), 0.3)
    assert_near(model.first_stage(), -1.5)
    one, four = (model.average_effect(T0=10, T1=end).iloc[0, :4] for end in (11, 14))
    assert_allclose(four, 4 * one)


def test_held_out_rows_need_their_instrument():
    model, new = fitted("instrument"), instrumented(seed=1)
    assert_near(model.calibration(**new), 1)
    with pytest.raises(InputError, match="held-out rows need it"):
        model.calibration(new["X"], new["y"], treatment=new["treatment"])


def test_without_covariates_each_group_gets_its_own_wald_estimate():
    rng, group = np.random.default_rng(0), pd.Series(np.arange(2000) % 2 == 0)
    z = pd.Series(rng.random(2000) < np.where(group, 0.8, 0.2))
    t = 1.0 * (z & (rng.random(2000) < np.where(group, 0.4, 0.7)))
    y = t * np.where(group, 1, 4) + rng.normal(size=2000)
    model = fit({"X": None, "y": y, "treatment": t, "instrument": z})
    on_y, on_t = (own.groupby([group, z]).mean().unstack().diff(axis=1)[True] for own in (y, t))
    assert_near(model.first_stage(by=group), on_t.to_numpy(), errors=0.2)
    assert_near(model.average_effect(by=group), (on_y / on_t).to_numpy(), errors=0.2)
    assert model.first_stage(by=z)["estimate"].isna().all()
