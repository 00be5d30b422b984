"""The GPyTorch parts: kernels, likelihood, model and posterior."""

from ppk_torch.runtime.warning import import_quietly

import_quietly("linear_operator")
# torch would load this during a first fit, and with it sympy, which adds a warning filter.
import_quietly("torch.fx.experimental.symbolic_shapes")
