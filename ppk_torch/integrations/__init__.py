"""Adapters to other packages. Each needs its own extra, and nothing else imports it."""

from ppk_torch.runtime.warning import import_quietly

import_quietly("linear_operator")
