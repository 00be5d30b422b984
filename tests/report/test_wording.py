"""What the page says of each kind of study. Its plots are left undrawn, for speed."""

import re
from dataclasses import replace

import numpy as np
import pytest

from ppk_torch.data import rounding
from ppk_torch.diagnostics.confounding import strongest_covariate
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.estimator import with_contrasts
from ppk_torch.fitted.contrast import contrasts_of
from ppk_torch.report import blocks, checks, comparisons, decisions, render_report, sections
from ppk_torch.report.blocks import typeset
from tests.designs import studies as designs
from tests.report.pages import Page, headline, section, shown_interval
from tests.report.studies import lower_is_better, poor_overlap, yes_no
from tests.studies import draw, fitted, quick

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    for module in (checks, comparisons, decisions, sections):
        monkeypatch.setattr(
            module, "picture", lambda _, title, caption, n=0: blocks.Picture(title, caption, "")
        )


def points(row):
    return typeset(rounding.interval(100 * row[["estimate", "lower", "upper"]]))


def test_rows_left_out_reach_the_headline_only_when_they_are_many():
    many, few = (render_report(fitted(), left_out=n) for n in (278, 3))
    assert "41% of the rows were left out (278 of 678)" in headline(many)
    assert "left out" not in headline(few)
    assert "400 rows (3 more left out)" in Page(few).text


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"left_out": -1}, "whole number from 0"),
        ({"left_out": 0.41}, "whole number from 0"),
        ({"policy": "tree"}, "result of model.policy_tree"),
        ({"benchmark": "town"}, "no column 'town'"),
    ],
)
def test_a_mistaken_option_is_refused_with_its_remedy(option, message):
    with pytest.raises(InputError, match=message):
        render_report(fitted(), **option)


def test_a_yes_no_outcome_is_in_points_beside_its_base_rates():
    model, (X, y, t) = yes_no()
    html = render_report(model, by="city")
    assert "percentage points" in headline(html)
    assert f"is {y[t == 0].mean():.0%} among the control rows" in headline(html)
    assert points(model.average_effect().iloc[0]) in section(html, "averages")
    lyon, base = model.average_effect(by="city").loc["Lyon"], y[(t == 0) & (X.city == "Lyon")]
    assert f"{points(lyon)}{base.mean():.0%}" in section(html, "groups")


def test_under_poor_overlap_the_headline_and_the_groups_are_of_comparable_rows():
    model = poor_overlap()
    comparable, everyone = (model.average_effect(target=own).iloc[0] for own in ("overlap", "all"))
    opening = headline(render_report(model))
    assert typeset(rounding.interval(comparable)) in opening
    assert typeset(rounding.interval(everyone)) not in opening
    assert "the average that the data can support" in opening
    lyon = shown_interval(model.average_effect(target="overlap", by="city"), "Lyon")
    assert lyon in section(render_report(model, by="city"), "groups")


def test_clustered_rows_are_not_said_to_be_independent():
    text = Page(render_report(designs.fitted("households"))).text
    assert "120 clusters" in text
    assert "taken as independent" not in text


def test_lower_is_better_turns_the_wording_round_and_keeps_the_sign():
    model = lower_is_better(fitted())
    html = render_report(model, policy=model.policy_tree())
    assert rounding.interval(fitted().average_effect().iloc[0]) in headline(html)
    assert "raises sales, which is a harm" in headline(html)
    assert "a clear fall in sales for none of the rows" in section(html, "more")
    assert "with the lowest predicted effects" in section(html, "checks")
    assert "A gain is a fall in sales" in section(html, "rule")


def test_the_best_of_several_arms_leads_and_alone_is_bounded():
    model = designs.fitted("arms")
    effects = model.average_effect()["estimate"]
    for shown, best in ((model, effects.idxmax()), (lower_is_better(model), effects.idxmin())):
        html = render_report(shown)
        assert f" {best} raises" in headline(html)
        assert Page(html).text.count("To erase") == 1
        assert f"To erase the average effect of {best}," in section(html, "findings")
    assert "No arm has a better estimate than none" in headline(html)
    assert "outcome is lowest in that arm" in section(html, "arms")


def test_a_dose_opens_with_the_shape_of_its_response_and_gets_no_rule():
    html = render_report(designs.fitted("dose"))
    assert "If every row had the same dose" in headline(html)
    assert 'id="rule"' not in html


def test_hidden_confounding_is_set_beside_the_strongest_covariate_or_the_one_named():
    model = fitted()
    needed = f"must explain {model.confounding_bounds()['robustness_value'].item():.0%} of"
    usual, named = (
        section(render_report(model, benchmark=b), "findings") for b in (None, "income")
    )
    assert needed in usual
    assert f"strongest measured covariate, “{strongest_covariate(*model.contrasts_)}”" in usual
    assert "as strong as “income”" in named


def test_known_chances_of_treatment_need_no_bound_on_confounding():
    fit = fitted().fit_
    known = replace(fit, sample=replace(fit.sample, known_scores=fit.propensities))
    trial = with_contrasts(fitted(), contrasts_of(known))
    text = section(render_report(trial), "findings")
    assert "chances that were supplied" in text
    assert "To erase" not in text


def test_a_given_rule_takes_the_place_of_the_default():
    tree = fitted().policy_tree(max_depth=1, cost=2)
    text = section(render_report(fitted(), policy=tree), "rule")
    assert all(rule in text for rule in tree.leaves.index)
    assert shown_interval(tree.value.iloc[[0, 2]], "rule vs everybody") in text
    assert "It takes treating a row to cost 2, counted in sales" in text
    assert "Profit by share treated" in text


def test_a_rule_is_offered_unasked_where_it_beats_one_arm_for_all():
    X, y, t = draw()
    model = quick(optimizer=None, n_regions=1).fit(X, y - 2 * t, treatment=t)
    html, tree = render_report(model), model.policy_tree()
    assert all(rule in section(html, "rule") for rule in tree.leaves.index)
    assert "did better than either" in section(html, "rule")
    assert "free and unlimited" in section(html, "rule")
    assert "beats one arm for all" in headline(html)


def test_a_gap_that_is_not_clear_leaves_the_headline_to_the_average():
    html = render_report(fitted(), by=(np.arange(400) % 3).astype(str))
    assert headline(html).startswith("Average effect")
    assert "does not clearly differ by group" in section(html, "groups")


def warnings_box(html):
    start = html.index('<div class="warnings"')
    return Page(html[start : html.index("</div>", start)]).text


def test_a_threat_stands_alone_and_a_note_on_missing_cells_goes_below():
    X, y, t = draw(150)
    X["income"] = X.income.mask(X.index < 2)
    model = quick(optimizer=None).fit(X, y, treatment=t + 1)
    html = render_report(model, labels={"income": "Yearly pay"})
    assert warnings_box(html).endswith("If 1 means yes, every effect has the wrong sign.")
    assert "confounding" not in warnings_box(html)
    assert "hidden confounding" in section(html, "findings")
    assert "missing" not in section(html, "findings")
    assert "Column 'Yearly pay' is missing in 2 rows" in section(html, "data")
    assert not re.search(r"treated=|--\w|income", Page(html).text)


def test_a_title_and_labels_take_the_place_of_the_names():
    labels = {"sales": "<b>Sales", "city": "Home town", "coached": "Coaching", 1: "coached"}
    tree = fitted().policy_tree(1, cost=2)
    html = render_report(fitted(), "city", policy=tree, title="Spring & fall", labels=labels)
    text = Page(html).text
    assert "<h1>Spring &amp; fall</h1>" in html
    assert "“coached” against the control, “arm 0”" in text
    assert "Home town is Köln" in text
    assert "<b>Sales" in text
    assert not re.search(r"\b(city|sales)\b", text)
    with pytest.warns(PPKWarning, match="'town', which the report does not show"):
        render_report(fitted(), labels={"town": "Town"})


def test_a_trial_checks_its_shares_and_balance_and_says_nothing_of_confounding():
    X, y, _ = draw(150)
    t = np.arange(150) % 3
    model = quick(optimizer=None, randomized=True, treatment_kind="arms")
    text = Page(render_report(model.fit(X, y + t, treatment=t))).text
    assert "On average, arm 2 raises sales" in text
    assert "Do the arms have their planned shares? Yes" in text
    assert "Were the arms alike beforehand? Yes" in text
    assert "confound" not in text + model.summary()


def test_a_risk_ratio_has_its_e_value_beside_it():
    model = yes_no()[0]
    e_value = model.average_effect(scale="ratio")["e_value"].item()
    assert f"Its E-value is {e_value:.2f}" in section(render_report(model), "more")
