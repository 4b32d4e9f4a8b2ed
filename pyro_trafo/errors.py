"""The package's errors and warnings, and the helpers that word them."""

import difflib
import functools
import inspect
import itertools
import numbers
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Other packages' names for our options and their values.
_SYNONYMS = {
    "probit": "normal",
    "gaussian": "normal",
    "cloglog": "min_extreme",
    "loglog": "max_extreme",
    "density": "pdf",
    "prob": "pdf",
    "distribution": "cdf",
    "lp": "shift",
    "martingale": "score",
    "cv": "folds",
    "lr": "learning_rate",
}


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


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line of code, however deep in the package the cause lies."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def few(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, for a message."""
    head = list(itertools.islice(items, most + 1))
    shown = [repr(item.item() if hasattr(item, "item") else item)[:80] for item in head[:most]]
    return ", ".join(shown) + (", ..." if len(head) > most else "")


def closest(name: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the choice nearest to `name`."""
    by_folded = {str(choice).casefold(): choice for choice in choices}
    folded = str(name).casefold()
    folded = _SYNONYMS[folded] if _SYNONYMS.get(folded) in by_folded else folded
    match = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.5)
    if match:
        return f"Did you mean {by_folded[match[0]]!r}?"
    return f"Choose from {few(by_folded.values(), 15)}." if by_folded else "There is none to choose from."


def check_choice(option: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        shown = repr(value) if isinstance(value, str | numbers.Number | None) else f"of type {type(value).__name__}"
        hint = closest(shown.strip("'"), choices)
        listed = "" if hint.startswith("Choose") else f" The choices are {few(choices, 15)}."
        raise OptionError(f"Unknown {option} {shown}. {hint}{listed}")


def check_count(option: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_non_negative(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < float("inf"):
        raise OptionError(f"{option} must be a finite number that is not negative, not {value!r}.")
    return float(value)


def check_share(option: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise OptionError(f"{option} must lie between 0 and 1, not {value!r}.")
    return float(value)


def check_keywords(function: Callable[..., Any], keywords: Iterable[str], where: str, also: Iterable[str] = ()) -> None:
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    known = [name for name, p in parameters.items() if name != "self" and p.kind is not p.VAR_POSITIONAL]
    for keyword in keywords:
        if keyword not in known:
            raise OptionError(f"{where} has no option {keyword!r}. {closest(keyword, [*known, *also])}")


def suggests_keywords(function: _Function) -> _Function:
    """Make a misspelt keyword argument name the nearest one that exists."""

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if kwargs:
            check_keywords(function, kwargs, function.__qualname__.removesuffix(".__init__"))
        return function(*args, **kwargs)

    return cast(_Function, checked)
