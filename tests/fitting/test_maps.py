import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from benchmarks.field_cases import surface
from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.datasets import Simulation, make_setup
from ppk_torch.errors import InputError
from ppk_torch.fitted.effects import jumps
from ppk_torch.fitting.default.map_search import find_map, neighbours_agree
from ppk_torch.fitting.default.map_tuner import MapTuner, Unexplained
from ppk_torch.fitting.options import Options
from ppk_torch.report import plot_map, render_report
from ppk_torch.runtime.shards import ALONE
from ppk_torch.sensitivity import sensitivity
from tests.dense import DenseModel, assert_close, one_region
from tests.estimators import dense_effects, fit, largest_gap, thinned

NAMES = ["age", "<b>lon", "idle", "lat"]


def study(n_rows, seed=0, binary=False):
    rng = np.random.default_rng(seed)
    x = rng.random((n_rows, 4))
    ground, effect = surface(x[:, 1::2], 1, 0.07), 1 + 0.7 * surface(x[:, 1::2], 2, 0.1)
    score = expit(2 * x[:, 0] - 1 + 0.4 * ground)
    t = rng.binomial(1, score)
    y = ground + x[:, 0] + t * effect + 0.3 * rng.normal(size=n_rows)
    if binary:
        y = rng.binomial(1, expit(2 * ground + t * effect))
        effect = expit(2 * ground + effect) - expit(2 * ground)
    return Simulation(pd.DataFrame(x, columns=NAMES), y, t, effect, score)


DATA, FRESH, PLAIN = study(2000), study(400, 1), make_setup("D", 400)


@pytest.fixture(scope="module")
def mapped():
    return fit(DATA)


def scored(model, fresh=FRESH):
    table = model.effect_table(fresh.X)
    covered = (table["lower"] < fresh.effect) & (fresh.effect < table["upper"])
    return np.sqrt(np.mean((table["effect"] - fresh.effect) ** 2)), covered.mean()


def test_a_map_is_found_unasked_and_beats_the_chain(mapped):
    assert set(mapped.partition_["column"]) == {"<b>lon", "lat"}
    (error, coverage), (before, _) = scored(mapped), scored(fit(DATA, partition="propensity"))
    assert error < 0.85 * before
    assert coverage > 0.88
    assert "a tree, cut on <b>lon and lat" in mapped.summary()


def test_a_yes_no_outcome_takes_a_map_too():
    data, fresh = study(4000, binary=True), study(400, 1, binary=True)
    model = fit(data)
    assert model.family_ == "binary"
    assert set(model.partition_["column"]) == {"<b>lon", "lat"}
    assert scored(model, fresh)[1] > 0.85


def test_without_a_map_auto_is_the_chain():
    automatic, chain = fit(PLAIN), fit(PLAIN, partition="propensity")
    assert largest_gap(automatic, chain, PLAIN.X) == 0
    assert np.array_equal(automatic.partition_["value"], automatic.cuts_)
    assert "a chain, cut on the propensity score" in automatic.summary()


def test_a_number_of_regions_keeps_the_chain():
    assert np.isfinite(fit(DATA, n_regions=4, max_iter=20, optimizer=None).cuts_).all()


def test_a_tree_has_one_cut_fewer_than_regions(mapped):
    cuts, points = mapped.partition_, mapped.pseudo_inputs_
    assert len(cuts) == len(points) == len(mapped.cuts_) == mapped.regions_.max() > 5
    assert np.isnan(mapped.cuts_).all()
    for (cut, row), own in zip(cuts.iterrows(), points, strict=True):
        assert len(own)
        assert own[row["column"]].to_numpy() == pytest.approx(row["value"], abs=1e-6)
        under = (mapped.regions_ >= row["first_region"]) & (mapped.regions_ <= row["last_region"])
        above = DATA.X[row["column"]][under] > row["value"]
        assert np.array_equal(above, mapped.regions_[under] > cut)


def test_stitching_lowers_the_jumps_on_a_map(mapped):
    stitched, apart = (jumps(*mapped.contrasts_, stitched=flag).std() for flag in (True, False))
    assert stitched < 0.5 * apart


def test_a_model_with_a_map_matches_dense():
    data = study(500)
    fit_ = (model := fit(data, partition=["<b>lon", "lat"], n_regions=5, n_inducing_points=9)).fit_
    assert fit_.has_map
    inputs, targets = fit_.model.train_inputs[0], fit_.model.train_targets
    noise, queries = fit_.model.likelihood.noise_at(inputs), model.model_inputs(FRESH.X[:15])
    dense = DenseModel(model.model_.covar_module)
    mean, covariance = dense.posterior(inputs, targets, noise.detach(), queries, True)
    assert_close(model.model_.effect(queries).mean, mean)
    assert_close(model.model_.effect(queries).covariance_matrix, covariance)
    own = inputs[inputs[:, -2] == 0][:9]
    direct = one_region(model.model_.covar_module.base_kernel, 0)(
        torch.cat([own[:, :-2], own[:, -1:]], 1)
    )
    assert_close(dense.free(own, own), direct.to_dense())


@pytest.mark.parametrize(
    "partition", ["tree", ["propensity", "prognostic score"], [0, "propensity"]]
)
def test_a_tree_on_scores_matches_dense(partition):
    model = thinned(fit(PLAIN, partition=partition, n_regions=6, n_inducing_points=12), 2)
    cut_on = model.partition_["column"]
    assert set(cut_on) == {"propensity", "x0" if 0 in list(partition) else "prognosis"}
    assert np.array_equal(np.isnan(model.cuts_), cut_on != "propensity")
    for cut in np.flatnonzero(cut_on == "propensity"):
        scores = model.propensity_score(model.pseudo_inputs_[cut].to_numpy())
        assert scores == pytest.approx(model.cuts_[cut], abs=1e-3)
    mean, covariance = dense_effects(model.fit_, PLAIN.X[:15])
    assert_close(model.effect(PLAIN.X[:15]), mean)
    assert_close(model.effect_distribution(PLAIN.X[:15]).covariance_matrix, covariance)


def test_the_papers_model_takes_a_tree_only_when_asked():
    paper = {"preset": "paper", "n_regions": 5}
    assert set(fit(PLAIN, partition=[1, 2], **paper).partition_["column"]) == {"x1", "x2"}
    assert set(fit(PLAIN, preset="paper").partition_["column"]) == {"propensity"}


def test_a_saved_tree_answers_the_same(mapped, tmp_path):
    mapped.save(tmp_path / "map.ppk")
    loaded = load(tmp_path / "map.ppk")
    assert largest_gap(mapped, loaded, FRESH.X) < 1e-9
    assert loaded.partition_.equals(mapped.partition_)


def test_its_own_hyperparameters_give_the_map_again(mapped):
    again = fit(DATA, hyperparameters=mapped.hyperparameters_, optimizer=None)
    pd.testing.assert_frame_equal(again.hyperparameters_, mapped.hyperparameters_)
    assert np.array_equal(again.regions_, mapped.regions_)
    assert scored(again)[0] < 1.1 * scored(mapped)[0]


def test_refits_over_k_and_b_keep_the_tree():
    model = fit(PLAIN, partition=[1, 2], n_regions=4)
    table = sensitivity(model, n_regions=4, n_boundary_points=[0, 8])
    assert table["is_fitted"].tolist() == [False, True]
    assert table["effect_change"].iloc[0] < 0.5 * table["effect_std_error"].iloc[0]


def test_the_map_shows_the_effect_and_the_report_shows_the_map(mapped):
    estimate, error = plot_map(mapped, "lat", "<b>lon")
    assert (estimate.get_xlabel(), error.get_ylabel()) == ("lat", "<b>lon")
    mesh = estimate.collections[0]
    lat, lon = mesh.get_coordinates()[30:32, 70:72].mean((0, 1))
    row = DATA.X.median().to_frame().T.assign(lat=lat, **{"<b>lon": lon})
    assert mesh.get_array()[30, 70] == pytest.approx(mapped.effect(row)[0], abs=0.01)
    assert len(estimate.collections[1].get_segments()) >= 5
    page = render_report(mapped)
    assert 'id="map"' in page
    assert "<b>lon" not in page
    with pytest.raises(InputError, match="two different columns"):
        plot_map(mapped, "lat", "lat")


@pytest.mark.parametrize(
    ("partition", "message"),
    [("map", "partition is 'map'"), ([], "a list of the columns"), (["lot"], "'lat'")],
)
def test_a_bad_partition_is_named(partition, message):
    with pytest.raises(InputError, match=message):
        PropensityPatchworkKriging(partition=partition).fit(
            DATA.X, DATA.y, treatment=DATA.treatment
        )


@pytest.mark.parametrize("columns", [(3,), (1, 4), (0, 2, 5)])
def test_the_search_finds_the_columns_of_a_map_and_nothing_in_uneven_noise(columns):
    rng = np.random.default_rng(0)
    x = rng.random((20_000, 6))
    noise = np.exp(2 * x[:, :1]) * (rng.exponential(size=(20_000, 2)) - 1) / 3
    field = surface(x[:, columns], 0, 0.003 * 5 ** (len(columns) - 1))
    assert find_map(x, noise, ALONE) is None
    assert find_map(x, noise + field[:, None] * [0, 1], ALONE) == columns


def test_neighbours_show_a_map_that_no_few_columns_do():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 40)).repeat(2, 0) + 0.5 * rng.normal(size=(600, 40))
    noise = rng.normal(size=(600, 1))
    assert find_map(x, noise, ALONE) is None
    assert find_map(x, noise + 1.5 * rng.normal(size=(300, 1)).repeat(2, 0), ALONE) == ()


def test_the_neighbours_statistic_matches_a_loop_over_pairs():
    rng = np.random.default_rng(1)
    x, residual = rng.normal(size=(90, 3)), rng.normal(size=90)
    pairs = {
        frozenset((i, np.linalg.norm(x - row, axis=1).argsort()[1])) for i, row in enumerate(x)
    }
    products = np.array([residual[list(pair)].prod() for pair in pairs])
    assert neighbours_agree(x, residual) == pytest.approx(products.sum() / np.linalg.norm(products))


def test_independent_noise_of_a_misjudged_size_gains_a_map_nothing():
    generator = torch.Generator().manual_seed(0)
    x, (noise, sign, size) = (
        torch.randn(*shape, generator=generator, dtype=torch.float64)
        for shape in ((1500, 2), (3, 1500))
    )
    weight = (size / 2).exp()
    one = torch.ones_like(noise)
    left = Unexplained(x, noise, weight.square(), sign.sign() / 2, one, 0 * one)
    options = Options.read(PropensityPatchworkKriging().get_params())
    with torch.no_grad():
        tuner, found = MapTuner.first(left, (0, 1), False, options)
        assert max(tuner.gain(found), tuner.gain(tuner.with_effect(found, 2))) < 5
