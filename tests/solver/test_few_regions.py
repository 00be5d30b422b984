"""The density of rows in a few regions, against the dense one."""

import pytest
import torch

from ppk_torch.solver.few_regions import are_few
from tests.dense import DenseModel, assert_close
from tests.problems import make_problem


def slope_and_bend(value, parameters):
    slope = torch.cat([g.flatten() for g in torch.autograd.grad(value, parameters, None, True)])
    tracked = torch.autograd.grad(value, parameters, create_graph=True)
    bend = torch.autograd.grad(sum(g.square().sum() for g in tracked), parameters)
    return slope, torch.cat([g.flatten() for g in bend])


@pytest.mark.parametrize("tree", [False, True])
def test_its_value_and_derivatives_are_those_of_the_whole_system(tree, monkeypatch):
    problem = make_problem(n_rows=200, n_regions=32, n_points=2, tree=tree)
    model, parameters = problem.model, list(problem.model.covar_module.parameters())
    region = model.covar_module.columns(problem.data[0]).region
    inputs, targets, noise = (part[region < 2] for part in problem.data)
    model.set_train_data(inputs, targets, strict=False)

    found = model.likelihood(model(inputs))
    assert are_few(
        found.lazy_covariance_matrix.batch.regions, found.lazy_covariance_matrix.stitches
    )
    value = found.log_prob(targets)
    assert_close(value, DenseModel(model.covar_module).log_likelihood(inputs, targets, noise))

    monkeypatch.setattr("ppk_torch.solver.density.are_few", lambda *_: False)
    whole = model.likelihood(model(inputs)).log_prob(targets)
    for own, expected in zip(*(slope_and_bend(v, parameters) for v in (value, whole)), strict=True):
        assert_close(own, expected)
