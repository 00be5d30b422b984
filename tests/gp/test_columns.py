"""The input tensor's columns, and the trends' features, by name."""

import numpy as np
import pytest
import torch

from ppk_torch.gp.columns import InputColumns, with_columns
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.solver.correlations import Points
from tests.designs.studies import fitted

COVARIATES = np.array([[1.0, 2.0], [3.0, 4.0]])


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_a_column_that_is_skipped_changes_nothing(convert):
    score, stretch = convert([0.0, 1.0]), convert([0.5, 2.0])
    inputs = with_columns(convert(COVARIATES), 2, score=score, stretch=stretch)
    assert inputs.tolist() == [[1, 2, 0, 1, 1, 0.5], [3, 4, 1, 1, 1, 2]]


def test_columns_are_read_as_they_were_written():
    loads, cluster = torch.tensor([[0.1, 0.2], [0.3, 0.4]]).double(), torch.tensor([7.0, 8.0])
    inputs = with_columns(torch.tensor(COVARIATES), 2, loads, score=torch.tensor([2.0, 0.0]))
    columns = InputColumns.of(with_columns(inputs, 2, cluster=cluster), None, 2)
    assert columns.covariates.tolist() == COVARIATES.tolist()
    assert (columns.region.tolist(), columns.cluster.tolist()) == ([2, 0], [7, 8])
    assert torch.equal(torch.column_stack([columns.w, columns.further]), loads)


@torch.no_grad()
def test_each_block_holds_the_features_that_its_name_says():
    model = fitted("arms").fit_.model
    kernel, features = model.covar_module, Features(trends_of(model))
    x = kernel.columns(model.train_inputs[0]).covariates
    prior = kernel.describe(shards=fitted("arms").fit_.sample.shards).prior
    points, trends = Points(x), [part.trend for part in prior.components]
    values = torch.cat([part for t in trends for part in t.columns(points, t.nystrom(points))], 1)
    assert features.size == values.shape[1]
    for load, trend in enumerate(trends_of(model)):
        expected = {
            "kernel": trends[load].nystrom(points),
            "constant": torch.ones_like(x[:, :1]),
            "lines": x,
            "ramps": trend.basis.features.ramps(x),
            "terms": trend.basis.features.terms(x),
        }
        for name, own in expected.items():
            block = features[load, name]
            assert torch.equal(values[:, block.columns], own)
            assert torch.equal(block.deviations(), prior.scales[block.columns])
