import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

from ppk_torch import Partition, PatchworkGP, PatchworkKernel, PatchworkLikelihood
from ppk_torch.errors import InputError
from ppk_torch.regions.cuts import equal_count_cuts, region_of
from ppk_torch.regions.tree import Tree, cuts_between, subtrees
from ppk_torch.runtime.shards import ALONE
from tests.dense import DenseModel, assert_close

RNG = np.random.default_rng(0)
LINE = RNG.random((300, 1))
AWKWARD = {
    "repeated": RNG.random((30, 2)).repeat(10, 0),
    "on a line": LINE @ [[1.0, -2.0]],
    "a constant column": np.hstack([LINE, 0 * LINE]),
    "tight clumps": RNG.random((3, 2)).repeat(100, 0) + 1e-9 * RNG.normal(size=(300, 2)),
    "a grid": np.indices((20, 15)).reshape(2, -1).T / 10,
    "far from the origin": RNG.random((300, 2)) + 5e5,
}


def regions_of(partition, x):
    return partition.inputs(torch.as_tensor(x))[..., -1].long().numpy()


@pytest.mark.parametrize("n_regions", [1, 2, 3, 5, 12, 37])
def test_regions_are_of_equal_count(n_regions):
    keys = RNG.lognormal(size=(n_regions * 20, 3))
    assert (np.bincount(Tree.grow(keys, n_regions, shards=ALONE).of(keys)) == 20).all()


def test_rounding_does_not_choose_between_axes_of_equal_spread():
    keys = np.random.default_rng(0).normal(size=(200, 2))
    trees = [
        Tree.grow(keys, 4, [1, 1 + error] / keys.std(0), shards=ALONE) for error in (-1e-14, 1e-14)
    ]
    assert trees[0].axes.tolist() == trees[1].axes.tolist()


def test_a_chain_is_the_tree_on_one_axis():
    score = RNG.normal(size=330)
    tree, cuts = Tree.grow(score[:, None], 11, shards=ALONE), equal_count_cuts(score, 11, ALONE)
    assert np.array_equal(tree.cuts, cuts)
    assert np.array_equal(tree.of(score[:, None]), region_of(score, cuts))


def test_each_cut_parts_the_regions_that_its_table_says():
    keys = RNG.random((1100, 2))
    tree = Tree.grow(keys, 11, shards=ALONE)
    region = tree.of(keys)
    for cut, (_, first, last) in enumerate(subtrees(11)):
        under = (region >= first) & (region <= last)
        assert np.array_equal(keys[under, tree.axes[cut]] > tree.cuts[cut], region[under] > cut)
        assert cuts_between(np.array([[first, last]]), 11) == cut


def test_neighbours_are_stitched_on_every_boundary_that_they_share():
    partition = Partition.tree(torch.tensor(RNG.random((9000, 2))), 23)
    steps = np.linspace(0, 1, 200)
    grid = regions_of(partition, np.stack(np.meshgrid(steps, steps), -1))
    pairs = [np.column_stack([side[:-1].ravel(), side[1:].ravel()]) for side in (grid, grid.T)]
    touching = {(a, b) for a, b in np.concatenate(pairs).tolist() if a != b}
    assert touching <= set(map(tuple, partition.sides.tolist()))


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_boundary_point_lies_between_its_two_regions(width):
    partition = Partition.tree(torch.tensor(RNG.normal(size=(1500, width))), 13)
    nudges = 1e-6 * np.r_[np.eye(width), -np.eye(width)]
    around = regions_of(partition, partition.pseudo_inputs.numpy() + nudges)
    assert (around[:, :, None] == partition.sides.numpy()[:, None]).any(1).all()
    assert width > 1 or len(partition.sides) == 12


def test_a_discrete_column_keeps_its_values_at_the_boundary_points():
    x = np.column_stack([RNG.random(400), 5 * RNG.integers(0, 2, 400)])
    assert set(Partition.tree(torch.tensor(x), 6).pseudo_inputs[:, 0, 1].tolist()) == {0, 5}


@pytest.mark.parametrize("rows", AWKWARD.values(), ids=AWKWARD)
def test_awkward_locations_give_small_regions_and_the_dense_answer(rows):
    x = torch.tensor(rows)
    partition = Partition.tree(x, 7, 2)
    assert np.bincount(regions_of(partition, x)).max() <= 50
    inputs, y = partition.inputs(x), torch.tensor(RNG.normal(size=300))
    kernel = PatchworkKernel(MaternKernel(1.5), partition)
    model = PatchworkGP(inputs, y, PatchworkLikelihood(partition), kernel).eval()
    noise = model.likelihood.noise_at(inputs).detach()
    mean, covariance = DenseModel(kernel).posterior(inputs, y, noise, inputs[::9], False)
    assert_close(model(inputs[::9]).mean, mean)
    assert_close(model(inputs[::9]).covariance_matrix, covariance)


def test_fewer_places_than_regions_give_a_region_to_each():
    x = torch.tensor(RNG.random((3, 2)).repeat(50, 0))
    assert Partition.tree(x, 10).n_regions == 3


def test_a_stock_exact_gp_takes_a_tree():
    class Regression(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))

    x, y = torch.tensor(RNG.random((120, 2))), torch.tensor(RNG.normal(size=120))
    partition = Partition.tree(x, 5)
    inputs, queries = partition.inputs(x), partition.inputs(x[:9] + 0.01)
    model = Regression(inputs, y, gpytorch.likelihoods.GaussianLikelihood())
    model.kernel = PatchworkKernel(MaternKernel(), partition)
    model = model.double().eval()
    dense, noise = DenseModel(model.kernel), model.likelihood.noise.detach().expand(120)
    assert_close(model(queries).mean, dense.posterior(inputs, y, noise, queries, False)[0])
    assert_close(model.kernel(queries, inputs).to_dense(), dense.covariance(queries, inputs))


def test_sides_that_name_no_two_regions_are_refused():
    with pytest.raises(InputError, match="two different regions from 0 to 1"):
        Partition(torch.tensor([0.5]), torch.zeros(1, 2, 2), sides=torch.tensor([[0, 2]]))
