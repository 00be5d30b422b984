"""Each answer by row stands on its own row, and an ordered category keeps its order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

import ppk_torch
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:L-BFGS")

N_ROWS = 150
BANDS = ["low", "mid", "high"]
INDEXES = [
    pd.RangeIndex(N_ROWS),
    pd.Index([f" shop  {k}" for k in range(N_ROWS)], name="shop"),
    pd.date_range("2020-10-24", periods=N_ROWS, freq="h", tz="Europe/Paris"),
    pd.MultiIndex.from_product([pd.period_range("2020", periods=50, freq="M"), list("abc")]),
]


def drawn(seed, index, arms):
    """A shuffled and filtered table, and a model of it."""
    rng = np.random.default_rng(seed)
    x, t = rng.uniform(size=N_ROWS), rng.integers(len(arms), size=N_ROWS)
    table = pd.DataFrame({"x": x, "y": t * 9 * x + rng.normal(size=N_ROWS)}, index).assign(
        band=pd.cut(rng.uniform(size=N_ROWS), 3, labels=BANDS),
        t=pd.Categorical.from_codes(t, arms, ordered=True),
    )
    table = table.sample(frac=1, random_state=seed)[rng.uniform(size=N_ROWS) < 0.8]
    model = PropensityPatchworkKriging(max_iter=2)
    return table, model.fit(table[["x", "band"]], table.y, treatment=table.t)


@pytest.mark.parametrize("seed", range(4))
def test_each_answer_joins_its_own_row_before_and_after_a_save(seed, tmp_path):
    arms = ["none", "small", "big"][: 2 + seed % 2]
    table, model = drawn(seed, INDEXES[seed], arms)
    model.save(tmp_path / "m.ppk")
    other = table.sort_values("x")[::2]
    expected = model.effect(other).reshape(len(other), -1)[:, 0]
    for each in (model, ppk_torch.load(tmp_path / "m.ppk")):
        assert each.arms_ == arms
        for answer in (each.effect_table(), each.best_arm(), each.doubly_robust_scores()):
            assert_index_equal(answer.index, table.index)
        assert_allclose(other.join(each.effect_table()).iloc[:, 4], expected, atol=1e-6)
        assert_frame_equal(each.best_arm().loc[other.index], each.best_arm(other), atol=0.01)
        assert_index_equal(each.effect_table(other).index, other.index)
        assert isinstance(each.effect(other), np.ndarray)
        assert isinstance(each.effect_interval(None)[0], np.ndarray)


@pytest.fixture(scope="module")
def study():
    return drawn(0, INDEXES[0], ["no", "yes"])


def test_an_ordered_category_keeps_its_order_in_every_answer(study, tmp_path):
    table, model = study
    model.save(tmp_path / "m.ppk")
    as_text = table.astype({"band": str})
    for each in (model, ppk_torch.load(tmp_path / "m.ppk")):
        assert list(each.average_effect(by="band").index) == BANDS
        assert list(each.average_effect(as_text, by="band").index) == BANDS
        assert list(each.effect_curve("band").index) == BANDS
        assert list(each.compare_groups("band").reference) == ["low", "low"]
        assert list(each.balance().index[1:]) == [f"band={band}" for band in BANDS]


def test_groups_in_another_order_than_the_training_rows_get_a_warning(study):
    table, model = study
    with pytest.warns(DataWarning, match="by has the training rows' labels in another order"):
        model.average_effect(by=table.sort_index().band)
