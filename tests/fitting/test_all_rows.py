"""Learning from a table that is larger than the tuner's sample."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit

from ppk_torch.datasets import Simulation, make_setup
from ppk_torch.errors import NumericalError
from ppk_torch.fitting.default import rank, sketch, steps, tuner
from ppk_torch.fitting.default.cut_points import placed
from ppk_torch.fitting.default.dictionary import Dictionary
from ppk_torch.fitting.default.histograms import AllRows, Bins
from ppk_torch.fitting.default.review import review
from ppk_torch.fitting.default.terms import Term
from ppk_torch.gp.basis import HIGH, LOW, UNIT_FACTOR, ramp_products
from ppk_torch.gp.features import trends_of
from ppk_torch.runtime import pieces, threads
from ppk_torch.runtime.shards import ALONE
from tests.dense import DenseModel, assert_close
from tests.estimators import dense_effects, fit, largest_gap, thinned
from tests.sketches import sketch_of

RNG = np.random.default_rng(0)
X = torch.tensor(RNG.integers(0, 30, (20_000, 3)) / 10)
RESIDUAL, LOADS = (torch.tensor(RNG.normal(size=shape)) for shape in (20_000, (20_000, 2)))
WHOLE = AllRows(Bins(X, X[:600], ALONE), RESIDUAL.float(), LOADS.float())
TERM = X.new_tensor([(0, 1.0, 1.1, 0), (2, 0.5, 2.0, 1), UNIT_FACTOR])


def test_screening_in_chunks_gives_the_scores_of_every_product():
    factors, paired = Dictionary.of(X[:600]).factors, [torch.tensor([1, 20]), torch.tensor([3])]
    products, pairs = WHOLE.product_scores(factors, paired, TERM[None])
    one = X.new_ones(len(X), 1)
    values = torch.cat([one, ramp_products(X, factors[:, None])], 1)
    parents = torch.cat([one, ramp_products(X, TERM[None])], 1)
    for load, pull in enumerate(LOADS.T * RESIDUAL):
        some = values[:, 1 + paired[load]]
        assert_close(products[load], (parents.T * pull) @ values, 2e-3)
        assert_close(pairs[load], (some.T * pull) @ some, 2e-3)


def test_a_histogram_on_the_sample_scores_any_shape_as_all_rows_would():
    expected = RESIDUAL * LOADS[:, 1] * ramp_products(X, TERM[None])[:, 0] @ X[:, 1].sin()
    assert_close(WHOLE.histogram(TERM, 1, 1) @ X[:600, 1].sin(), expected, 2e-3)


def test_a_cut_point_moves_to_where_all_the_rows_have_it():
    step = X.new_tensor([(0, 1.0, 1.1, 0), UNIT_FACTOR, UNIT_FACTOR])
    residual = RESIDUAL + 0.5 * LOADS[:, 0] * ((X[:, 0] > 1.45).double() - 0.5)
    moved = AllRows(WHOLE.bins, residual.float(), WHOLE.loads).move_cuts(step, 0, 0.0)
    assert_close(moved[0, [LOW, HIGH]], [1.4, 1.5])


def test_a_step_whose_place_is_in_doubt_becomes_a_ramp_across_the_doubt():
    levels, step = torch.arange(400).double(), X.new_tensor([0, 199, 200, 0.5])
    widths = []
    for size in (0.3, 10):
        sums = torch.stack([size * (levels - 199.5).sign() / 2, *levels.new_ones(2, 400)])
        low, high = placed(step, levels, sums, 400.0)[[LOW, HIGH]]
        assert (low + high) / 2 == pytest.approx(199.5, abs=1)
        widths.append(high - low)
    assert widths[0] > 20
    assert widths[1] == 1


@pytest.mark.parametrize(("coarse_from", "tolerance"), [(10**6, 1e-8), (0, 1e-3)])
@pytest.mark.parametrize("budget", [10**9, 1], ids=["features kept", "features computed again"])
def test_the_sketch_is_the_trend_with_the_remainder_as_noise(
    coarse_from, tolerance, budget, monkeypatch
):
    model = fit(make_setup("B", 150), n_regions=2, n_inducing_points=6, optimizer=None).fit_.model
    inputs, targets = model.train_inputs[0], model.train_targets
    monkeypatch.setattr(sketch, "COARSE_FROM", coarse_from)
    with torch.no_grad():
        dense, fast = DenseModel(model.covar_module), sketch_of(model, budget)
        x, _, loads = dense.split(inputs, False)
        blocks = [process.features(x) for process in dense.processes]
        features = torch.cat([b * load[:, None] for b, load in zip(blocks, loads, strict=True)], 1)
        shared = features @ features.T
        noise = model.likelihood.noise_at(inputs) + (dense.free(inputs, inputs) - shared).diagonal()
        covariance = shared + torch.diag(noise)
        weights = torch.linalg.solve(covariance, targets)
        pieces = (features.T @ weights).split(fast.sizes)
        expected = torch.stack([a @ b for a, b in zip(blocks, pieces, strict=True)], 1)
        assert_close(fast.fitted(fast.coefficients(fast.scales)[0]), expected, tolerance)
        value = -(targets @ weights + covariance.logdet()) / 2
        assert_close(fast.sums()[0].absorb(fast.scales).log_value(0), value, 10 * tolerance)


def faint_step(n_rows, binary=False):
    rng = np.random.default_rng(1)
    x, t = rng.normal(size=(n_rows, 5)), rng.binomial(1, 0.5, n_rows)
    effect = 0.3 * (x[:, 3] > 0.37)
    y = x[:, 0] + t * effect + rng.normal(size=n_rows)
    if binary:
        y, effect = rng.binomial(1, expit(t * 2.5 * effect)), expit(2.5 * effect) - 0.5
    return Simulation(x, y, t, effect, np.full(n_rows, 0.5))


@pytest.mark.parametrize("binary", [False, True], ids=["gaussian", "binary"])
def test_a_step_too_faint_for_the_sample_is_found_and_placed_by_all_rows(binary, monkeypatch):
    monkeypatch.setattr(steps, "TUNING_ROWS", 400)
    data, probes = faint_step(30_000, binary), np.zeros((2, 5))
    probes[:, 3] = 0.25, 0.5
    size = data.effect.max()
    np.testing.assert_allclose(fit(data).effect(probes), [0, size], atol=size / 4)


def test_a_faint_corner_is_one_term_and_not_a_step_with_ramps():
    errors = []
    for rng in map(np.random.default_rng, range(3)):  # one draw's rows may misplace a cut
        x, t = rng.normal(size=(20_000, 4)), rng.binomial(1, 0.5, 20_000)
        effect = 0.4 * ((x[:, 1] > 0.4) & (x[:, 2] < 0.7))
        model = fit(Simulation(x, t * effect + rng.normal(size=20_000), t, effect, None))
        errors.append(np.square(model.effect(x[:2000]) - effect[:2000]).mean() / effect.var())
    assert np.median(errors) < 1 / 10


def test_terms_that_fall_in_a_review_no_longer_vouch_for_another(monkeypatch):
    data = make_setup("C", 300, random_state=0)
    model = fit(data, optimizer=None).fit_.model
    fast = sketch_of(model)
    last = range(fast.sizes[1] + fast.sizes[0] - 3, sum(fast.sizes))
    monkeypatch.setattr("ppk_torch.fitting.default.review.log_bayes_factor", torch.zeros_like)
    monkeypatch.setattr(
        "ppk_torch.fitting.default.review.term_places",
        lambda _, terms: dict(zip(last, terms, strict=True)),
    )
    # Each pays only beside two others, which add log 3 to its odds.
    terms = [Term(TERM, 0, 0.0, 1.0, -1.0, 0.1)] * 3
    with torch.no_grad():
        assert len(review(fast, terms)[0].terms) == 3
        assert review(fast, [*terms[:2], replace(terms[2], log_prior_odds=-5.0)])[0].terms == []


def test_a_fit_that_learned_from_all_rows_matches_its_dense_twin(monkeypatch):
    monkeypatch.setattr(steps, "TUNING_ROWS", 100)
    data = make_setup("D", 240)
    model = thinned(fit(data, n_regions=3))
    mean, covariance = dense_effects(model.fit_, data.X[:8])
    assert_close(model.effect(data.X[:8]), mean)
    assert_close(model.effect_distribution(data.X[:8]).covariance_matrix, covariance)


def test_a_curved_effect_earns_more_inducing_points_than_a_constant_one():
    rng = np.random.default_rng(2)
    x, t = rng.normal(size=(6000, 3)), rng.binomial(1, 0.5, 6000)
    ranks = []
    for effect in (np.ones(6000), 4 * np.sin(1.5 * x).prod(1)):
        data = Simulation(x, t * effect + rng.normal(size=6000), t, effect, None)
        ranks.append(len(trends_of(fit(data).fit_.model)[0].inducing_points))
    assert ranks[0] == tuner.TUNING_RANK
    assert ranks[1] > 2 * ranks[0]


@pytest.mark.parametrize(("share", "earned"), [(0.015, 48), (0.025, 96)])
def test_a_doubling_of_the_baselines_points_must_remove_enough_noise(share, earned, monkeypatch):
    def left_out(learned, load, n_points):
        of_noise = load * (0.5 - share * (n_points > 48))
        return of_noise * len(learned.rows) / float(rank._information(learned)[load])

    monkeypatch.setattr(rank, "_left_out", left_out)
    model = fit(make_setup("B", 400), optimizer=None).fit_.model
    assert len(trends_of(model)[1].inducing_points) == earned


def test_a_fit_is_the_same_in_small_pieces(monkeypatch):
    data = make_setup("B", 300)
    options = {"optimizer": None, "family": "binary"}
    data = Simulation(data.X, data.y > 1, data.treatment, data.effect, None)
    usual = fit(data, **options).effect_table()
    monkeypatch.setattr(pieces, "_PIECE_ROWS", 37)
    monkeypatch.setattr(threads, "_CHUNK_ROWS", 47)
    np.testing.assert_allclose(fit(data, **options).effect_table(), usual, atol=1e-6)


def test_tuning_starts_again_in_float64_where_float32_fails(monkeypatch):
    data, minimise, tried = make_setup("B", 2100), tuner.minimise, []
    usual = fit(data)

    def fragile(objective, knobs, *arguments):
        tried.append(knobs[0].parameter.dtype)
        if tried[-1] == torch.float32:
            raise NumericalError("Not positive definite.")
        return minimise(objective, knobs, *arguments)

    monkeypatch.setattr(tuner, "minimise", fragile)
    assert largest_gap(usual, fit(data), data.X[:50]) < 0.5
    assert tried == [torch.float32, torch.float64, torch.float64]
