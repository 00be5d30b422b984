"""Sums over many queries in one region, against the sum over all of their pairs."""

import pytest
import torch

from ppk_torch.fitted.queries import condition
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver import remainder_sums
from ppk_torch.solver.mixture import Mixture
from tests.dense import assert_close
from tests.problems import draw, make_problem

N_ROWS = 6000
X = draw(N_ROWS, seed=3)[0]
GROUPS = {
    "all": torch.zeros(N_ROWS),
    "in turns": torch.arange(N_ROWS) % 8,
    "by a covariate, one of them small": (X[:, 0] > 0).long() + (X[:, 0] > 2.7),
}


@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
@pytest.mark.parametrize("lengthscale", [0.02, 0.2, 1.0])
def test_a_crowded_region_keeps_the_means_and_nearly_the_errors(groups, lengthscale, monkeypatch):
    problem = make_problem(n_regions=2)
    kernel = problem.model.covar_module
    kernel.base_kernel.effect_kernel.raw_lengthscale.data[:] = (
        torch.tensor(lengthscale).expm1().log()
    )
    posterior = condition(problem.model, Resources(), Mixture.single)
    rows = kernel.describe(frozen=True, shards=ALONE).effects(problem.partition.inputs(X))
    members = torch.nn.functional.one_hot(groups.long()).double()
    weights = (members / members.sum(0))[:, None]
    assert rows.region.bincount().min() > remainder_sums._EXACT_ROWS

    mean, covariance = posterior.weighted_sums([rows], weights)
    monkeypatch.setattr(remainder_sums, "_EXACT_ROWS", N_ROWS)
    exact_mean, exact = posterior.weighted_sums([rows], weights)
    assert_close(mean, exact_mean)
    assert not torch.equal(covariance, exact)
    # These are the least and the greatest ratio of variances, over all contrasts of the groups.
    ratios = torch.linalg.eigvals(torch.linalg.solve(exact, covariance)).real
    assert 0.9 < ratios.min() <= ratios.max() < 1.1
