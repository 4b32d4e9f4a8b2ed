"""Joining the results of a function on several parts of the rows."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

_Result = TypeVar("_Result")

#: Joins the results of two parts. It must not depend on their order, and must not change them.
Combine = Callable[[Any, Any], Any]


def added(first: _Result, second: _Result) -> _Result:
    """The sum of numbers, arrays or matrices, or entry by entry of tuples, lists or dicts of them."""
    return _entrywise(operator.add, first, second)


def largest(first: _Result, second: _Result) -> _Result:
    """The maximum, entry by entry, of the same kinds of result."""
    return _entrywise(lambda a, b: torch.maximum(a, b) if isinstance(a, Tensor) else np.maximum(a, b), first, second)


def fold(combine: Combine, results: Iterable[Any]) -> Any:
    """Join the results that are not None, one at a time."""
    total = None
    for result in results:
        if result is not None:
            total = result if total is None else combine(total, result)
    return total


def _entrywise(operation: Combine, first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: _entrywise(operation, first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, tuple | list):
        entries = [_entrywise(operation, *pair) for pair in zip(first, second, strict=True)]
        return getattr(first, "_make", type(first))(entries)
    return operation(first, second)
