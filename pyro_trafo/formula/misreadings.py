"""Terms that are valid, but mean something else here than in the R model that they were probably copied from."""

import re

import numpy as np

from ..design.rows import Outcome
from ..errors import warn
from ..terms.base import Column
from ..terms.offset import Offset
from .blocks import Block
from .response import Response
from .variable import Variable

#: Up to so many whole numbers may well be codes. In a survival model, so may a longer run that starts at 0 or 1.
_MOST_CODES, _MOST_NUMBERED_STRATA = 6, 50
#: A correlation of so many standard errors is no accident.
_CLEAR_CORRELATION = 4.0


def warn_of_misreadings(
    response: Response, outcome: Outcome, variables: list[Variable], blocks: list[Block], columns: list[list[Column]]
) -> None:
    for block, own in zip(blocks, columns, strict=True):
        first = variables[block.variables[0]]
        is_plain_number = len(own) == 1 and first.expression.is_column and first.described.span is not None
        if block.part == "interacting" and block.is_linear and is_plain_number and _are_codes(own[0], response):
            name = block.label if block.label.isidentifier() else f"`{block.label}`"
            warn(
                f"{block.label!r} holds {len(np.unique(own[0]))} whole numbers, so before the ~ it makes the baseline "
                f"change linearly with them. For a baseline in each stratum, write C({name}); to keep the trend "
                f"without this warning, write I({name})."
            )
        if (
            isinstance(block.term, Offset)
            and response.type == "count"
            and _is_exposure(first.expression.label, own[0], outcome)
        ):
            warn(
                f"{block.label} is no exposure here, as it would be in a Poisson regression: an offset adds to h, so "
                f"a larger one gives smaller counts, and not in proportion. Write {first.expression.label} as a term "
                "of its own, whose coefficient is estimated."
            )


def _are_codes(values: np.ndarray, response: Response) -> bool:
    if (values % 1).any():
        return False
    distinct = np.unique(values)
    is_numbering = distinct[0] in (0, 1) and distinct[-1] <= 2 * len(distinct) <= 2 * _MOST_NUMBERED_STRATA
    # With two values, a trend and strata are the same model.
    return len(distinct) > 2 and (len(distinct) <= _MOST_CODES or bool(response.is_survival and is_numbering))


def _is_exposure(label: str, offset: np.ndarray, outcome: Outcome) -> bool:
    """Whether the offset is written as a logarithm, or goes with larger counts where the model needs smaller ones."""
    if re.match(r"(np\.)?log(1p)?\(", label):
        return True
    counts = np.log1p(outcome.recorded.numpy().clip(0, 1e300))
    if not (np.ptp(offset) and np.ptp(counts)):
        return False
    return bool(np.corrcoef(offset, counts)[0, 1] * len(offset) ** 0.5 > _CLEAR_CORRELATION)
