"""Exact, structured prediction for a stock ``ExactGP`` whose kernel is a ``PatchworkKernel``."""

from functools import cached_property
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from ppk_torch.gp.description import Description
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.deferred_operator import DeferredOperator, from_built
from ppk_torch.solver.posterior import Posterior


class SlicedLazily(LazyEvaluatedKernelTensor):
    """A kernel matrix whose slices stay unevaluated.

    ``ExactGP`` evaluates the test × test and test × train slices before it asks the strategy,
    which needs only the test inputs.
    """

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if self.batch_shape:
            return super()._getitem(row_index, col_index, *batch_indices)
        rows, columns = self.x1[row_index], self.x2[col_index]
        part = LazyEvaluatedKernelTensor(rows, columns, kernel=self.kernel, **self.params)
        return DeferredOperator(rows, n_columns=len(columns), build=part.evaluate_kernel)

    def _choose_root_method(self) -> str:
        return "cholesky"

    @property
    def built(self) -> LinearOperator:
        return self.evaluate_kernel()

    __add__ = from_built("__add__")
    add_diagonal = from_built("add_diagonal")
    inv_quad_logdet = from_built("inv_quad_logdet")
    solve = from_built("solve")
    zero_mean_mvn_samples = from_built("zero_mean_mvn_samples")


class PatchworkStrategy(DefaultPredictionStrategy):
    """Predicts through :class:`Posterior`. A batch of test sets takes GPyTorch's own path."""

    @cached_property
    @torch.no_grad()
    def _conditioned(self) -> tuple[Description, Posterior]:
        covariance = self.train_prior_dist.lazy_covariance_matrix
        noise = self.likelihood._shaped_noise_covar(self.train_labels.shape, self.train_inputs)
        targets = self.train_labels - self.train_prior_dist.mean
        described = covariance.kernel.describe(frozen=True, shards=ALONE)
        data = described.observations(covariance.x1.detach(), targets, noise.diagonal().detach())
        return described, Posterior(described.prior, data, Resources())

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        if not isinstance(test_test_covar, DeferredOperator):
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)
        described, posterior = self._conditioned
        rows = described.outcomes(test_test_covar.x1)
        mean, variance = posterior.moments(rows)
        return test_mean + mean, posterior.covariance(rows, variance, test_test_covar.x1)
