"""Fits in which the weekend drives both the treatment and the outcome."""

import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import RBFKernel
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.cli import main
from ppk_torch.report.map_plots import Layers

ZONE = "Pacific/Auckland"


@pytest.fixture(scope="module")
def study():
    """The effect is 1, and 2 at weekends."""
    rng = np.random.default_rng(0)
    when = pd.date_range("2023-01-02", periods=600, freq="7h", tz=ZONE)
    weekend, x = when.day_of_week >= 5, rng.normal(size=600)
    t = rng.binomial(1, 0.3 + 0.4 * weekend)
    y = 3 * weekend + x + t * (1 + weekend) + rng.normal(size=600) / 2
    return pd.DataFrame({"when": when, "x": x, "t": t, "y": y, "effect": 1.0 + weekend})


def fit(study, **options):
    model = PropensityPatchworkKriging(**options)
    return model.fit(study[["when", "x"]], study.y, treatment=study.t)


@pytest.fixture(scope="module")
def model(study):
    return fit(study)


def test_the_weekend_is_adjusted_for_and_may_change_the_effect(study, model):
    assert model.average_effect().estimate.item() == pytest.approx(study.effect.mean(), abs=0.15)
    assert np.sqrt(np.mean((model.effect(study) - study.effect) ** 2)) < 0.2
    assert model.balance().unadjusted["when, weekday"] > 0.3


def test_the_week_shows_in_a_fine_map_and_not_in_a_coarse_curve(model):
    curve = model.effect_curve("when", hold_others=True)
    assert np.ptp(curve.estimate) < 0.3
    assert np.ptp(Layers.of(model.contrasts_[0], "when", "x").estimate, axis=1).min() > 0.5


def test_a_saved_model_keeps_its_cycles_and_its_clock(study, model, tmp_path):
    model.save(tmp_path / "model.ppk")
    elsewhere = study.assign(when=study.when.dt.tz_convert("UTC"))
    assert_allclose(load(tmp_path / "model.ppk").effect(elsewhere), model.effect(study))


def test_the_command_line_keeps_a_files_time_zone(study, model, tmp_path, capsys):
    data, saved = tmp_path / "study.parquet", tmp_path / "model.ppk"
    study.drop(columns="effect").to_parquet(data)
    assert main(["fit", str(data), "--outcome=y", "--treatment=t", f"--model={saved}"]) == 0
    assert f"also by hour and weekday in {ZONE}" in " ".join(capsys.readouterr().out.split())
    assert_allclose(load(saved).effect(study), model.effect(study))


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper"},
        {"effect_kernel": RBFKernel(ard_num_dims=2)},
        {"propensity": LogisticRegression()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_parts_that_count_on_the_columns_places_see_time_alone(study, options):
    assert fit(study[:150], optimizer=None, **options).balance().index.tolist() == ["when", "x"]


@pytest.mark.parametrize("column", ["when", "when, hour"])
def test_a_partition_cuts_on_time_or_on_the_cycle_that_it_names(study, column):
    model = fit(study, partition=[column], n_regions=4, optimizer=None)
    assert set(model.partition_["column"]) == {column}
    assert model.fit_.tree_columns == [column]
