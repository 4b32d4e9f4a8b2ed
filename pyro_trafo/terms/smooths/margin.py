"""What a basis of a smooth offers, and what it is built from."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from ...arguments import check_count, is_whole
from ...errors import DataError, FormulaError, warn
from ...records import Record
from ..base import Input

#: The most functions in one margin: beyond this, building the basis takes minutes.
MAX_SIZE = 1000
#: Copies of the penalties' matrices that fitting holds at once.
PENALTY_COPIES = 5


@dataclass
class Margin:
    """Functions of some variables, with a penalty. A smooth is one margin, or the row-wise product of several.

    Numbers arrive scaled so that their training range is [0, 1], and factors as their codes.
    """

    #: The diagonal of the penalty, which has no other entries; with several penalties, that of their sum.
    roughness: np.ndarray
    #: The factor that turns the penalty into the one that the manual defines, which `sp` and `id` refer to.
    unit: float = field(default=1.0, kw_only=True)
    #: Whether the first function is the constant, so that centring the smooth only drops a column.
    starts_with_constant: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return len(self.roughness)

    def design(self, x: np.ndarray) -> np.ndarray:
        """From `(n, variables)` to `(n, size)`."""
        raise NotImplementedError

    def penalties(self) -> list[np.ndarray]:
        """One for each weight: a matrix, or its diagonal."""
        return [self.roughness]

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        """The rows at which the functions are not defined."""
        return np.zeros(len(x), dtype=bool)

    def to_record(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        raise NotImplementedError


@dataclass
class Request:
    """The variables of one margin in the training rows, and the user's options for it."""

    label: str
    bs: str
    inputs: list[Input]
    #: The values `(n, variables)` as given, and those that stand for 0 and 1.
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    k: Any
    m: Any
    xt: Mapping[str, Any]
    in_tensor_product: bool
    has_id: bool

    @property
    def x(self) -> np.ndarray:
        return (self.values - self.low) / (self.high - self.low)

    @property
    def dimension(self) -> int:
        return len(self.inputs)

    def of_variables(self, axes: Sequence[int], **changes: Any) -> "Request":
        axes = list(axes)
        inputs = [self.inputs[axis] for axis in axes]
        return replace(
            self, inputs=inputs, values=self.values[:, axes], low=self.low[axes], high=self.high[axes], **changes
        )

    def refuse(self, problem: str) -> NoReturn:
        raise FormulaError(f"In {self.label}, {problem}")

    def size(self, least: int, default: int = 10) -> int:
        """`k`, or else the default, which is five in a tensor product and at most the number of distinct values."""
        default = max(least, 5 if self.in_tensor_product else default)
        if self.dimension == 1:
            variable, distinct = repr(self.inputs[0].name), len(np.unique(self.values))
        else:
            for axis in range(self.dimension):
                self.of_variables([axis], k=3).size(3)
            variable, distinct = "its variables", len(np.unique(self.values, axis=0))
        k = None if self.k is None else check_count(f"In {self.label}, k", self.k, least)
        if distinct < (k or least):
            advice = f"Set k={distinct} or less." if distinct >= least else "Use a linear term or a factor."
            raise DataError(f"{self.label} needs {k or least} distinct values of {variable}, not {distinct}. {advice}")
        if (k or default) > MAX_SIZE:
            self.refuse(f"k is {k or default}, and at most {MAX_SIZE} is allowed.")
        if k is None and distinct < default:
            warn(f"{self.label}: k is reduced from {default} to {distinct}, the number of values of {variable}.")
        return k or min(default, distinct)

    def orders(self, most: int, meaning: str) -> list[float]:
        """The numbers in `m`, of which there may be `most`; none if it is not given."""
        given = [] if self.m is None else as_list(self.m)
        are_numbers = all(isinstance(one, numbers.Real) and not isinstance(one, bool) for one in given)
        if len(given) > most or not are_numbers or not all(abs(one) < 1e300 for one in given):
            self.refuse(f"m of bs={self.bs!r} is {meaning}, not {self.m!r}.")
        return [float(one) for one in given]

    def whole(self, name: str, value: float, least: int, most: int) -> int:
        """An entry of `m` or `xt` that must be a whole number in this range."""
        if not (is_whole(value) and least <= value <= most):
            self.refuse(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
        return int(value)

    def for_each(self, option: str) -> list[Any]:
        """`k` or `m`, as one value for each variable."""
        return for_each_variable(self.label, option, getattr(self, option), self.dimension)


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else [value]


def for_each_variable(label: str, option: str, value: Any, count: int) -> list[Any]:
    values = as_list(value)
    if len(values) not in (1, count):
        raise FormulaError(f"In {label}, {option} needs one value, or one for each of {count} variables.")
    return values * (count // len(values))


def read_roughness(record: Record) -> np.ndarray:
    roughness = record["penalty"].array((None,))
    record["penalty"].require(roughness.any() and (roughness >= 0).all(), "must be non-negative, and not zero")
    return roughness


def require_numbers(record: Record, inputs: list[Input], count: int | None = None) -> None:
    is_numeric = inputs and not any(described.is_factor for described in inputs)
    record.require(is_numeric and count in (None, len(inputs)), f"must have {count or 'some'} numeric variable(s)")


def read_level_count(record: Record, inputs: list[Input]) -> int:
    record.require(len(inputs) == 1 and inputs[0].levels, "must have one factor")
    return len(inputs[0].levels or ())
