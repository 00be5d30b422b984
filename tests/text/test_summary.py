import numpy as np
import pandas as pd
import pytest

from ppk_torch.data import rounding
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.report import render_report
from ppk_torch.text.decision_summary import confounding_sentence
from ppk_torch.text.findings import Findings, best_shares
from ppk_torch.text.group_findings import GroupFindings
from ppk_torch.text.summary import summarise
from ppk_torch.text.units import Unit
from tests.designs import studies as designs
from tests.report.studies import lower_is_better, poor_overlap, yes_no
from tests.studies import draw, fitted, quick


def test_the_summary_is_short_and_gives_the_findings_and_how_columns_were_read():
    text, overall = fitted().summary(), fitted().average_effect().iloc[0]
    assert text.startswith("Effect of coached (1 against 0) on sales")
    assert rounding.interval(overall) in text
    assert "Heterogeneity test: the effect varies" in text
    assert "hidden confounding" in " ".join(text.split())
    assert any(line.split()[:2] == ["city", "category"] for line in text.splitlines())
    assert len(text.splitlines()) < 30
    assert repr(text) == text


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_a_tiny_arm_falls_back_on_the_posterior_and_cannot_be_split():
    X, y, _ = draw(30)
    model = quick(n_regions=1).fit(X, y, treatment=X.index < 4)
    assert "Average effect (posterior)" in model.summary()
    assert "only 4 rows" in model.summary()
    with pytest.raises(InputError, match="smaller arm has 4 rows"):
        model.targeting_area()


def flat(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("estimate", "margin", "text"),
    [
        (7.6612, 0.68, "7.7 (95% interval 7.0 to 8.3)"),
        (7.6612, 0.25, "7.66 (95% interval 7.41 to 7.91)"),
        (7921.4, 2291.0, "7,900 (95% interval 5,600 to 10,200)"),
    ],
)
def test_a_figure_keeps_the_digits_that_its_interval_supports(estimate, margin, text):
    row = pd.Series({"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin})
    assert Unit().with_interval(row) == text
    assert Unit("10%").with_interval(row / 100) == text.replace(" (", " points (")


def test_many_rows_left_out_are_on_the_second_line():
    lines = summarise(fitted().contrasts_, left_out=278).splitlines()
    assert lines[1].startswith("41% of the rows were left out (278 of 678)")


def test_independence_is_stated_unless_there_are_clusters():
    assert "Rows are taken as independent" in flat(fitted().summary())
    assert "independent" not in designs.fitted("households").summary()


def test_a_yes_no_outcome_is_summarised_in_points():
    model, (_, y, t) = yes_no()
    text = flat(model.summary())
    assert rounding.interval(100 * model.average_effect().iloc[0]) in text
    assert f"base rate of bought is {y[t == 0].mean():.0%}" in text


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_under_poor_overlap_the_first_figure_is_of_comparable_rows():
    first = flat(poor_overlap().summary().split("\n\n")[1])
    assert first.startswith("Overlap is poor")
    assert rounding.interval(poor_overlap().average_effect(target="overlap").iloc[0]) in first


def test_the_gap_between_groups_is_judged_allowing_for_every_pair():
    contrasts, noise = fitted().contrasts_, np.random.default_rng(2).integers(0, 6, 400)
    groups = GroupFindings.of(Findings.of(*contrasts), noise)
    higher, lower = groups.table.index[list(groups.pair)]
    gap = fitted().compare_groups(noise, reference=lower).loc[higher]
    shown = groups.table["estimate"].round(1)
    assert groups.gap["estimate"] == pytest.approx(shown[higher] - shown[lower])
    assert groups.gap["upper"] == pytest.approx(gap["upper"])
    assert gap["p_value"] < 0.05 < 15 * gap["p_value"]
    assert f"does not clearly differ by group ({rounding.p_value(15 * gap['p_value'])}" in flat(
        summarise(contrasts, by=noise)
    )


def test_three_stray_rows_get_no_figures_and_move_no_other_groups():
    city = draw()[0]["city"]
    by = city.mask(city.index < 3, "other")
    groups = GroupFindings.of(Findings.of(*fitted().contrasts_), by)
    assert groups.table.loc["other", ["estimate", "lower", "upper"]].isna().all()
    with pytest.warns(DataWarning, match="other"):
        own = fitted().average_effect(by=by, method="aipw").drop("other")
    own = own.drop(columns="p_adjusted")
    pd.testing.assert_frame_equal(groups.table.drop("other")[own.columns], own)
    assert "has no figures" in flat(summarise(fitted().contrasts_, by=by))


def test_a_report_draws_groups_that_are_all_too_small():
    assert "has no figures" in render_report(fitted(), by=(np.arange(400) % 40).astype(str))


def test_where_lower_is_better_the_best_arm_is_that_with_the_lowest_outcome():
    model, X = designs.fitted("arms"), designs.draw({"arms"})[0]["X"]
    outcomes = pd.DataFrame({arm: model.predict(X, treatment=arm) for arm in model.arms_})
    for shown, best in (
        (model, outcomes.idxmax(axis=1)),
        (lower_is_better(model), outcomes.idxmin(axis=1)),
    ):
        expected = {arm: (best == arm).mean() for arm in model.arms_}
        assert best_shares(shown.contrasts_[0]).to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("ends", "ending"),
    [
        ((0.1, 0.5, 1.5, 1.9), "could not."),
        ((-0.1, 0.5, 1.5, 2.1), "could not, but the effect's sign would be in doubt."),
        ((-0.5, -0.1, 2.1, 2.5), "could."),
    ],
)
def test_the_sentence_on_confounding_follows_the_widest_bounds(ends, ending):
    columns = ["lower", "bound_lower", "bound_upper", "upper"]
    bounds = pd.DataFrame([(0.6, 1, 1, 1.4), ends], ["weak", "age"], columns).assign(
        robustness_value=0.12, treatment_share=0.05, outcome_share=0.2
    )
    sentence = confounding_sentence(bounds, {}, "it", is_strongest=False)
    assert "explain 12% of" in sentence
    assert sentence.endswith(f"“age” (treatment 5%, outcome 20%) {ending}")
