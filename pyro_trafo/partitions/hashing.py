"""Hashes of the contents of rows. They do not depend on a row's place, nor on the dtypes of its partition."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..data.table import Values

#: The constants of SplitMix64 (Steele, Lea and Flood 2014, "Fast splittable pseudorandom number generators").
_INCREMENT, _FIRST_FACTOR, _SECOND_FACTOR = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
#: What a missing value counts as: the bits of a NaN.
_MISSING = np.uint64(0x7FF8000000000000)
#: Integers from here on differ in digits that a float64 does not hold.
_EXACT_INTEGERS = 2**53


def row_hashes(columns: Iterable[Values], count: int) -> np.ndarray:
    """64 bits for each of `count` rows."""
    state, scratch = np.zeros(count, dtype=np.uint64), np.empty(count, dtype=np.uint64)
    for values in columns:
        for column in [values] if isinstance(values, pd.Series) else values.reshape(count, -1).T:
            state ^= _bits(pd.Series(column, copy=False))
            state += _INCREMENT
            for shift, factor in ((30, _FIRST_FACTOR), (27, _SECOND_FACTOR)):
                state ^= np.right_shift(state, np.uint64(shift), out=scratch)
                state *= factor
    return state ^ (state >> np.uint64(31))


def uniform(hashes: np.ndarray) -> np.ndarray:
    """Hashes as numbers in [0, 1)."""
    return (hashes >> np.uint64(11)).astype(np.int64) * 2.0**-53


def _bits(values: pd.Series) -> np.ndarray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return np.append(_bits(pd.Series(values.cat.categories)), _MISSING)[values.array.codes]
    if values.dtype.kind not in "fiub":
        codes, distinct = pd.factorize(values)
        texts = np.array([str(value) for value in distinct], dtype=object)
        return np.append(pd.util.hash_array(texts, categorize=False), _MISSING)[codes]
    # Adding zero turns -0.0 into 0.0, and makes a copy.
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan) + 0.0
    is_large = np.abs(numbers) >= _EXACT_INTEGERS if values.dtype.kind in "iu" else None
    is_missing, bits = np.isnan(numbers), numbers.view(np.uint64)
    bits[is_missing] = _MISSING
    if is_large is not None and is_large.any():
        bits[is_large] = values[is_large].to_numpy(dtype=np.int64).view(np.uint64)
    return bits
