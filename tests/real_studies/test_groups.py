from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppk_torch.errors import DataWarning
from ppk_torch.estimator import with_contrasts
from ppk_torch.fitted.contrast import contrasts_of
from ppk_torch.inference import posterior_means
from ppk_torch.text.summary import summarise
from tests.real_studies.studies import assert_near, fit, flat, start

SITE = np.arange(640) % 8


@pytest.fixture(scope="module")
def study():
    rng, X = start(640)
    t = rng.integers(2, size=640)
    return X, X.a + t * (0.6 * SITE + X.b / 2) + rng.normal(size=640), t


@pytest.fixture(scope="module")
def model(study):
    return fit(*study)[0]


@pytest.fixture(scope="module")
def clustered(study):
    """A site's size tells it from the others, and says nothing of its effect."""
    X, y, t = study
    return fit(X.assign(size=np.sin(5 * SITE)), y, t, cluster=SITE)[0]


def test_by_the_cluster_gives_each_its_own_effect(clustered):
    table = clustered.average_effect(by=SITE)
    assert_near(table, 0.6 * np.arange(8), 0.35)
    pd.testing.assert_frame_equal(table, clustered.average_effect(by=SITE, method="posterior"))
    assert "The effect differs by" in flat(summarise(clustered.contrasts_, by=SITE))


def test_stray_rows_leave_the_clusters_their_own_effects(clustered):
    with pytest.warns(DataWarning, match="rows in 99"):
        table = clustered.average_effect(by=np.where(np.arange(640) < 3, 99, SITE))
    assert_near(table.iloc[:8], 0.6 * np.arange(8), 0.35)


def test_a_partly_pooled_figure_keeps_to_the_rows_with_weight(model):
    table = model.average_effect(by=SITE % 2, weights=1.0 * (SITE < 2), method="posterior")
    assert_near(table, [0, 0.6], 0.6)


def test_the_posterior_does_not_flatten_a_column_outside_the_covariates(model):
    assert_near(model.average_effect(by=SITE, method="posterior"), 0.6 * np.arange(8), 0.45)
    assert model.compare_groups(SITE, method="posterior").p_value.iloc[-1] < 1e-6


def test_groups_that_are_alike_are_pooled(model):
    alike = np.arange(640) // 32
    pooled, own = (model.average_effect(by=alike, method=name) for name in ("posterior", "aipw"))
    assert pooled.estimate.std() < 0.6 * own.estimate.std()
    assert (pooled.std_error < own.std_error).mean() > 0.9


def test_groups_cut_from_a_covariate_keep_the_posterior(model, study):
    above = (study[0].b - study[0].a > 0.3).to_numpy()
    expected = model.effect_table().effect.groupby(above).mean()
    np.testing.assert_allclose(
        model.average_effect(by=above, method="posterior").estimate, expected
    )


def test_other_answers_along_an_unseen_column_use_the_outcomes(model):
    for answer in (model.effect_curve, model.best_linear_projection):
        with pytest.warns(DataWarning, match="has not seen"):
            found = answer(SITE, method="posterior")
        pd.testing.assert_frame_equal(found, answer(SITE, method="aipw"))


def test_new_rows_have_no_outcomes_so_an_unseen_column_gets_a_warning(model, study):
    with pytest.warns(DataWarning, match="has not seen how the effect depends on 'site'"):
        model.average_effect(study[0].assign(site=SITE), by="site")


def test_unseen_groups_without_a_comparison_inside_get_no_figure(model, study):
    with pytest.warns(DataWarning, match="varies within none"):
        table = model.average_effect(by=2 * SITE + study[2], method="posterior")
    assert table.estimate.isna().all()


def test_two_stray_rows_leave_the_other_groups_alone(model):
    half = np.where(SITE < 4, "west", "east")
    with pytest.warns(DataWarning):
        found = model.average_effect(by=np.where(np.arange(640) < 2, "abroad", half))
    assert_near(found.loc[["west", "east"]], [0.9, 3.3], 0.2)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_small_budget_takes_groups_in_blocks_with_the_same_answers(study, scale, monkeypatch):
    X, y, t = study
    whole, _ = fit(X.assign(site=SITE), np.exp(y / 4), t, {"optimizer": None})
    resources = replace(whole.fit_.resources, memory_budget=100_000)
    small = with_contrasts(whole, contrasts_of(replace(whole.fit_, resources=resources)))
    asked = {"by": "site", "method": "posterior"}
    expected = (
        whole.average_effect(scale=scale, **asked),
        whole.compare_groups(reference=3, **asked),
    )
    cells, original = [], posterior_means.weighted_effects

    def counted(contrast, x, weights, pair):
        cells.append(weights.size)
        return original(contrast, x, weights, pair)

    monkeypatch.setattr(posterior_means, "weighted_effects", counted)
    pd.testing.assert_frame_equal(small.average_effect(scale=scale, **asked), expected[0])
    pd.testing.assert_frame_equal(small.compare_groups(reference=3, **asked), expected[1])
    assert max(cells) < 640 * 8 / 4
