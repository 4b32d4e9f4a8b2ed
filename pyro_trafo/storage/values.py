"""Values whose type is the user's choice: levels, constants of the context, and attributes of the user's own terms.

What JSON cannot say by itself is a record whose first key names the type.
"""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..errors import FileFormatError
from ..records import Record

#: Values that are stored as their text, with the function that reads it. A subclass comes before its base.
_TEXTUAL: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def value_record(value: Any, owner: str) -> Any:
    """`owner` says in a refusal what holds the value."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, list):
        return [value_record(item, owner) for item in value]
    if isinstance(value, tuple):
        return {"tuple": value_record(list(value), owner)}
    if isinstance(value, dict):
        return {"dict": [value_record(list(pair), owner) for pair in value.items()]}
    if isinstance(value, slice):
        return {"slice": value_record([value.start, value.stop], owner)}
    if isinstance(value, Tensor):
        return {"tensor": value}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "fiub":
            return {"array": value}
        return {"objects": value_record(value.tolist(), owner), "is_text": value.dtype.kind == "U"}
    if isinstance(value, pd.Interval):
        return {"interval": value_record([value.left, value.right, value.closed], owner)}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    for tag, (kind, _) in _TEXTUAL.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    raise FileFormatError(
        f"Cannot save: {owner} holds a {type(value).__name__}, and a file takes only numbers, text, "
        "arrays, and lists or dicts of these. pickle can store it, for files that you trust."
    )


def read_value(record: Record) -> Any:
    if isinstance(record.content, list):
        return [read_value(item) for item in record.items()]
    if not isinstance(record.content, dict):
        return record.content
    tag = next(iter(record.content), "")
    field = record[tag]
    match tag:
        case "float":
            return field.number(finite=False)
        case "bytes":
            return bytes.fromhex(field.text())
        case "tuple":
            return tuple(map(read_value, field.items()))
        case "dict":
            return dict(map(read_value, pair.items(2)) for pair in field.items())  # type: ignore[misc]
        case "slice":
            return slice(*map(read_value, field.items(2)))
        case "tensor":
            return field.any_tensor()
        case "array":
            return field.any_tensor().numpy()
        case "objects":
            return np.array(read_value(field), dtype=str if record["is_text"].flag() else object)
        case "interval":
            return pd.Interval(*map(read_value, field.items(3)))
        case "period":
            return pd.Period(*(part.text() for part in field.items(2)))
    record.require(tag in _TEXTUAL, "is of no known type")
    return _TEXTUAL[tag][1](field.text())


def read_levels(record: Record) -> list[Any]:
    levels = [read_value(item) for item in record.items()]
    record.require(levels and all(map(pd.api.types.is_hashable, levels)), "must be a list of levels")
    index = pd.Index(levels, dtype=object, tupleize_cols=False)
    record.require(index.is_unique and not index.hasnans, "must be distinct, and none missing")
    return levels
