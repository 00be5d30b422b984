import copy

import numpy as np
import pandas as pd
import pytest
import torch

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.errors import InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitting.update import _origins
from tests.designs import studies as designs
from tests.in_use.studies import covers, draw, fitted, warned
from tests.runtime.studies import design

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
BATCH, X = draw(120, 4), draw(40, 5)["X"]


def test_a_batch_equals_the_dense_conditioning_on_all_the_rows():
    data, options = design("plain", preset="paper")
    model, batch = designs.fit(data, options), designs.draw(set(), n_rows=60, seed=1)[0]
    gp, new = model.model_, model.model_inputs(batch["X"], batch["treatment"])
    inputs = torch.cat([gp.train_inputs[0], new])
    targets = torch.cat([gp.train_targets, torch.tensor(batch["y"])])
    asked = model.model_inputs(designs.NEW, 1)
    with torch.no_grad():
        covariance = gp.covar_module(inputs).to_dense() + gp.likelihood.noise_at(inputs).diag()
        dense = gp.covar_module(asked, inputs).to_dense() @ torch.linalg.solve(covariance, targets)
    found = model.partial_fit(**batch).predict(designs.NEW, treatment=1)
    np.testing.assert_allclose(found, dense, atol=1e-6)


def test_the_default_model_takes_a_batch_as_its_posterior_does_in_any_pieces():
    link, halves = fitted().fit_.link, copy.copy(fitted())
    inputs = fitted().model_inputs(BATCH["X"], BATCH["treatment"])
    targets = torch.tensor((BATCH["y"].to_numpy() - link.centre) / link.unit)
    twin = fitted().posterior_.get_fantasy_model(inputs, targets).effect(fitted().model_inputs(X))
    for rows in (slice(70, None), slice(70)):
        halves.partial_fit(**{key: own[rows] for key, own in BATCH.items()})
    for model in (halves, copy.copy(fitted()).partial_fit(**BATCH)):
        found = model.effect_table(X)
        np.testing.assert_allclose(found["effect"], twin.mean.detach() * link.unit, atol=1e-6)
        np.testing.assert_allclose(found["std_error"], twin.stddev.detach() * link.unit, atol=1e-6)
        assert model.average_effect()["n_rows"].item() == 1320


def test_each_row_of_a_plain_model_is_found_among_its_inputs():
    fit = fitted().fit_
    expected = (fit.sample.y - fit.link.centre) / fit.link.unit
    np.testing.assert_allclose(fit.model.train_targets[_origins(fit).pool], expected)


@pytest.mark.parametrize(
    ("name", "family"),
    [("everything", "binary"), ("clustered dose", "gaussian"), ("weighted schools", "nonnegative")],
)
def test_every_design_and_family_moves_towards_a_fit_on_all_and_is_saved(name, family, tmp_path):
    data, options = design(name, family)
    batch = designs.draw(designs.DESIGNS[name], family, seed=1)[0]
    batch["y"] = np.where(np.arange(360) % 50 == 0, np.nan, batch["y"])
    joined = {key: np.r_[data[key], batch[key]] for key in data if key != "X"}
    joined["cluster"][360:] += 1000
    whole = designs.fit(joined | {"X": pd.concat([data["X"], batch["X"]])}, options)
    model = designs.fit(data, options)

    def gap():
        return np.abs(model.effect(batch["X"]) - whole.effect(batch["X"])).mean()

    before = gap()
    assert "outgrown" in warned(lambda: model.partial_fit(**batch))[1]
    assert gap() < 0.8 * before
    np.testing.assert_allclose(model.fit_.sample.weights, whole.fit_.sample.weights)
    found, expected = model.average_effect(), whole.average_effect()
    assert (abs(found["estimate"] - expected["estimate"]) < expected["std_error"]).all()
    model.save(tmp_path / "m.ppk")
    pd.testing.assert_frame_equal(load(tmp_path / "m.ppk").average_effect(), found)
    assert "outgrown" in load(tmp_path / "m.ppk").summary()


@pytest.mark.parametrize("known", [True, False])
def test_a_busier_season_with_other_chances_does_not_pass_for_an_effect(known, tmp_path):
    model = copy.copy(fitted())
    later = draw(1000, 6, chance=0.9, season=3) | {"propensity_score": 0.9 if known else None}
    text = warned(lambda: model.partial_fit(**later))[1]
    assert "set aside" in text
    assert ("estimated on them" in text) != known
    assert np.abs(model.fit_.propensities[1200:] - 0.9).mean() < 0.03
    assert np.abs(model.effect(X) - 1 - X.b).mean() < 0.15
    assert covers(model.average_effect().iloc[0], 1)
    model.save(tmp_path / "m.ppk")
    np.testing.assert_allclose(
        *(leave_one_out(*own.contrasts_).effect for own in (model, load(tmp_path / "m.ppk")))
    )


def test_copies_of_a_row_in_a_batch_reach_the_solver_once():
    model = copy.copy(fitted()).partial_fit(**{k: own.iloc[[0, 1] * 4] for k, own in BATCH.items()})
    assert len(model.fit_.model.train_targets) == 1202


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": BATCH["y"][:5]}, "differ"),
        ({"y": BATCH["y"] * np.inf}, "infinite"),
        ({"y": BATCH["y"] * np.nan}, "missing in every row"),
        ({"treatment": BATCH["treatment"] + 1}, "2"),
        ({"treatment": None}, "No treatment"),
        ({"treatment": 1 + 0 * BATCH["treatment"]}, "lack an arm"),
        ({"X": BATCH["X"].drop(columns="b")}, "lack: 'b'"),
        ({"cluster": np.arange(120) % 9}, "fitted without clusters"),
        ({"propensity_score": 1.5}, "between 0 and 1"),
    ],
)
def test_a_bad_batch_leaves_the_model_as_it_was(change, words):
    model = copy.copy(fitted())
    with pytest.raises(InputError, match=words):
        model.partial_fit(**BATCH | change)
    assert model.fit_ is fitted().fit_


def test_the_first_batch_is_a_fit_whose_design_and_family_later_ones_must_keep():
    data, options = design("plain", "binary")
    model = PropensityPatchworkKriging(**options).partial_fit(**data, propensity_score=0.5)
    with pytest.raises(InputError, match="fitted with propensity_score"):
        model.partial_fit(**data)
    with pytest.raises(InputError, match="other than 0 and 1"):
        model.partial_fit(**data | {"y": 2 * data["y"]}, propensity_score=0.5)


def test_after_a_batch_with_other_chances_rows_of_either_kind_are_still_judged_and_added():
    model = copy.copy(fitted()).partial_fit(**draw(1000, 6, chance=0.9, season=3))
    usual, other = draw(500, 7), draw(500, 8, chance=0.2, season=-2)
    same = {"effects": 1 + usual["X"].b}
    pd.testing.assert_series_equal(
        *(own.score(**usual, **same)["estimate"] for own in (model, fitted()))
    )
    assert covers(model.policy_value(**other, cost=1).loc["rule vs nobody"], 0.399)
    assert covers(model.partial_fit(**other).average_effect().iloc[0], 1)
