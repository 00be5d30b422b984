from dataclasses import replace

import numpy as np
import pytest
import torch

from ppk_torch.families.binary import Binary
from ppk_torch.families.gaussian import Gaussian
from ppk_torch.families.link import Link
from ppk_torch.families.nonnegative import Nonnegative
from ppk_torch.runtime.shards import ALONE
from tests.dense import assert_close

GENERATOR = torch.Generator().manual_seed(0)
PROCESSES = torch.randn(40, 2, generator=GENERATOR, dtype=torch.float64) / 2
W = torch.rand(40, generator=GENERATOR, dtype=torch.float64) - 0.5
LINKS = [
    Link(Gaussian(), 3.0, 2.0),
    Link(Binary(), -1.0, 2.0),
    Link(Binary(), -1.0, 2.0, additive=0.7),
    Link(Nonnegative(), 2.0, 1.5, additive=0.3, tilt=-1.2, power=1.4, dispersion=9.0),
]


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_an_outcomes_slopes_are_its_derivatives(link):
    processes = PROCESSES.clone().requires_grad_()
    found = link.outcome(processes, W)
    [gradient] = torch.autograd.grad(found.value.sum(), processes)
    assert_close(torch.stack([found.by_baseline, found.by_effect], 1), gradient, 1e-10)


@pytest.mark.parametrize(
    ("link", "distribution"),
    [
        (Link(Binary(), -1.0, 2.0), torch.distributions.Bernoulli),
        (Link(Nonnegative(), -1.0, 1.5), torch.distributions.Poisson),
    ],
)
def test_working_rows_have_the_slope_and_curvature_of_the_likelihood(link, distribution):
    latent, y = PROCESSES[:, 0].clone().requires_grad_(), (W > 0).double()
    value = distribution(link.mean(latent)).log_prob(y).sum()
    [slope] = torch.autograd.grad(value, latent, create_graph=True)
    [curvature] = torch.autograd.grad(slope.sum(), latent)
    working = link.working(y, torch.stack([latent, latent], 1), W)
    assert_close(working.weight, -curvature, 1e-10)
    assert_close(working.weight * (working.response - latent), slope, 1e-10)


@pytest.mark.parametrize("link", LINKS[1:], ids=str)
def test_the_solvers_linear_rows_pass_through_the_links_own_values(link):
    (baseline, effect), latent = PROCESSES.unbind(1), link.latent(PROCESSES, W)
    gain = (link.tilt * W).exp()
    working = link.working(link.mean(latent.value), torch.stack([baseline, latent.value], 1), W)
    assert_close(working.response, baseline + W * working.stretch * effect, 1e-10)
    assert_close(gain * W * working.stretch, latent.by_effect, 1e-10)
    assert_close(gain * (baseline + W * link.secant(PROCESSES, W) * effect), latent.value, 1e-10)


def test_a_constant_multiplies_the_odds_and_when_stretched_nearly_adds():
    processes = torch.stack([torch.linspace(-0.8, 0.8, 9), torch.full([9], 0.1)], 1).double()
    link, half = Link(Binary(), 0.0, 2.0), torch.full([9], 0.5).double()
    treated, control = (link.outcome(processes, w).value for w in (half, -half))
    assert_close(treated.logit() - control.logit(), torch.full([9], 0.2))
    assert (treated - control).min() < 0.6 * (treated - control).max()
    treated, control = (
        replace(link, additive=1).outcome(processes, w).value for w in (half, -half)
    )
    assert (treated - control).min() > 0.9 * (treated - control).max()


@pytest.mark.parametrize(
    ("draw", "power", "dispersion"),
    [
        (lambda rng, mean: rng.poisson(mean), 1.0, 1.0),
        (lambda rng, mean: rng.gamma(4, mean / 4), 2.0, 0.25),
        (lambda rng, mean: rng.normal(mean, 0.1), 0.0, 0.01),
        (lambda rng, mean: 50 * rng.poisson(mean / 50), 1.0, 50.0),
    ],
    ids=["counts", "amounts that scale", "even noise", "rare amounts"],
)
def test_the_variance_function_is_recovered(draw, power, dispersion):
    rng, link = np.random.default_rng(0), Link(Nonnegative(), 0.0, 1.0)
    latent = torch.tensor(rng.uniform(-1, 2, 50_000))
    squares = (torch.tensor(draw(rng, latent.exp().numpy())) - latent.exp()).square()
    found = link.with_noise_of(squares, torch.ones_like(latent), latent, ALONE)
    assert found.power == pytest.approx(power, abs=0.11)
    assert found.dispersion == pytest.approx(dispersion, rel=0.15)


def test_rows_that_are_all_but_sure_to_be_zero_do_not_choose_the_variance_function():
    rng, link = np.random.default_rng(0), Link(Nonnegative(), 0.0, 1.0)
    latent = torch.tensor(np.r_[rng.uniform(-1, 1, 500), np.full(5000, -12.0)])
    squares = (torch.tensor(rng.poisson(latent.exp())) - latent.exp()).square()
    assert link.with_noise_of(squares, torch.ones_like(latent), latent, ALONE).power < 1.3
