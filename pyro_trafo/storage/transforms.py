"""What formulaic's transforms learn, in our own records. No other file knows the keys of formulaic's state."""

from typing import Any

import numpy as np

from ..records import Record
from ..terms.base import MAX_COLUMNS
from .values import read_value, value_record

TRANSFORMS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")


def learned_record(transform: str | None, state: dict[Any, Any], owner: str) -> Any:
    """`transform` is None for a stateful transform of the user's own."""
    if transform is None:
        return {"state": value_record(state, owner)}
    if transform != "poly" and state and all(isinstance(column, dict) for column in state.values()):
        # Applied to a spline's columns, as in scale(bs(x, df=4)), a transform learns for each of them.
        columns = [[value_record(name, owner), learned_record(transform, own, owner)] for name, own in state.items()]
        return {"columns": columns}
    if not state:
        return None
    if transform == "poly":
        alpha, norms = ([own[degree] for degree in range(len(own))] for own in (state["alpha"], state["norms2"]))
        return {"recurrence_centres": np.array(alpha, dtype=float), "squared_norms": np.array(norms, dtype=float)}
    if transform in ("center", "scale", "standardize"):
        return {"centre": value_record(state["center"], owner), "scale": value_record(state["scale"], owner)}
    spline = {"knots": np.array(state["knots"], dtype=float), "range": [state["lower_bound"], state["upper_bound"]]}
    if transform == "bs":
        return spline
    constraints = None if state["constraints"] is None else np.array(state["constraints"], dtype=float)
    return spline | {"constraints": constraints, "is_cyclic": bool(state["cyclic"])}


def read_learned(transform: str | None, record: Record) -> dict[Any, Any]:
    if transform is None:
        return dict(read_value(record["state"]))
    if record.is_null:
        record.require(transform == "poly", "must be a record")
        return {}
    if not record["columns"].is_null:
        pairs = [column.items(2) for column in record["columns"].items()]
        return {read_value(name): read_learned(transform, own) for name, own in pairs}
    if transform == "poly":
        alpha = record["recurrence_centres"].array((None,))
        norms = record["squared_norms"].array((len(alpha) + 1,), finite=False)
        return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(norms))}
    if transform in ("center", "scale", "standardize"):
        return {"center": record["centre"].optional(_numbers), "scale": record["scale"].optional(_numbers)}
    knots, (lower, upper) = record["knots"].array((None,)), record["range"].interval()
    record.require(2 <= len(knots) <= MAX_COLUMNS, f"must have 2 to {MAX_COLUMNS:,} knots")
    spline = {"knots": knots.tolist(), "lower_bound": lower, "upper_bound": upper}
    if transform == "bs":
        return spline
    constraints = record["constraints"].optional(Record.array, (None, None))
    return spline | {"constraints": constraints, "cyclic": record["is_cyclic"].flag()}


def _numbers(record: Record) -> Any:
    """One number, or an array that keeps its precision."""
    value = read_value(record)
    record.require(isinstance(value, int | float | np.ndarray) and np.isfinite(value).all(), "must be finite numbers")
    return value
