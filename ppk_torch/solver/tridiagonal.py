"""A positive definite block-tridiagonal system, solved by cyclic reduction.

Each level eliminates every other block in one batched step, so n blocks take log₂ n steps
instead of n. It is a Cholesky factorisation in nested-dissection order, and as stable.
"""

import torch
from torch import Tensor

from ppk_torch.solver.cholesky import cholesky, log_determinant


def _pad(blocks: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(blocks, (0, 0, 0, 0, before, after))


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    out = even.new_empty(len(even) + len(odd), *even.shape[1:])
    out[0::2], out[1::2] = even, odd
    return out


class BlockTridiagonal:
    """The factorised matrix with ``diagonal`` (n, B, B) and ``upper`` (n − 1, B, B) blocks."""

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        self._factor = cholesky(diagonal[0::2])
        self.log_determinant = log_determinant(self._factor).sum()
        self._reduced: BlockTridiagonal | None = None
        n_even, n_odd = len(self._factor), len(diagonal) // 2
        self._n_odd = n_odd
        if not n_odd:
            return
        # Even block i is coupled to odd block i − 1 on its left and odd block i on its right.
        left, right = _pad(upper[1::2].mT, 1, 0), _pad(upper[0::2], 0, n_even - n_odd)
        self._left = torch.cholesky_solve(left, self._factor)
        self._right = torch.cholesky_solve(right, self._factor)
        reduced = diagonal[1::2] - self._onto_odd(left.mT @ self._left, right.mT @ self._right)
        self._reduced = BlockTridiagonal(reduced, -(left.mT @ self._right)[1:n_odd])
        self.log_determinant = self.log_determinant + self._reduced.log_determinant

    def _onto_odd(self, to_left: Tensor, to_right: Tensor) -> Tensor:
        return (to_right + _pad(to_left[1:], 0, 1))[: self._n_odd]

    def solve(self, right: Tensor) -> Tensor:
        """(n, B, q) → (n, B, q)."""
        even = torch.cholesky_solve(right[0::2], self._factor)
        if self._reduced is None:
            return even
        passed = self._onto_odd(self._left.mT @ right[0::2], self._right.mT @ right[0::2])
        odd = self._reduced.solve(right[1::2] - passed)
        around = _pad(odd, 1, len(even) - len(odd))
        return _interleave(even - self._left @ around[:-1] - self._right @ around[1:], odd)

    def inverse_blocks(self) -> tuple[Tensor, Tensor]:
        """The diagonal (n, B, B) and upper (n − 1, B, B) blocks of the inverse."""
        even = torch.cholesky_inverse(self._factor)
        if self._reduced is None:
            return even, even[:0]
        odd, odd_upper = self._reduced.inverse_blocks()
        extra = len(even) - len(odd)
        around, between = _pad(odd, 1, extra), _pad(odd_upper, 1, extra)
        with_left = -self._left @ around[:-1] - self._right @ between.mT
        with_right = -self._left @ between - self._right @ around[1:]
        even = even - with_left @ self._left.mT - with_right @ self._right.mT
        return _interleave(even, odd), _interleave(with_right[: len(odd)], with_left[1:].mT)
