"""The GPyTorch parts: kernels, likelihood, model and posterior."""

from ppk_torch.runtime.warning import import_quietly

import_quietly("linear_operator")
