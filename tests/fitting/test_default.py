import copy
from dataclasses import replace
from functools import partial
from unittest.mock import MagicMock

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from scipy.stats import norm

from benchmarks.cases import CASES
from ppk_torch.datasets import Simulation, make_setup
from ppk_torch.fitted.contrast import contrasts_of
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.queries import condition
from ppk_torch.fitting.default import steps
from ppk_torch.fitting.default.averaging import SIZES, Averaging, resized
from ppk_torch.gp.basis import COLUMN, HIGH
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.mixture import Mixture
from tests.dense import DenseModel, assert_close
from tests.estimators import components, dense_effects, fit, largest_gap, thinned, unpooled_rows

DATA, FRESH = make_setup("D", 150), make_setup("D", 20, random_state=1).X
SIZED = {"n_regions": 3, "n_inducing_points": 12}


def trial(x, effect, noise=1.0):
    rng = np.random.default_rng(0)
    t = rng.binomial(1, 0.5, len(x))
    y = x[:, 0] + t * effect + noise * rng.standard_normal(len(x))
    return Simulation(x, y, t, effect, np.full(len(x), 0.5))


def trial_with_identical_rows():
    x = np.random.default_rng(1).integers(0, 4, (150, 2)).astype(float)
    return trial(x, x[:, 1])


@pytest.fixture(scope="module")
def model():
    return fit(DATA, **SIZED)


def assert_matches_its_twin(model, X):
    model = thinned(model)
    mean, covariance = dense_effects(model.fit_, X)
    distribution = model.effect_distribution(X)
    assert_close(distribution.mean, mean)
    assert_close(distribution.covariance_matrix, covariance)
    assert_close(model.effect(X), mean)
    assert_close(model.effect_table(X).std_error.to_numpy(copy=True), covariance.diagonal().sqrt())


def test_the_whole_mixture_matches_its_dense_twin(model):
    assert len(model.fit_.mixture.weights) > 6
    assert_matches_its_twin(model, FRESH)


def test_pooling_identical_rows_changes_nothing():
    data = trial_with_identical_rows()
    model = fit(data, n_regions=2, n_inducing_points=5)
    assert len(model.model_.train_targets) <= 32
    assert_matches_its_twin(model, data.X[:10])


def test_a_users_kernel_composes_with_the_trend():
    kernel = ScaleKernel(RBFKernel(ard_num_dims=6)) + LinearKernel()
    model = fit(DATA, n_regions=2, n_inducing_points=8, effect_kernel=kernel, max_iter=60)
    assert_matches_its_twin(model, FRESH)


def sizes_of(fit_, gram):
    """The factors for each size of the smooth shapes, without the terms, and the averaging."""
    trends, structure = trends_of(fit_.model), MagicMock(**{"term_chances.return_value": [1.0]})
    terms = [
        MagicMock(load=load, columns=[0], log_prior_odds=0.0, excess=1.0)
        for load in range(len(trends))
        for _ in Features(trends)[load, "terms"].places
    ]
    factors = resized(trends, len(gram) - 1, SIZES)
    averaging = Averaging(trends, terms, structure)
    factors[:, list(averaging.optional())] = 0
    return factors, averaging


def mixture_of_sizes(fit_, gram):
    factors, averaging = sizes_of(fit_, gram)
    return Mixture(torch.tensor(averaging.sampler(gram, factors).log_weights).softmax(0), factors)


def prior_of_sizes(fit_):
    def prior(gram):
        factors, averaging = sizes_of(fit_, gram)
        return Mixture(torch.tensor(averaging.log_size_odds(gram)).softmax(0), factors)

    return condition(fit_.model, fit_.resources, prior).mixture


def test_sizes_are_weighed_by_prior_and_marginal_likelihood(model):
    fit_ = model.fit_
    mixture = condition(fit_.model, fit_.resources, partial(mixture_of_sizes, fit_)).mixture
    rows = unpooled_rows(fit_)
    evidence = [dense.log_likelihood(*rows) for dense in components(replace(fit_, mixture=mixture))]
    expected = torch.stack(evidence) + prior_of_sizes(fit_).weights.log()
    assert_close(mixture.weights, expected.softmax(0))


def test_intervals_are_calibrated_on_data_from_the_prior(model):
    fit_, generator = model.fit_, torch.Generator().manual_seed(0)
    gp, mix = copy.deepcopy(fit_.model), partial(mixture_of_sizes, fit_)
    inputs, queries = gp.train_inputs[0], torch.tensor(fit_.input_map(fit_.sample.x[::15]))
    # The effect is the outcome at w = 1 less that at w = 0, over the gap in its weight.
    arms = [torch.nn.functional.pad(queries, (0, 1), value=w) for w in (0.5, -0.5)]
    everything, noise = torch.cat([inputs, *arms]), gp.likelihood.noise_at(inputs).detach()
    prior, roots = prior_of_sizes(fit_), []
    for dense in components(replace(fit_, mixture=prior)):
        values, vectors = torch.linalg.eigh(dense.covariance(everything, everything))
        roots.append(vectors * values.clamp_min(0).sqrt())

    errors, rows = [], gp.covar_module.describe(shards=ALONE).effects(queries)
    for chosen in torch.multinomial(prior.weights, 400, True, generator=generator):
        normal = torch.randn(170 + 150, generator=generator, dtype=torch.float64)
        outcomes, treated, control = (roots[chosen] @ normal[:170]).split([150, 10, 10])
        gp.set_train_data(targets=outcomes + noise.sqrt() * normal[170:])
        mean, variance = condition(gp, fit_.resources, mix).moments(rows)
        errors.append((mean - (treated - control)) / variance.sqrt())
    errors = torch.cat(errors).detach()
    assert 0.93 < (errors.abs() < norm.isf(0.025)).double().mean() < 0.97
    assert 0.9 < errors.std() < 1.1


def test_a_fits_hyperparameters_give_it_back(model):
    options = {"n_regions": 3, "n_inducing_points": 12, "optimizer": None}
    again = fit(DATA, hyperparameters=model.hyperparameters_, **options)
    assert largest_gap(model, again, FRESH) < 1e-8


@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_they_give_it_back_when_the_tuning_saw_only_a_sample(family, monkeypatch):
    monkeypatch.setattr(steps, "TUNING_ROWS", 300)
    monkeypatch.setattr("ppk_torch.fitting.default.tuner._FEWEST_ROWS", 300)  # so, in float32
    data = make_setup("B", 900)
    data = replace(data, y=data.y if family == "gaussian" else data.y > 1)
    first = fit(data)
    again = fit(data, hyperparameters=first.hyperparameters_, optimizer=None)
    assert largest_gap(first, again, FRESH) < 1e-8


def test_a_users_column_may_have_the_name_of_a_derived_input(model):
    names = ["prognostic score", "propensity logit", *"abcd"]
    named = fit(replace(DATA, X=pd.DataFrame(DATA.X, columns=names)), **SIZED)
    assert named.hyperparameters_.columns.is_unique
    assert_close(named.effect(pd.DataFrame(FRESH, columns=names)), model.effect(FRESH))


def test_an_effects_terms_are_in_its_modifiers_or_the_score():
    model = fit(DATA, effect_modifiers=[1], **SIZED)
    factors = trends_of(model.fit_.model)[0].basis.features.terms.terms
    names = model.hyperparameters_.filter(like="lengthscale_effect[").columns
    used = names[factors[factors[..., HIGH].isfinite()][:, COLUMN].long().tolist()]
    assert {name.split("[")[1][:-1] for name in used} == {"x1", "propensity logit"}


def test_a_released_table_lacks_only_the_prognostic_scores_columns_and_is_used_whole(model):
    table = model.hyperparameters_.filter(regex="^(?!.*prognostic)")
    assert "log_deviation_effect[x0, ramps]" in table
    again = fit(DATA, hyperparameters=table, optimizer=None, **SIZED)
    pd.testing.assert_frame_equal(again.hyperparameters_[table.columns], table)


def test_leaving_one_out_in_closed_form_is_refitting_without_the_row(model):
    single = Mixture.single(torch.eye(model.fit_.mixture.scales.shape[1] + 1).double())
    fit_ = replace(model.fit_, mixture=single)
    (inputs, targets, noise), observed = unpooled_rows(fit_), leave_one_out(*contrasts_of(fit_))
    control, effect = observed.control_outcome, observed.effect
    dense, t = DenseModel(fit_.model.covar_module), fit_.sample.t
    for row in (0, 70, 149):
        others = torch.arange(150) != row
        rest = inputs[others], targets[others], noise[others], inputs[row : row + 1]
        assert_close(effect[row], dense.posterior(*rest, True)[0][0] * fit_.link.unit)
        outcome = dense.posterior(*rest, False)[0][0] * fit_.link.unit + fit_.link.centre
        assert_close(control[row] + t[row] * effect[row], outcome)


def test_a_sharp_step_in_one_of_many_covariates_is_found():
    x = np.random.default_rng(2).random((600, 8))
    data = trial(x, 2.0 * (x[:, 3] > 0.37), noise=0.5)
    probes = np.full((2, 8), 0.5)
    probes[:, 3] = 0.34, 0.40
    np.testing.assert_allclose(fit(data).effect(probes), [0, 2], atol=0.3)


def test_a_stray_row_in_a_thin_arm_buys_no_steep_hinge():
    """In this draw, a hinge through one treated row with a low score has the odds of a coin."""
    draw = CASES["rare"].draw(5, None)
    model = fit(Simulation(draw.X, draw.y, draw.t, None, None))
    assert np.abs(model.effect(draw.X_test) - draw.effect_test).max() < 1.5


def test_intervals_are_wider_where_the_noise_is_larger():
    x = np.random.default_rng(3).standard_normal((3000, 3))
    model = fit(trial(x, np.sin(2 * x[:, 1]), noise=0.5 * np.exp(0.7 * x[:, 1])))
    quiet, loud = model.effect_table(np.array([[0, -1.5, 0], [0, 1.5, 0]])).std_error
    assert loud > 2 * quiet
