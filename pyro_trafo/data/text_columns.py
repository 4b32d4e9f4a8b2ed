"""Telling a true factor from numbers or dates that were read as text."""

import collections
import datetime
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from ..messages import few

_NUMBER = re.compile(r"[~=\s]*[-+\u2212(]?\s*[$€£¥]?\s*-?(\d[\d\s.,'\u2019_]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£¥)]?-?\s*")
_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
#: "<0.5" is a detection limit among numbers, and a class among classes.
_LIMIT = re.compile(r"\s*[<>≤≥]=?\s*-?[\d.,]+\s*")
#: "3+" closes a list of classes such as 0, 1, 2.
_OPEN_CLASS = re.compile(r"\s*\d+\s*\+\s*")
_WITH_UNIT = re.compile(r"\s*(?:[-+]?\d[\d.,]*\s*([^\d\s]{1,10})|([A-Z]{3})\s+-?[\d,.]+[.,]\d+)\s*")
#: Up to so many values with one unit, such as "5 mg" and "10 mg", are taken for the arms of a study.
_MOST_DOSES = 10
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)"
)
_DATES = (
    r"\d{1,4}[-/.](\d{1,2}|[a-z]{3})[-/.]\d{1,4}([ T,].*)?",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|\d\d?/(19|20)\d\d",
    rf"([a-z]+,? )?(\d\d?(st|nd|rd|th|\.)?[- ]?)?{_MONTH}[-., ]*\d\d?(\d\d|st|nd|rd|th)?([, ].*)?",
    r"\d+:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?",
    r"\d+ days?,? [\d:.]+",
)
_DATE = re.compile("|".join(_DATES), re.IGNORECASE)
#: What copying leaves around a value: an HTML element, Markdown's bold type, colour codes, and characters of no width.
_MARKUP = re.compile(r"^<(\w+)[^<>]*>(?P<inner>.+)</\1>$|^\*\*(?P<strong>[^*]+)\*\*$|\x1b\[[\d;]*m|[\u200b\ufeff]")
_NO_VALUE = {"", "?", "-", ".", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def refuse_disguised_numbers(values: pd.Series, label: str) -> None:
    """Raise unless the column holds numbers, or text that is plainly a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "fiub":
        return
    codes, uniques = pd.factorize(values.to_numpy(dtype=object))
    distinct = list(uniques)
    counts = dict(zip(distinct, np.bincount(codes[codes >= 0]).tolist(), strict=True))
    texts = [item for item in distinct if isinstance(item, str) and item.strip().lower() not in _NO_VALUE]
    as_factor = f"If it is a factor, write C({label if label.isidentifier() else f'`{label}`'})."
    is_time = values.dtype.kind in "mM" or any(isinstance(item, _TIME_TYPES) for item in distinct)
    if is_time or 2 * sum(bool(_DATE.fullmatch(text.strip())) for text in texts) > len(texts):
        raise DataError(
            f"{label!r} holds dates or time spans, such as {few(map(str, distinct), 3)}. Turn them into numbers "
            f"in a unit of your choice, as with (date - start).dt.days. {as_factor}"
        )
    are_classes = len(texts) <= _MOST_DOSES and any(map(_OPEN_CLASS.fullmatch, texts))
    if not are_classes and (_mostly_numbers(counts, texts) or _mostly_one_unit(texts)):
        odd = [item for item in distinct if not _PLAIN_NUMBER.fullmatch(str(item))]
        cause = f"{few(odd)} cannot be read as numbers" if odd else f"for example {few(distinct, 3)}"
        raise DataError(
            f"{label!r} holds numbers stored as text: {cause}. Convert it with pandas.to_numeric, or read the "
            f"file with the right decimal=, thousands= or na_values=. {as_factor}"
        )


def _mostly_numbers(counts: dict[Any, int], texts: list[str]) -> bool:
    """Whether numbers outweigh words, among the distinct values or among the rows."""
    numeric = [item for item in counts if isinstance(item, numbers.Number) or _NUMBER.fullmatch(str(item))]
    words = [text for text in texts if not (_NUMBER.fullmatch(text) or _LIMIT.fullmatch(text))]
    return len(numeric) > len(words) or sum(counts[item] for item in numeric) > sum(counts[item] for item in words)


def _mostly_one_unit(texts: list[str]) -> bool:
    units = collections.Counter(match[1] or match[2] for match in map(_WITH_UNIT.fullmatch, texts) if match)
    return max(units.values(), default=0) > max(_MOST_DOSES, 0.8 * len(texts))


def warn_of_similar_levels(levels: Sequence[Any], label: str) -> None:
    spellings = collections.defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            folded = "".join(unicodedata.normalize("NFKC", level).casefold().split())
            folded = _MARKUP.sub(lambda match: match["inner"] or match["strong"] or "", folded) or folded
            spellings[folded.removesuffix(".") or folded].append(level)
    if "" in spellings:
        warn(
            f"{label!r} has the blank level {few(spellings.pop(''))}. If it stands for no value, replace it with None."
        )
    if similar := [group for group in spellings.values() if len(group) > 1]:
        warn(
            f"{label!r} has levels that differ only in case or spaces, by a trailing full stop or by markup: "
            f"{few(similar)}. They are fitted as separate levels; if they are one, clean them with "
            ".str.strip().str.rstrip('.').str.lower()."
        )
