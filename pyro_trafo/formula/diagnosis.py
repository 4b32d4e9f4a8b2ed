"""Telling a true factor from numbers or dates that were read as text."""

import collections
import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..errors import DataError, few, warn

_NUMBER = re.compile(
    r"[<>≤≥~=\s]*[-+\u2212(]?\s*[$€£¥]?\s*-?(\d[\d\s.,'\u2019_]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£¥)]?-?\s*"
)
_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DATE = re.compile(
    r"\s*(\d{1,4}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}([ T].*)?|\d+:\d\d(:\d\d(\.\d+)?)?|\d+ days? [\d:.]+)\s*"
)
_NO_VALUE = {"", "?", "-", ".", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def refuse_disguised_numbers(values: pd.Series, label: str) -> None:
    """Raise unless the column holds numbers, or text that is plainly a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "fiub":
        return
    counts = values.value_counts(sort=False)
    distinct = counts.index.tolist()
    as_factor = f"If it is a factor, write C({label if label.isidentifier() else f'`{label}`'})."
    texts = [item for item in distinct if isinstance(item, str) and item.strip().lower() not in _NO_VALUE]
    is_time = values.dtype.kind in "mM" or any(isinstance(item, _TIME_TYPES) for item in distinct)
    if is_time or 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise DataError(
            f"{label!r} holds dates or time spans, such as {few(map(str, distinct), 3)}. Turn them into numbers "
            f"in a unit of your choice, as with (date - start).dt.days. {as_factor}"
        )
    numeric = [item for item in distinct if isinstance(item, numbers.Number) or _NUMBER.fullmatch(str(item))]
    words = [text for text in texts if not _NUMBER.fullmatch(text)]
    if numeric and (len(numeric) > len(words) or counts[numeric].sum() > counts[words].sum()):
        odd = [item for item in distinct if not _PLAIN_NUMBER.fullmatch(str(item))]
        cause = f"{few(odd)} cannot be read as numbers" if odd else f"for example {few(distinct, 3)}"
        raise DataError(
            f"{label!r} holds numbers stored as text: {cause}. Convert it with pandas.to_numeric, or read the "
            f"file with the right decimal=, thousands= or na_values=. {as_factor}"
        )


def warn_of_similar_levels(levels: Sequence[Any], label: str) -> None:
    spellings = collections.defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings["".join(level.casefold().split())].append(level)
    if similar := [group for group in spellings.values() if len(group) > 1]:
        warn(
            f"{label!r} has levels that differ only in case or spaces: {few(similar)}. They are fitted as "
            "separate levels; if they are one, clean them with .str.strip().str.lower()."
        )
