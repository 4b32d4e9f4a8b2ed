"""The package's errors and warnings."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class TrafoError(Exception):
    """Base of every error that this package raises."""


class DataError(TrafoError, ValueError):
    """The data cannot be used as they are."""


class FormulaError(TrafoError, ValueError):
    """The formula, or an option of the model, cannot be used as it is."""


class OptionError(FormulaError, TypeError):
    """An argument is misspelt, out of range, or does not apply."""


class UnknownColumnError(DataError, FormulaError):
    """The formula names a column that the data lack; either of the two may be at fault."""


class NotFittedError(TrafoError, RuntimeError):
    """The call needs a model that has been fitted."""


class TrainingError(TrafoError, RuntimeError):
    """Training broke down."""


class FileFormatError(TrafoError, ValueError):
    """A model cannot be written to a file, or read from one."""


class TrafoWarning(UserWarning):
    """Base of every warning that this package gives."""


class DataWarning(TrafoWarning):
    """Something in the data changes what is estimated."""


class ConvergenceWarning(TrafoWarning):
    """An estimate is not the optimum, or no finite optimum exists."""


_COLLECTED: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("collected warnings", default=None)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Keep this thread's warnings in a list, so that a worker can hand them to the process that the user sees."""
    collected: list[tuple[str, type[Warning]]] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line of code, however deep in the package the cause lies."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
