"""The package's own errors and warnings. Each message names a cause and a remedy."""


class PPKError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(PPKError, ValueError):
    """The data or an option cannot be used as given."""


class ResourceError(PPKError, RuntimeError):
    """The work needs memory, a device or a process that is not there."""


class NumericalError(PPKError, ArithmeticError):
    """A covariance matrix is not positive definite at the working precision."""


class ModelFileError(PPKError, ValueError):
    """A model cannot be written to a file, or read from one."""


class PPKWarning(UserWarning):
    """Base of every warning that this package gives on purpose."""


class DataWarning(PPKWarning):
    """Something in the data was dropped, changed, or looks wrong."""


class OverlapWarning(PPKWarning):
    """Some rows have almost no counterpart in the other arm."""
