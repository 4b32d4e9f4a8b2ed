"""Two levels of each type that a factor or an ordinal response may have."""

import datetime
import decimal
import uuid

import pandas as pd

LEVELS = {
    "bool": [False, True],
    "int": [-3, 2**62 + 1],
    "float": [1 / 3, 1e-300],
    "text": ["ü", "東"],
    "tuple": [(0, "a"), (1, "a")],
    "bytes": [b"a", b"\xff"],
    "decimal": [decimal.Decimal("0.1"), decimal.Decimal("0.2")],
    "uuid": [uuid.UUID(int=1), uuid.UUID(int=2)],
    "date": [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    "time": [datetime.time(8, 30), datetime.time(17, 0, 1)],
    "timestamp": list(pd.date_range("2020-01-01", periods=2, tz="Europe/Berlin")),
    "timedelta": list(pd.to_timedelta([1, 36], "h")),
    "period": list(pd.period_range("2020-01", periods=2, freq="M")),
    "interval": list(pd.interval_range(0.0, 1.0, 2)),
}


def factor(kind, codes):
    dtype = pd.CategoricalDtype(pd.Index(LEVELS[kind], tupleize_cols=False), ordered=True)
    return pd.Categorical.from_codes(codes, dtype=dtype)
