"""Refusing a step of an expression whose time or memory a few characters can make boundless, as `9**9**9` does."""

import ast
import contextlib
import inspect
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ...errors import FormulaError
from ...terms.base import MAX_COLUMNS, check_width
from .parse import label_of

#: The longest list, range or text that an expression may build.
MAX_ITEMS = 100_000
#: Floats end at 1,024 bits and 308 digits, so larger whole numbers serve no model.
_MAX_BITS, _MAX_DIGITS = 4096, 400
#: The time of a B-spline grows with the square of its degree, and that of a cubic spline with the cube of its knots.
_MAX_DEGREE, _MAX_KNOTS = 100, 2000
#: Bytes for each row of a column.
_MAX_ITEM_SIZE = 4096

_POWERS = (operator.pow, operator.lshift, pow, np.power, np.left_shift)
_REPEATS = (operator.mul, operator.mod, np.multiply, np.mod)
_CUBIC_SPLINES = (TRANSFORMS["cr"], TRANSFORMS["cc"])


def check_call(node: ast.expr, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> None:
    if _is_among(function, *_POWERS):
        is_bounded = _is_bounded_power(function, arguments, keywords)
    elif _is_among(function, *_REPEATS):
        is_bounded = _is_bounded_repetition(function, arguments)
    elif function is range:
        is_bounded = not range(*arguments)[MAX_ITEMS:]
    elif _is_among(function, round, np.round):
        digits = [*arguments[1:2], *keywords.values()]
        is_bounded = all(abs(int(one)) <= _MAX_DIGITS for one in digits if isinstance(one, numbers.Integral))
    elif getattr(function, "__name__", None) == "astype":
        is_bounded = all(_item_size(one) <= _MAX_ITEM_SIZE for one in [*arguments, *keywords.values()])
    elif _is_among(function, TRANSFORMS["poly"], TRANSFORMS["bs"], *_CUBIC_SPLINES):
        is_bounded = _is_bounded_expansion(node, function, arguments, keywords)
    else:
        return
    if not is_bounded:
        raise FormulaError(f"{label_of(node)[:200]} is too large to compute. Use smaller numbers in the formula.")


def _is_among(function: Any, *known: Any) -> bool:
    return any(function is one for one in known)


def _is_bounded_power(function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> bool:
    """Python's own integers grow without end, and numpy falls back on them."""
    operands = [*arguments, *keywords.values()][:2]
    if not all(isinstance(one, int) for one in operands) or isinstance(function, np.ufunc):
        options = [keywords[name] for name in ("dtype", "signature") if name in keywords]
        as_objects = any(np.asarray(one).dtype.kind == "O" for one in operands if _holds(one, int))
        return not as_objects and all(np.dtype(option).kind != "O" for option in options)
    if function is operator.lshift:
        return operands[1] <= _MAX_BITS
    return len(operands) < 2 or (abs(operands[0]).bit_length() - 1) * operands[1] <= _MAX_BITS


def _is_bounded_repetition(function: Any, arguments: Sequence[Any]) -> bool:
    """`*` repeats a list or a text, and `%` pads a text to any width."""
    if function is operator.mul and any(isinstance(one, numbers.Integral) for one in arguments):
        times, repeated = sorted(arguments, key=lambda one: not isinstance(one, numbers.Integral))
        if isinstance(repeated, str | bytes | list | tuple):
            return _length(repeated) * int(times) <= MAX_ITEMS
    if any(_holds(one, str | bytes) for one in arguments):
        raise TypeError("text cannot be multiplied or divided")
    return True


def _is_bounded_expansion(node: ast.expr, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> bool:
    given = inspect.signature(function).bind_partial(*arguments, **keywords).arguments
    df, degree = (given[name] if isinstance(given.get(name), numbers.Real) else 0 for name in ("df", "degree"))
    if (width := max(df, degree, _length(given.get("knots")))) > MAX_COLUMNS:
        check_width(label_of(node), width, "Ask for fewer.")
    if _is_among(function, *_CUBIC_SPLINES):
        return width <= _MAX_KNOTS
    return function is TRANSFORMS["poly"] or degree <= _MAX_DEGREE


def _holds(value: Any, kind: Any) -> bool:
    """Whether the value, or an entry of it, is a Python object of that kind."""
    if isinstance(value, list | tuple) or getattr(getattr(value, "dtype", None), "kind", "f") in "OSU":
        return any(isinstance(entry, kind) for entry in np.asarray(value, dtype=object).flat)
    return isinstance(value, kind)


def _length(value: Any) -> int:
    """The number of entries, counting those of inner lists."""
    if isinstance(value, list | tuple):
        return sum(max(_length(item), 1) for item in value)
    return len(value) if isinstance(value, str | bytes | range) else 1


def _item_size(dtype: Any) -> int:
    with contextlib.suppress(TypeError, ValueError):
        return np.dtype(dtype).itemsize
    return 0
