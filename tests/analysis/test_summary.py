import pytest

from ppk_torch.analysis import rounding
from ppk_torch.errors import InputError
from tests.analysis.studies import draw, fitted, quick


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
