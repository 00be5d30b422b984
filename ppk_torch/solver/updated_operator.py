"""The covariance of n rows, once m others have been observed with noise.

With J the joint covariance of the two, in that order, and Σ the noise:

    L Lᵀ = J_mm + Σ        V = L⁻¹ J_mn        the covariance is J_nn − VᵀV

A draw of J is moved by the update that its own m values, with drawn noise, would call for
(Matheron's rule). So J_nn keeps whatever structure it has.
"""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ppk_torch.runtime.guards import guarded
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky, whiten
from ppk_torch.solver.exact_operator import ExactOperator


class UpdatedOperator(ExactOperator):
    """``joint`` is J (..., n + m, n + m), ``factor`` L, ``link`` V and ``noise`` Σ (..., m)."""

    def __init__(self, joint: LinearOperator, factor: Tensor, link: Tensor, noise: Tensor) -> None:
        super().__init__(joint, factor, link, noise)
        self._joint, self.factor, self.link, self._noise = joint, factor, link, noise
        self._n_rows = link.shape[-1]

    @classmethod
    def of(cls, joint: LinearOperator, noise: Tensor) -> "UpdatedOperator":
        n_rows = joint.shape[-1] - noise.shape[-1]
        observed = joint[..., n_rows:, :].to_dense()
        factor = cholesky(add_to_diagonal(observed[..., n_rows:], noise))
        return cls(joint, factor, whiten(factor, observed[..., :n_rows]), noise)

    def _before(self) -> LinearOperator:
        return self._joint[..., : self._n_rows, : self._n_rows]

    def _size(self) -> torch.Size:
        return torch.Size([*self.link.shape[:-2], self._n_rows, self._n_rows])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._before()._matmul(rhs) - self.link.mT @ (self.link @ rhs)

    def _diagonal(self) -> Tensor:
        return self._joint.diagonal()[..., : self._n_rows] - self.link.square().sum(-2)

    @guarded()
    def to_dense(self) -> Tensor:
        return self._before().to_dense() - self.link.mT @ self.link

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if other.ndim or other <= 0:
            return super()._mul_constant(other)
        factor, link = (part * other.sqrt() for part in (self.factor, self.link))
        return UpdatedOperator(self._joint.mul(other), factor, link, self._noise * other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if diag.shape != self.shape[:-1]:
            return super().add_diagonal(diag)
        padded = torch.nn.functional.pad(diag, (0, self._noise.shape[-1]))
        return UpdatedOperator(self._joint.add_diagonal(padded), *self._args[1:])

    @guarded()
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = self._joint.zero_mean_mvn_samples(num_samples)
        own, observed = draws[..., : self._n_rows], draws[..., self._n_rows :]
        observed = observed + self._noise.sqrt() * torch.randn_like(observed)
        return own - (self.link.mT @ whiten(self.factor, observed.movedim(0, -1))).movedim(-1, 0)
