import numpy as np
import pandas as pd
import pytest

from ppk_torch.errors import InputError
from tests.designs import studies as designs
from tests.in_use.studies import covers, draw, fitted, warned

TRIAL, USUAL = draw(3000, 2, chance=0.85, season=3), draw(1000, 3)
TRUTH = 1 + TRIAL["X"].b
PAIRED = ["ours", "difference", "difference_std_error", "difference_lower", "difference_upper"]
CHECKS = ("calibration", "calibration_curve", "targeting_curve", "targeting_area", "policy_value")


@pytest.mark.parametrize("chance", [None, 0.85])
def test_a_later_trial_brings_its_own_chances_and_its_own_level(chance):
    found, text = warned(lambda: fitted().policy_value(**TRIAL, propensity_score=chance, cost=1))
    assert ("do not fit these rows" in text) == (chance is None)
    assert all(map(covers, (row for _, row in found.iterrows()), (0.399, 0, 0.399)))
    assert found["std_error"].max() < 0.07


def test_rows_that_were_assigned_as_before_get_no_note_and_wrong_chances_do():
    assert not warned(lambda: (fitted().calibration(**USUAL), fitted().score(**USUAL)))[1]
    assert "say 50.0%" in warned(lambda: fitted().calibration(**TRIAL, propensity_score=0.5))[1]


def test_the_same_share_treated_by_another_covariate_is_noticed():
    later = draw(1000, 3)
    later["treatment"] = 1 * (later["X"].a + later["X"].b + np.sin(np.arange(1000)) * 2 > 0)
    assert "do not fit" in warned(lambda: fitted().targeting_area(**later))[1]


@pytest.mark.parametrize("chance", [None, 0.85])
def test_the_score_on_a_later_trial_charges_a_bias_its_square(chance):
    def score(**more):
        return fitted().score(**TRIAL, propensity_score=chance, **more)

    (ours, found), _ = warned(lambda: (score(), score(effects=TRUTH + 1).iloc[0]))
    assert found["ours"] == pytest.approx(ours)
    assert covers(found, -0.85 * 0.15, "difference_")


@pytest.mark.parametrize("check", CHECKS)
def test_our_own_effects_as_anothers_differ_by_nothing_and_noisy_ones_are_paired(check):
    def judge(effects):
        cost = {"cost": 1} if check == "policy_value" else {}
        return getattr(fitted(), check)(**TRIAL, propensity_score=0.85, effects=effects, **cost)

    own = fitted().effect(TRIAL["X"])
    ours, same, noisy = judge(None), judge(own), judge(own + 0.1 * TRIAL["X"].a)
    pd.testing.assert_frame_equal(same.drop(columns=PAIRED), ours)
    np.testing.assert_allclose(same[PAIRED[1:]], 0, atol=1e-9)
    np.testing.assert_allclose(noisy["difference"], noisy["estimate"] - ours["estimate"], atol=1e-9)
    assert 0 < noisy["difference_std_error"].mean() < 0.8 * noisy["std_error"].mean()


def test_a_slope_of_doubled_effects_is_half_ours_with_half_its_error():
    found = fitted().calibration(**USUAL, effects=2 * fitted().effect(USUAL["X"]))
    np.testing.assert_allclose(found["estimate"], found["ours"] / 2)
    np.testing.assert_allclose(found["difference_std_error"], found["std_error"], rtol=0.02)


def test_the_present_rule_is_valued_beside_ours():
    present = 1 * (TRIAL["X"].a > 0)
    found = fitted().policy_value(**TRIAL, propensity_score=0.85, cost=1, rule=present)
    assert covers(found.loc["rule vs nobody"], 0)
    assert covers(found.loc["rule vs nobody"], -0.399, "difference_")
    assert found["share_treated"].iloc[0] == pytest.approx(present.mean())


@pytest.mark.parametrize("name", ["everything", "dose"])
def test_other_designs_are_judged_under_another_assignment(name):
    model = designs.fitted(name)
    later = designs.draw(designs.DESIGNS[name], n_rows=1500, seed=1)[0]
    level = pd.factorize(later["treatment"], sort=True)[0]
    kept = (level > np.quantile(level, 0.4)) == (later["X"].age > 0)
    kept |= np.arange(1500) % 4 == 0
    later = {key: own[kept.to_numpy()] for key, own in later.items()}
    effects = warned(lambda: model.effect(later["X"]))[0]
    found, text = warned(lambda: model.calibration(**later, effects=-effects))
    assert "do not fit" in text
    np.testing.assert_allclose(found["estimate"], -found["ours"])
    assert warned(lambda: model.score(**later, effects=-effects))[0]["difference_upper"].item() < 0
    control = np.repeat(model.contrasts_[0].control, kept.sum())
    found = warned(lambda: model.policy_value(**later, rule=control))[0].loc["rule vs nobody"]
    assert found["estimate"] == 0 > found["difference"]


def test_a_later_trial_of_two_of_three_arms_judges_their_contrast():
    later = designs.draw({"arms"}, n_rows=1500, seed=1)[0]
    later = {key: own[later["treatment"] != "<b>call"] for key, own in later.items()}
    view = designs.fitted("arms").contrast("none", "=letter")
    assert covers(warned(lambda: view.policy_value(**later))[0].loc["everybody vs nobody"], 0.5)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda model: model.calibration(effects=np.ones(1200)), "X, y and treatment together"),
        (lambda model: model.calibration(**USUAL, effects=np.ones(3)), "effects has shape"),
        (lambda model: model.score(**USUAL, effects=USUAL["y"] * np.nan), "finite number"),
        (lambda model: model.policy_value(USUAL["X"], rule=np.ones(1000)), "judged on outcomes"),
        (lambda model: model.policy_value(**USUAL, rule=np.full(1000, 2)), "rule"),
    ],
)
def test_anothers_effects_or_rule_must_match_the_held_out_rows(ask, words):
    with pytest.raises(InputError, match=words):
        ask(fitted())
