import torch

from ppk_torch.solver.mixture import Mixture
from tests.dense import assert_close


def test_moments_are_those_of_the_mixture_taken_one_component_at_a_time():
    torch.manual_seed(0)
    columns = torch.randn(30, 7, dtype=torch.float64)
    gram = columns.T @ columns
    scales = gram.new_tensor(
        [[1, 0, 1, 1, 2, 0], [1, 1, 1, 0, 2, 0], [0.1, 1, 3, 1, 2, 0], [1, 0, 1, 0, 2, 0]]
    )
    weights = gram.new_tensor([0.4, 0.3, 0.2, 0.1])
    means, seconds = [], []
    for scale in scales:
        prior = scale.square().diag()
        covariance = prior @ torch.linalg.inv(torch.eye(6) + gram[:6, :6] @ prior)
        means.append(covariance @ gram[:6, 6])
        seconds.append(covariance + means[-1].outer(means[-1]))
    expected = weights @ torch.stack(means)
    mean, root = Mixture(weights, scales).moments(gram)
    assert_close(mean, expected, 1e-12)
    second = (weights[:, None, None] * torch.stack(seconds)).sum(0)
    assert_close(root @ root.T, second - expected.outer(expected), 1e-12)
