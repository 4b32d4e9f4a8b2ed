"""Reading the records of a saved file, with a check of every value's type, range and shape.

A record is written as a plain dict of numbers, text, lists, dicts, arrays and tensors. In the file's document, the
name of a tensor stands in place of each array.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor

from .errors import FileFormatError

_Value = TypeVar("_Value")
#: None stands for a dimension of any length.
Shape = Sequence[int | None]
#: JSON has no such numbers, so they are written as text.
_NOT_FINITE = ("nan", "inf", "-inf")
_LARGEST_INDEX = 2**63 - 1


@dataclass(frozen=True)
class Record:
    """One place in a file's document: `record["knots"].array((None,))` reads a vector, or refuses the file."""

    content: Any
    tensors: Mapping[str, Tensor]
    path: str = ""

    def __getitem__(self, key: str) -> "Record":
        """A field. One that is absent reads as null."""
        return self.get(key, None)

    def get(self, key: str, default: Any) -> "Record":
        """A field, with the content that it has in files that were written before it existed."""
        self.require(isinstance(self.content, dict), "must be a record")
        return Record(self.content.get(key, default), self.tensors, f"{self.path}/{key}")

    def refuse(self, problem: str) -> NoReturn:
        raise FileFormatError(f"The file does not hold a model that can be read: {self.path[:200] or '/'} {problem}.")

    def require(self, condition: Any, problem: str) -> None:
        if not condition:
            self.refuse(problem)

    def require_held(self, count: int) -> None:
        """Before anything of a declared size is built: its numbers must be in the file."""
        held = sum(tensor.numel() for tensor in self.tensors.values())
        self.require(count <= held, "declares more numbers than the file holds")

    @property
    def is_null(self) -> bool:
        return self.content is None

    def optional(self, read: Callable[..., _Value], *arguments: Any, **options: Any) -> _Value | None:
        """None for null, and otherwise `read(self, *arguments, **options)`."""
        return None if self.is_null else read(self, *arguments, **options)

    def fields(self) -> dict[str, "Record"]:
        self.require(isinstance(self.content, dict), "must be a record")
        return {key: self[key] for key in self.content}

    def items(self, length: int | None = None) -> list["Record"]:
        self.require(isinstance(self.content, list), "must be a list")
        self.require(length in (None, len(self.content)), f"must have {length} entries")
        return [Record(item, self.tensors, f"{self.path}/{j}") for j, item in enumerate(self.content)]

    def text(self) -> str:
        self.require(isinstance(self.content, str), "must be text")
        return self.content

    def texts(self) -> list[str]:
        is_list = isinstance(self.content, list)
        self.require(is_list and all(isinstance(item, str) for item in self.content), "must be a list of texts")
        return list(self.content)

    def choice(self, choices: Collection[str]) -> str:
        self.require(self.text() in choices, f"must be one of {', '.join(choices)}")
        return self.content

    def flag(self) -> bool:
        self.require(isinstance(self.content, bool), "must be true or false")
        return self.content

    def integer(self, least: int = 0, most: float = _LARGEST_INDEX) -> int:
        is_whole = type(self.content) is int
        self.require(is_whole and least <= self.content <= most, f"must be a whole number from {least} to {most}")
        return self.content

    def position(self, length: int) -> int:
        """A position in a sequence of that length."""
        return self.integer(0, length - 1)

    def positions(self, length: int) -> slice:
        """`[start, stop]`, within a sequence of that length."""
        start, stop = self.items(2)
        return slice(start.integer(0, length), stop.integer(start.content, length))

    def number(self, least: float = -math.inf, *, finite: bool = True) -> float:
        if not finite and self.content in _NOT_FINITE:
            return float(self.content)
        is_number = type(self.content) in (int, float) and abs(self.content) <= float(np.finfo(float).max)
        self.require(is_number, "must be a finite number")
        self.require(self.content >= least, f"must be at least {least}")
        return self.content

    def interval(self) -> tuple[float, float]:
        """`[lower, upper]`, both finite."""
        lower, upper = self.items(2)
        return lower.number(), upper.number(lower.content)

    def any_tensor(self) -> Tensor:
        self.require(self.text() in self.tensors, "must name a tensor of the file")
        return self.tensors[self.content]

    def tensor(self, shape: Shape, dtype: torch.dtype = torch.float64, *, finite: bool = True) -> Tensor:
        tensor = self.any_tensor()
        self.require(tensor.dtype == dtype, f"must hold {dtype}, not {tensor.dtype}")
        fits = tensor.dim() == len(shape) and all(n in (None, m) for n, m in zip(shape, tensor.shape, strict=True))
        self.require(fits, f"must have shape {tuple(shape)}, not {tuple(tensor.shape)}")
        self.require(not finite or tensor.isfinite().all(), "must be finite")
        return tensor

    def array(self, shape: Shape, dtype: torch.dtype = torch.float64, *, finite: bool = True) -> np.ndarray:
        return self.tensor(shape, dtype, finite=finite).numpy()

    def positive_array(self, shape: Shape, *, finite: bool = True) -> np.ndarray:
        array = self.array(shape, finite=finite)
        self.require((array > 0).all(), "must be positive")
        return array

    def ranges(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`[lower ends, upper ends]` of so many columns."""
        lower, upper = (end.array((count,)) for end in self.items(2))
        self.require((lower <= upper).all(), "must have its lower ends first")
        return lower, upper
