"""Tensors only: regions reduced to sums, the elimination, the posterior and its operators."""

from ppk_torch.runtime.warning import import_quietly

import_quietly("linear_operator")
