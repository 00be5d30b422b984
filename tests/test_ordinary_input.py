"""What newcomers pass: ticks for a treatment, one known chance, an index of their own."""

import json

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import cross_val_predict, cross_validate

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.cli import main
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.preparation import prepare
from tests.designs import studies as designs

DATA = designs.draw(set(), n_rows=120)[0]
X, Y, T = DATA["X"], DATA["y"], DATA["treatment"]


@pytest.mark.parametrize(("tick", "blank"), [("x", None), ("X ", ""), ("✓", np.nan), ("x", " ")])
def test_a_tick_means_treated_and_an_empty_cell_does_not(tick, blank):
    with pytest.warns(DataWarning, match="empty rows were taken as untreated"):
        sample = prepare(X, Y, [tick if t else blank for t in T], shards=ALONE)
    np.testing.assert_array_equal(sample.t, T)
    assert sample.treatment.encode([blank, tick], 2).tolist() == [0, 1]


def test_any_other_lone_value_must_be_named_and_unknown_is_not_blank():
    ones = np.where(T, 1, np.nan)
    with pytest.raises(InputError, match="missing"):
        prepare(X, Y, ones, shards=ALONE)
    np.testing.assert_array_equal(prepare(X, Y, ones, treated=1, shards=ALONE).t, T)
    with pytest.raises(InputError, match=r"missing or infinite in 1 row"):
        prepare(X, Y, ["n/a", *np.where(T, "x", "")[1:]], shards=ALONE)


def test_the_command_takes_ticks_and_one_chance_for_all(tmp_path, capsys):
    X.assign(y=Y, t=np.where(T, "x", "")).to_csv(path := tmp_path / "d.csv", index=False)
    fit = ["fit", str(path), "--outcome", "y", "--treatment", "t", "--max-iter", "1"]
    assert main([*fit, "--propensity-score", "0.4", "--json", "--model", f"{path}.ppk"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["n_rows"], found["n_treated"]) == (120, T.sum())
    assert (load(f"{path}.ppk").effect_table()["propensity"] == 0.4).all()
    assert main([*fit, "--propensity-score", "50"]) == 2
    assert "between 0 and 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{k}" for k in range(120)], name="id"),
        pd.MultiIndex.from_product([range(60), ["a", "b"]]),
    ],
)
def test_scores_keep_the_callers_index_through_a_saved_model(index, tmp_path):
    model = designs.fit(DATA | {"X": X.set_axis(index)}, optimizer=None)
    plain = designs.fit(DATA, optimizer=None).doubly_robust_scores()
    assert isinstance(plain, np.ndarray)
    model.save(tmp_path / "m.ppk")
    for scores in (model.doubly_robust_scores(), load(tmp_path / "m.ppk").doubly_robust_scores()):
        assert (list(scores.index), scores.index.names) == (list(index), index.names)
        np.testing.assert_allclose(scores, plain)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cross_val_predict_names_a_way_that_works():
    model, given = PropensityPatchworkKriging(optimizer=None), {"params": {"treatment": T}, "cv": 2}
    with pytest.raises(InputError, match=r"cross_val_predict.*cross_validate"):
        cross_val_predict(model, X, Y, **given)
    with sklearn.config_context(enable_metadata_routing=True):
        folds = cross_validate(model, X, Y, return_estimator=True, return_indices=True, **given)
    assert folds["estimator"][0].effect(X.iloc[folds["indices"]["test"][0]]).shape == (60,)
