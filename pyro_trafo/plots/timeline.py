"""One time axis for an observed series and the steps after it."""

import pandas as pd


def timeline(past: pd.Index, future: pd.Index | None, horizon: int) -> tuple[pd.Index, pd.Index]:
    """The times of the observations and of the forecast, given the labels that the user's rows have."""
    past, future = _innermost(past), None if future is None else _innermost(future)
    if future is not None and _is_time(future) and (past.empty or (_is_time(past) and _follows(past, future))):
        return (future[:0], future) if past.empty else (past, future)
    if len(past) > 1 and _is_time(past):
        return past, _extended(past, horizon)
    return pd.RangeIndex(1 - len(past), 1, name="step"), pd.RangeIndex(1, horizon + 1, name="step")


def _innermost(index: pd.Index) -> pd.Index:
    """The level of a MultiIndex that tells the rows apart, and `datetime.date` objects as dates."""
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in reversed(range(index.nlevels))]
        index = next((level for level in levels if level.is_unique), index)
    return pd.DatetimeIndex(index) if index.inferred_type == "date" else index


def _is_time(index: pd.Index) -> bool:
    is_ordered = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.dtype.kind in "iuf"
    return is_ordered and index.is_monotonic_increasing and index.is_unique and not index.hasnans


def _follows(past: pd.Index, future: pd.Index) -> bool:
    try:
        return bool(future[0] > past[-1])
    except (TypeError, ValueError):
        return False


def _extended(past: pd.Index, horizon: int) -> pd.Index:
    if isinstance(past, pd.DatetimeIndex):
        frequency = past.freq or pd.DatetimeIndex(past[-12:], freq="infer").freq
        if frequency is not None:
            return pd.date_range(past[-1], periods=horizon + 1, freq=frequency, name=past.name)[1:]
    if isinstance(past, pd.PeriodIndex):
        return pd.period_range(past[-1], periods=horizon + 1, name=past.name)[1:]
    gaps = (past[1:] - past[:-1]).sort_values()
    return pd.Index([past[-1] + step * gaps[(len(gaps) - 1) // 2] for step in range(1, horizon + 1)], name=past.name)
