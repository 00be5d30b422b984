"""The average over an effect's terms, against plain enumeration and known effects."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from scipy.stats import multivariate_normal

from ppk_torch.datasets import Simulation
from ppk_torch.fitting.default import sampler
from ppk_torch.fitting.default.sampler import Models, Sampler
from ppk_torch.solver.mixture import Mixture
from tests.dense import assert_close
from tests.estimators import fit

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(30, 3)) + RNG.normal(size=(30, 1))
SMOOTH = RNG.normal(size=(30, 2))
Y = 0.3 * FEATURES[:, 0] + 0.2 * SMOOTH[:, 0] + RNG.normal(size=30)
COVARIANCES = [np.eye(30) + size**2 * SMOOTH @ SMOOTH.T for size in (0.01, 0.4)]
COVARIATE, CHANCES, SHAPES = [0, 0, 1], np.array([0.6, 0.4]), np.array([0.7, 0.3, 1.0])
VARIANCES, EMPTY = np.array([0.02, 0.3]), 3


def small_sampler():
    padded = np.pad(FEATURES, [(0, 0), (0, 1)])
    return Sampler(
        gram=np.stack([padded.T @ np.linalg.solve(own, padded) for own in COVARIANCES]),
        scores=np.stack([padded.T @ np.linalg.solve(own, Y) for own in COVARIANCES]),
        log_weights=np.array([multivariate_normal.logpdf(Y, cov=own) for own in COVARIANCES]),
        log_priors=np.log(SHAPES),
        excess=np.ones(3),
        uses=np.pad(np.eye(2)[COVARIATE], [(0, 1), (0, 0)]),
        chances=CHANCES,
        variances=VARIANCES,
    )


def dense_log_evidence(size, slots):
    terms = sum(variance * np.outer(FEATURES[:, j], FEATURES[:, j]) for j, variance in slots)
    return multivariate_normal.logpdf(Y, cov=COVARIANCES[size] + terms)


def log_prior(slots, n_slots):
    """A geometric number of terms, in any of the slots, with covariates from Pólya's urn."""
    urn, value = sampler._URN * CHANCES, -math.log(math.comb(n_slots, len(slots)))
    for j, _ in slots:
        value += math.log(sampler._ONE_MORE * urn[COVARIATE[j]] / urn.sum() * SHAPES[j] / 2)
        urn = urn + np.eye(2)[COVARIATE[j]]
    return value


def test_a_models_evidence_is_the_dense_marginal_likelihood():
    models = Models(np.zeros(1, int), np.array([[2, EMPTY, 0]]), np.array([[0.3, 0.3, 0.02]]))
    expected = [dense_log_evidence(size, [(2, 0.3), (0, 0.02)]) for size in (0, 1)]
    np.testing.assert_allclose(small_sampler().log_evidence(models)[0], expected)


def test_the_chains_draw_models_as_often_as_enumeration_says(monkeypatch):
    fillings = [None, *itertools.product(range(3), VARIANCES)]
    log_weights, facts = [], []
    for size, *slots in itertools.product((0, 1), fillings, fillings, fillings):
        slots = [slot for slot in slots if slot]
        log_weights.append(dense_log_evidence(size, slots) + log_prior(slots, 3))
        facts.append([size, *(sum(j == term for j, _ in slots) for term in range(3))])
    monkeypatch.setattr(sampler, "_CHAINS", 2000)
    drawn = small_sampler().run([], 3)
    found = [drawn.size.mean(), *((drawn.terms == term).sum(1).mean() for term in range(3))]
    np.testing.assert_allclose(found, softmax(log_weights) @ facts, atol=0.025)


def test_models_that_each_use_a_few_features_have_the_moments_of_their_dense_mixture():
    columns = torch.tensor(np.column_stack([SMOOTH, FEATURES, Y]))
    gram, weights = columns.T @ columns, torch.tensor([0.5, 0.3, 0.2]).double()
    scales = gram.new_tensor([[1, 1, 0, 0, 0], [1, 1, 2, 0, 0.5], [0.1, 1, 0, 3, 0]])
    covariances = torch.stack(
        [
            own * (torch.eye(5) + own * gram[:5, :5] * own[:, None]).inverse() * own[:, None]
            for own in scales
        ]
    )
    means = covariances @ gram[:5, 5]
    gaps = means - weights @ means
    mean, root = Mixture(weights, scales).moments(gram)
    assert_close(mean, weights @ means)
    spread = covariances + gaps[:, :, None] * gaps[:, None]
    assert_close(root @ root.T, torch.einsum("j,jab->ab", weights, spread))


def trial(effect_of, n_rows=1500, width=12):
    rng = np.random.default_rng(1)
    x, t = rng.normal(size=(n_rows, width)), rng.binomial(1, 0.5, n_rows)
    effect = effect_of(x)
    return Simulation(x, x[:, 0] + t * effect + rng.normal(size=n_rows), t, effect, None)


def test_an_effect_in_one_of_many_covariates_is_nearly_as_good_as_knowing_which():
    data = trial(lambda x: 1 + 0.6 * x[:, 5])
    one = np.ones(len(data.y))
    columns = np.column_stack([one, data.X[:, 0], data.treatment, data.treatment * data.X[:, 5]])
    level, slope = np.linalg.lstsq(columns, data.y, rcond=None)[0][2:]
    gap = fit(data).effect(data.X) - level - slope * data.X[:, 5]
    # Fitting a slope in every covariate would leave a gap of 2 √(11 / 1500) = 0.17.
    assert np.sqrt(np.square(gap).mean()) < 0.08


def test_an_effect_that_curves_in_many_covariates_keeps_its_tuned_ramps():
    data = trial(lambda x: 3 * np.sin(2.5 * x).sum(1))
    error = fit(data).effect(data.X) - data.effect
    assert np.sqrt(np.square(error).mean()) < 0.2 * data.effect.std()


def test_a_constant_effect_is_fitted_as_nearly_constant():
    data = trial(lambda x: np.ones(len(x)))
    model = fit(data)
    assert model.effect(data.X).std() < model.average_effect()["std_error"].item()


@pytest.mark.parametrize("carried", ["the effect", "the treated outcome"])
def test_where_none_is_treated_the_fit_carries_over_what_the_treated_rows_suggest(carried):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(3000, 8))
    baseline = x.sum(1) / 2
    t = rng.binomial(1, 0.5 * (baseline < -0.5) * expit(-x[:, 0]))
    effect = np.ones(3000) if carried == "the effect" else -baseline
    data = Simulation(x, baseline + rng.normal(size=3000), t, effect, None)
    table = fit(replace(data, y=data.y + t * effect)).effect_table(x)[baseline > 1]
    truth, other = effect[baseline > 1], (1 - baseline - effect)[baseline > 1]
    assert (table["effect"] - truth).abs().mean() < (table["effect"] - other).abs().mean() / 2
    # So far out, the rows' errors are nearly one error.
    assert ((table["effect"] - truth).abs() / table["std_error"]).mean() < 2
