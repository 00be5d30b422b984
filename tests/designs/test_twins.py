"""Each design beside its dense twin, in which a cluster's rows covary wherever they lie."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import ndtr

from ppk_torch.estimator import with_contrasts
from ppk_torch.fitted.contrast import contrasts_of
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.modifiers import modifier_regression
from ppk_torch.fitted.queries import inputs_at
from ppk_torch.fitting.default import clusters
from ppk_torch.gp.features import trends_of
from ppk_torch.policy.best_arm import best_of
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.mixture import Mixture
from tests.dense import DenseModel, DenseProcess, assert_close
from tests.designs.studies import DESIGNS, NEW, draw, fit, fitted
from tests.sketches import sketch_of


class Twin:
    """Of the unpooled rows, under one Gaussian prior. Quantities are (x, region, loads)."""

    def __init__(self, model):
        found = model.fit_
        ones = torch.ones_like(found.mixture.scales[:1])
        self.fit = fit_ = replace(found, mixture=Mixture(ones[0, :1], ones))
        self.model = with_contrasts(model, contrasts_of(fit_))
        self.base, sample = fit_.model.covar_module.base_kernel, fit_.sample
        self.main, width = (
            DenseModel(fit_.model.covar_module),
            fit_.model.covar_module.n_covariates,
        )
        trends = [self.base.baseline_kernel, self.base.effect_kernel, *self.base.further]
        self.processes = [DenseProcess(trend, fit_.n_regions) for trend in trends]
        inputs = fit_.model.train_inputs[0][fit_.origins.pool if fit_.origins else slice(None)]
        if fit_.origins is None:
            inputs = torch.tensor(fit_.input_map(sample.x, sample.t))
        self.rows = self.outcomes(sample.x, sample.t, inputs[:, width].long())
        self.y = torch.tensor((sample.y - fit_.link.centre) / fit_.link.unit)
        self.noise = fit_.model.likelihood.noise_at(inputs[:, : width + 2]).detach()
        self.noise /= torch.tensor(fit_.origins.counts) if fit_.origins else 1
        self.shared = 0 * self.noise.diag()
        if self.base.clusters is not None:
            same = torch.tensor(sample.sampling.clusters[:, None] == sample.sampling.clusters)
            loads = inputs[:, width + 5], inputs[:, width + 5] * inputs[:, width + 1]
            for size, load in zip(
                self.base.clusters.cluster_deviation.detach(), loads, strict=False
            ):
                self.shared += size**2 * same * load.outer(load)

    @torch.no_grad()
    def outcomes(self, x, t, region=None):
        inputs = torch.tensor(self.fit.input_map(x, np.broadcast_to(t, len(x))))
        width, (a, b) = self.main.width, self.base.raw_centring
        w = torch.column_stack([inputs[:, width + 1], inputs[:, width + 6 :]])
        if n_arms := len(self.fit.sample.treatment.labels):
            share = torch.tensor([1, *[1 / (n_arms - 1)] * (w.shape[1] - 1)])
            w = w + a * ((w > 0).double() - w - share / 2) - b * share
        region = inputs[:, width].long() if region is None else region
        return inputs[:, :width], region, torch.column_stack([torch.ones(len(x)), w])

    def effects(self, x, before, after):
        (points, region, one), other = self.outcomes(x, after), self.outcomes(x, before)[2]
        return points, region, one - other

    @torch.no_grad()
    def prior(self, one, other):
        (xa, ka, la), (xb, kb, lb) = one, other
        total = sum(
            la[:, j].outer(lb[:, j])
            * (p.remainder(xa, ka, xb, kb) + p.features(xa) @ p.features(xb).T)
            for j, p in enumerate(self.processes)
        )
        if self.base.curve is not None:
            level, decay = self.base.curve.dose_curve
            sizes = level.exp() / torch.arange(1, 1 + self.base.curve.n_shapes).double() ** decay
            total = total + (la[:, -len(sizes) :] * sizes**2) @ lb[:, -len(sizes) :].T
        left, right = (load[:, 1:2] * self.main._with_jumps(x, k) for x, k, load in (one, other))
        return total - left @ torch.linalg.solve(self.main.jumps(), right.T)

    def posterior(self, queries):
        link = self.prior(queries, self.rows)
        observed = self.prior(self.rows, self.rows) + self.shared + self.noise.diag()
        gain, unit = torch.linalg.solve(observed, link.T).T, self.fit.link.unit
        return unit * gain @ self.y, unit**2 * (self.prior(queries, queries) - gain @ link.T)


def twin(design, **options):
    parts = DESIGNS[design] - {"modifiers"}
    return Twin(
        fit(*draw(parts), **options) if options or parts != DESIGNS[design] else fitted(design)
    )


@pytest.mark.parametrize(
    ("design", "options"),
    [
        *((design, {}) for design in DESIGNS),
        ("everything", {"partition": ["age", "wealth"], "n_regions": 4}),
    ],
)
def test_a_contrast_has_the_dense_mean_and_joint_covariance(design, options):
    dense = twin(design, **options)
    model, sample = dense.model, dense.fit.sample
    ends = {0: (0.4, 1.5), 2: (1, 0), 3: (1, 2)}[len(sample.treatment.labels)]
    T0, T1 = map(sample.treatment.label, ends)
    mean, covariance = dense.posterior(dense.effects(sample.encoder.transform(NEW).x, *ends))
    found = model.contrast(T0, T1).effect_distribution(NEW)
    assert_close(found.mean, mean)
    assert_close(found.covariance_matrix, covariance)
    assert_close(model.effect(NEW, T0=T0, T1=T1), mean)
    assert_close(
        model.effect_interval(NEW, T0=T0, T1=T1)[1], mean + 1.959964 * covariance.diag().sqrt()
    )
    assert_close(
        model.average_effect(NEW, T0=T0, T1=T1)["std_error"].item(), covariance.mean().sqrt()
    )


def test_the_dose_response_of_given_rows_is_the_dense_mean_outcome():
    dense, doses = twin("dose"), [0.3, 1.1]
    x, table = dense.fit.sample.encoder.transform(NEW).x, dense.model.dose_response(doses, NEW)
    for dose in doses:
        mean, covariance = dense.posterior(dense.outcomes(x, dose))
        assert_close(table.loc[dose, "estimate"], mean.mean() + dense.fit.link.centre)
        assert_close(table.loc[dose, "std_error"], covariance.mean().sqrt())


def test_the_best_arm_follows_the_joint_posterior_of_the_effects():
    dense = twin("arms")
    x, table = dense.fit.sample.encoder.transform(NEW).x, dense.model.best_arm(NEW)
    both = [
        torch.cat(parts)
        for parts in zip(*(dense.effects(x, 0, arm) for arm in (1, 2)), strict=True)
    ]
    draws = np.random.default_rng(0).multivariate_normal(
        *map(torch.Tensor.numpy, dense.posterior(both)), 40_000
    )
    best = np.pad(draws.reshape(-1, 2, len(x)), [(0, 0), (1, 0), (0, 0)]).argmax(1)
    for arm, label in enumerate(dense.model.arms_):
        assert_allclose(table[f"probability[{label}]"], (best == arm).mean(0), atol=0.025)
    assert table["probability"].between(0.55, 0.95).any()
    assert table.index.equals(NEW.index)


def test_of_two_arms_the_best_is_the_treatment_where_it_probably_helps():
    table = best_of(("a", "b"), np.c_[[-1.0, 2.0]], np.full((2, 1, 1), 4.0), None)
    assert table["best_arm"].tolist() == ["a", "b"]
    assert_allclose(table["probability"], ndtr([0.5, 1]))


@pytest.mark.parametrize("design", ["households", "weighted schools", "everything", "dose"])
def test_a_row_is_predicted_without_itself_and_with_its_cluster_left_free(design):
    dense = twin(design)
    sample, link = dense.fit.sample, dense.fit.link
    # A row has a residual in each contrast that its arm is in, and 0 in the others.
    residuals = np.array([leave_one_out(own).residual for own in dense.model.contrasts_])
    found = sample.y - residuals[np.abs(residuals).argmax(0), np.arange(len(sample.y))]
    signal = dense.prior(dense.rows, dense.rows)
    for row in (0, 7, 100, 359):
        codes = sample.sampling.clusters
        own = torch.tensor(np.zeros(len(found)) if codes is None else codes == codes[row])
        observed = (
            signal + dense.shared * (1 + 99 * own.double().outer(own.double())) + dense.noise.diag()
        )
        rest = torch.arange(len(found)) != row
        mean = signal[row, rest] @ torch.linalg.solve(observed[rest][:, rest], dense.y[rest])
        assert_close(found[row], link.centre + link.unit * mean)


@pytest.mark.parametrize("design", ["households", "weighted schools"])
def test_the_sketch_eliminates_clusters_that_span_its_chunks(design, monkeypatch):
    monkeypatch.setattr("ppk_torch.runtime.threads._CHUNK_ROWS", 47)
    model = fitted(design).fit_.model
    with torch.no_grad():
        fast = sketch_of(model)
        columns, (density, precision) = fast.whitened(), fast.sums()
        loads = fast.cluster_loads * precision.sqrt()[:, None]
        loads = loads * model.covar_module.base_kernel.clusters.cluster_deviation
    covariance = torch.eye(len(loads)) + (fast.clusters[:, None] == fast.clusters) * (
        loads @ loads.T
    )
    assert_close(density.gram, columns.T @ torch.linalg.solve(covariance, columns))
    assert_close(density.log_determinant, covariance.logdet() - precision.log().sum())
    assert_close(fast.without_clusters(columns), torch.linalg.solve(covariance, columns))
    assert len(trends_of(model)) == len(fast.sizes)


def test_cluster_deviations_are_the_mode_of_the_dense_posterior():
    rng = np.random.default_rng(0)
    codes, w = np.arange(240) % 40, rng.choice([-0.5, 0.5], 240)
    y = rng.normal(size=40)[codes] + 2 * w * rng.normal(size=40)[codes] + rng.normal(size=240) / 2
    loads, same = np.column_stack([np.ones(240), w]), codes[:, None] == codes

    def loss(logs):
        scaled = loads * 0.3 * np.exp(logs[:2])
        covariance = np.exp(logs[2]) * (np.eye(240) + same * (scaled @ scaled.T))
        fit = y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]
        return fit / 2 + np.sum(np.exp(logs[:2]) - logs[:2])

    logs, one = minimize(loss, np.zeros(3)).x, torch.ones(240).double()
    codes, loads, residual = map(torch.tensor, (codes, loads, y))
    noise = clusters.Scatter(residual.square(), one)
    deviations, factor = clusters.cluster_deviations(
        codes, loads, residual[:, None], one, noise, ALONE
    )
    assert_allclose(
        [*deviations, factor], np.exp([*(logs[:2] + logs[2] / 2), logs[2]]) * [0.3, 0.3, 1], 1e-3
    )


def test_effects_by_modifier_are_a_ridge_regression_of_the_dense_effects():
    dense = Twin(fitted("everything"))
    fit_, view = dense.fit, dense.model.contrast(T1="=letter")
    arm, x = view.contrasts_[0].pair[1], fit_.sample.encoder.transform(NEW).x
    used, rows = modifier_regression(fit_)[1], fit_.sample.weights
    known, new = (
        used.features(inputs_at(fit_, each, 0))[0] @ used.directions for each in (fit_.sample.x, x)
    )
    mean, covariance = dense.posterior(dense.effects(fit_.sample.x, 0, arm))
    counts = torch.tensor(rows * rows.sum() / (rows @ rows))
    gram = known.T @ (known * counts[:, None])
    inverse = torch.linalg.inv(gram + (used.precision - gram.diag()).mean() * torch.eye(len(gram)))
    solve, joint = inverse @ known.T * counts, view.effect_distribution(NEW[["age"]])
    noise = counts @ (mean - known @ solve @ mean).square() / counts.sum()
    assert_close(joint.mean, new @ solve @ mean)
    expected = new @ (solve @ covariance @ solve.T + noise * inverse) @ new.T
    assert_close(joint.covariance_matrix.triu(1), expected.triu(1))
    assert (joint.variance >= expected.diag() - 1e-6).all()
    assert_close(view.effect_table(NEW)["std_error"].to_numpy(copy=True), joint.stddev)
