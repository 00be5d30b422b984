"""Exact, structured prediction for a stock ``ExactGP`` whose kernel is a ``PatchworkKernel``."""

from contextlib import nullcontext
from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from ppk_torch.gp.conditioning import Conditioned, follows_hyperparameters
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.deferred_operator import DeferredOperator, from_built
from ppk_torch.solver.exact_operator import is_principal


class SlicedLazily(LazyEvaluatedKernelTensor):
    """A kernel matrix whose slices stay unevaluated.

    ``ExactGP`` evaluates the test × test and test × train slices before it asks the strategy,
    which needs only the test inputs.
    """

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x1, x2 = (x.expand(*self.batch_shape, -1, -1) for x in (self.x1, self.x2))
        rows, columns = x1[*batch_indices, row_index], x2[*batch_indices, col_index]
        if self.x1 is self.x2 and is_principal(row_index, col_index):
            columns = rows
        part = LazyEvaluatedKernelTensor(rows, columns, kernel=self.kernel, **self.params)
        return DeferredOperator(rows, n_columns=columns.shape[-2], build=part.evaluate_kernel)

    @property
    def built(self) -> LinearOperator:
        return self.evaluate_kernel()

    __add__ = from_built("__add__")
    _expand_batch = from_built("_expand_batch")
    _mul_constant = from_built("_mul_constant")
    add_diagonal = from_built("add_diagonal")
    cholesky = from_built("cholesky")
    inv_quad = from_built("inv_quad")
    inv_quad_logdet = from_built("inv_quad_logdet")
    matmul = from_built("matmul")
    root_decomposition = from_built("root_decomposition")
    root_inv_decomposition = from_built("root_inv_decomposition")
    solve = from_built("solve")
    zero_mean_mvn_samples = from_built("zero_mean_mvn_samples")


class PatchworkStrategy(DefaultPredictionStrategy):
    """Predicts through the structured posterior."""

    _constant: Conditioned | None = None

    def _condition(self, frozen: bool) -> Conditioned:
        prior = self.train_prior_dist
        kernel, inputs = prior.lazy_covariance_matrix.kernel, prior.lazy_covariance_matrix.x1
        # A stock likelihood takes what the model was given, and ours what the kernel was.
        given = getattr(self.likelihood, "inputs_of", lambda _, own: own)(prior, self.train_inputs)
        with lasting() if frozen else nullcontext():
            noise = self.likelihood._shaped_noise_covar(self.train_labels.shape, given).diagonal()
            described = kernel.describe(frozen=frozen, inputs=inputs, shards=ALONE)
            residuals = self.train_labels - prior.mean
            return Conditioned(described, inputs.clone(), residuals, noise.clone(), Resources())

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        if not isinstance(test_test_covar, DeferredOperator):
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)
        prior = self.train_prior_dist
        own = *prior.lazy_covariance_matrix.kernel.parameters(), *self.likelihood.parameters()
        if follows_hyperparameters([*own, prior.mean, prior.lazy_covariance_matrix.x1]):
            conditioned = self._condition(frozen=False)
        else:
            conditioned = self._constant = self._constant or self._condition(frozen=True)
        found = conditioned.at(test_test_covar.x1)
        return test_mean + found.mean, found.lazy_covariance_matrix

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> None:
        """None, upon which the new model conditions afresh."""
