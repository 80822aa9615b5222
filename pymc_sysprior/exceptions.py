"""The package's classes of warning, which users can filter, and one way to raise them."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class SysPriorWarning(UserWarning):
    """Any warning of this package.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sysprior.SysPriorWarning)
    """


class InputWarning(SysPriorWarning):
    """An argument or a label can be read in more than one way, or could not be followed."""


class ModelWarning(SysPriorWarning):
    """The model is valid, but probably does not say what was meant."""


class ConvergenceWarning(SysPriorWarning):
    """A sampler or a search has not reached its target, or was interrupted."""


class ReliabilityWarning(SysPriorWarning):
    """An estimate or its error cannot be trusted, or is only a bound."""


def warn(message: str, category: type[SysPriorWarning]) -> None:
    """Raise a warning at the line of the user's that called into the package."""
    frame, level = inspect.currentframe(), 1
    # `contextlib` and `functools` stand between the package's own frames.
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
