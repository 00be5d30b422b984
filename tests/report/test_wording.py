"""What the page says of each kind of study. Its plots are left undrawn, for speed."""

from dataclasses import replace

import pytest

from ppk_torch.data import rounding
from ppk_torch.diagnostics.confounding import strongest_covariate
from ppk_torch.errors import InputError
from ppk_torch.estimator import with_contrasts
from ppk_torch.fitted.contrast import contrasts_of
from ppk_torch.report import blocks, checks, comparisons, render_report, sections
from ppk_torch.report.blocks import typeset
from tests.designs import studies as designs
from tests.report.pages import Page, headline, section
from tests.report.studies import lower_is_better, poor_overlap, yes_no
from tests.studies import fitted

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    for module in (checks, comparisons, sections):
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
    lyon = model.average_effect(target="overlap", by="city").loc["Lyon"]
    assert typeset(rounding.interval(lyon)) in section(render_report(model, by="city"), "groups")


def test_clustered_rows_are_not_said_to_be_independent():
    text = Page(render_report(designs.fitted("households"))).text
    assert "120 clusters" in text
    assert "taken as independent" not in text


def test_lower_is_better_turns_the_wording_round_and_keeps_the_sign():
    html = render_report(lower_is_better(fitted()))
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
    assert typeset(rounding.interval(tree.value.loc["rule vs everybody"])) in text
    assert "free and unlimited" not in text
