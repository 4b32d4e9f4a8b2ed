"""Checks of the arguments that users pass."""

import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, cast

from .errors import OptionError
from .messages import closest, few

_Function = TypeVar("_Function", bound=Callable[..., Any])
#: Beyond this, floats skip whole numbers.
_LARGEST_WHOLE_FLOAT = 2.0**53


def check_choice(option: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        shown = repr(value) if isinstance(value, str | numbers.Number | None) else f"of type {type(value).__name__}"
        hint = closest(shown.strip("'"), choices)
        listed = "" if hint.startswith("Choose") else f" The choices are {few(choices, 20)}."
        raise OptionError(f"Unknown {option} {shown}. {hint}{listed}")


def is_whole(value: Any) -> bool:
    """Whether it is an integer, or a float such as `1e4` that stands for exactly one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return isinstance(value, numbers.Integral) or (abs(float(value)) <= _LARGEST_WHOLE_FLOAT and value % 1 == 0)


def check_count(option: str, value: Any, least: int = 1) -> int:
    if not is_whole(value) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_flag(option: str, value: Any) -> bool:
    if not isinstance(value, Hashable) or value not in (True, False):
        raise OptionError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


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
