"""GPyTorch's own test cases for kernels and likelihoods."""

import unittest

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from gpytorch.test.base_likelihood_test_case import BaseLikelihoodTestCase

from ppk_torch import (
    Partition,
    PatchworkKernel,
    PatchworkLikelihood,
    TreatmentEffectKernel,
    TrendKernel,
)


class TestTreatmentEffectKernel(BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, active_dims=None, **kwargs):
        return TreatmentEffectKernel(
            RBFKernel(**kwargs), MaternKernel(**kwargs), active_dims=active_dims
        )

    def create_kernel_ard(self, num_dims, **kwargs):
        # The last of the columns is the treatment.
        return self.create_kernel_no_ard(ard_num_dims=num_dims - 1, **kwargs)


class TestTrendKernel(BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, ard_num_dims=None, **kwargs):
        inducing = torch.tensor([[0.0, 1.0], [1.0, -1.0], [-1.0, 0.0]])
        return TrendKernel(RBFKernel(ard_num_dims=ard_num_dims), inducing, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class TestPatchworkKernel(BaseKernelTestCase, unittest.TestCase):
    seed = 0
    # Pseudo-inputs have as many columns as the covariates, and the last column is the score.
    n_columns = 2

    def create_kernel_no_ard(self, ard_num_dims=None, active_dims=None, **kwargs):
        self.n_columns = self.n_columns if active_dims is None else len(active_dims)
        points = torch.linspace(-1, 1, 4 * (self.n_columns - 1)).reshape(2, 2, -1)
        partition = Partition(torch.tensor([-0.4, 0.4]), points)
        base = RBFKernel(ard_num_dims=ard_num_dims)
        return PatchworkKernel(base, partition, active_dims=active_dims, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims - 1, **kwargs)


class TestPatchworkLikelihood(BaseLikelihoodTestCase, unittest.TestCase):
    """These cases pass no inputs, which only a single region can do without."""

    seed = 0

    def create_likelihood(self):
        return PatchworkLikelihood(Partition(torch.empty(0), torch.empty(0, 0, 1)))
