"""What a term learns by averaging over rows. Where it has learned from a sample, a pass over all rows corrects this."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .base import Term


class Average(NamedTuple):
    #: From the term's inputs to a matrix with entries of about the size of one. NaN stands for a missing value.
    columns: Callable[..., np.ndarray]
    #: Takes the mean and the standard deviation of each of those columns.
    keep: Callable[[np.ndarray, np.ndarray], None]


def averages_of(term: Term) -> list[Average]:
    """In order: the columns of each may depend on what was kept of the earlier ones."""
    return list(getattr(term, "averages", ()))
