import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from ppk_torch.data import rounding
from ppk_torch.errors import InputError
from ppk_torch.report import render_report, sections, write_report
from ppk_torch.text import summary
from tests.report.pages import Page, headline, section, shown_interval
from tests.studies import draw, fitted, quick

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")


@pytest.fixture(scope="module")
def html():
    return render_report(fitted(), by="city", notes=["Three lines were skipped."])


def test_findings_and_warnings_come_before_any_plot(html):
    opening = Page(html[: html.index("<img")]).text
    assert rounding.interval(fitted().average_effect().iloc[0]) in opening
    assert "Rows are taken as independent" in opening
    assert "No check on the data can rule out hidden confounding" in opening


def test_the_page_gives_the_groups_the_notes_and_how_columns_were_read(html):
    text = Page(html).text
    assert shown_interval(fitted().average_effect(by="city"), "Köln") in text
    assert "Three lines were skipped." in text
    assert fitted().fit_.sample.encoder.describe().loc["city", "detail"] in text


def test_groups_that_clearly_differ_head_the_page_with_figures_that_add_up(html):
    gap = fitted().compare_groups("city", reference="Lyon").loc["Köln"]
    interval = f"{gap['lower']:.1f} to {gap['upper']:.1f}"
    found = re.match(
        rf"Difference, Köln minus Lyon (\S+) 95% interval {interval} The effect differs by city\. "
        r".* is (\S+) for Köln and (\S+) for Lyon \(p < 0.001, allowing for 3 comparisons",
        headline(html),
    )
    shown, higher, lower = map(float, found.groups())
    assert shown == pytest.approx(higher - lower, abs=1e-9)
    assert shown == pytest.approx(gap["estimate"], abs=0.101)
    assert interval in section(html, "groups")


def test_a_group_is_not_given_a_second_figure_among_the_curves(html):
    assert "Plot: Average effect by city" in html
    assert "Plot: Effect by age" in html
    assert "Plot: Effect by city" not in html


def test_no_rule_is_offered_where_the_effect_varies_but_everybody_gains(html):
    assert "The effect varies" in section(html, "more")
    assert "A rule to act on" not in html


def test_the_page_loads_nothing_and_runs_nothing(html):
    page = Page(html)
    assert page.tags.count("img") >= 8
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert not {"script", "link", "iframe"} & set(page.tags)


def test_the_file_is_the_same_page_whatever_the_matplotlib_settings(html, tmp_path):
    pyplot.figure()
    before = [pyplot.figure(n) for n in pyplot.get_fignums()]
    current = pyplot.gcf()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        write_report(fitted(), tmp_path / "r.html", "city", ["Three lines were skipped."])
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "r.html").read_text(encoding="utf-8") == html
    assert pyplot.gcf() is current
    assert not current.axes
    assert [pyplot.figure(n) for n in pyplot.get_fignums()] == before


def test_a_large_table_takes_shortcuts_that_keep_the_findings(html, monkeypatch):
    monkeypatch.setattr("ppk_torch.text.findings.DESCRIBED_ROWS", 100)
    monkeypatch.setattr(sections, "ROBUST_CURVE_ROWS", 100)
    findings, text = summary.Findings.of(*fitted().contrasts_), Page(render_report(fitted())).text
    assert len(findings.rows) == 100
    assert findings.effect == pytest.approx(fitted().effect(draw()[0])[findings.rows])
    assert rounding.interval(fitted().average_effect().iloc[0]) in text
    assert "The doubly robust average for each value" in text
    assert "The model's average for rows near each value" in Page(html).text
    assert "the treatment raises sales" in text
    assert "mostly with city." in text


def test_a_failed_report_leaves_the_earlier_file(tmp_path):
    (tmp_path / "r.html").write_text("earlier")
    with pytest.raises(InputError, match="no column 'town'"):
        write_report(fitted(), tmp_path / "r.html", by="town")
    assert (tmp_path / "r.html").read_text() == "earlier"


def test_names_and_labels_stay_text_in_the_page_and_in_the_plots():
    X, y, t = draw(120)
    X.columns = ["$a_$ <i>", "{{ 7*7 }}", "<u>市</u>"]
    levels = {"Lyon": r"$\oops$", "Köln": "<script>", "Porto": "_a & b"}
    X["<u>市</u>"] = X["<u>市</u>"].map(levels)
    arms = t.map({1: "$5 or $6", 0: "<s>"}).rename("<em>t")
    model = quick(treated="$5 or $6").fit(X, y.rename("US$ to A$"), treatment=arms)

    page = Page(render_report(model, by="<u>市</u>", notes=["<b>note</b>"]))

    assert not {"i", "u", "s", "em", "script"} & set(page.tags)
    for text in [*X.columns, *levels.values(), "<b>note</b>", "<em>t"]:
        assert text in page.text
    assert {
        *X.columns,
        *levels.values(),
        "Effect on US$ to A$",
        "treated ($5 or $6)",
    } <= page.plot_text


def test_a_tiny_messy_table_still_gets_a_page_that_says_what_was_not_checked():
    X, y, t = draw(30)
    X = X.assign(
        income=X.income.mask(X.index < 3),
        joined=pd.date_range("2020-01-01", periods=30, freq="17D"),
        same=1,
    )
    text = Page(render_report(quick(n_regions=1).fit(X, y, treatment=t), by="joined")).text
    assert "Not checked" in text
    assert "3 missing" in text
    assert "left out" in text
    assert "nan" not in text.split()
    assert "n/a" not in text


def test_without_an_effect_the_page_claims_neither_a_direction_nor_a_pattern():
    X, _, t = draw(150)
    model = quick().fit(X, np.random.default_rng(5).standard_normal(150), treatment=t)
    text = Page(render_report(model)).text
    assert "the data do not show whether" in text
    assert "the patterns below may be noise" in text
    assert "A rule to act on" not in text
