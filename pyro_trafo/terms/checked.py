"""A term's design, names and penalties, checked and in one form whoever wrote the term."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import DataError, FormulaError
from .base import Codes, Column, Roughness, Sparsity, Term


def design_of(term: Term, columns: Sequence[Column]) -> np.ndarray | Codes:
    design = term.design(*columns)
    if isinstance(design, Codes):
        return design
    design = np.asarray(design.toarray() if hasattr(design, "toarray") else design, dtype=float)
    if design.ndim not in (1, 2) or len(design) != len(columns[0]):
        raise FormulaError(f"The design of {term.label} must have shape ({len(columns[0])}, p), not {design.shape}.")
    if not np.isfinite(design).all():
        raise DataError(f"The design of {term.label} is not finite in every row. Rescale or mend its variables.")
    return design[:, None] if design.ndim == 1 else design


def dense_design_of(term: Term, columns: Sequence[Column]) -> np.ndarray:
    design = design_of(term, columns)
    return design.dense() if isinstance(design, Codes) else design


def given_levels_of(term: Term, count: int) -> dict[int, list[Any]]:
    """By the position among its `count` inputs, the levels that a built-in term sets whatever the data hold."""
    is_built_in = type(term).__module__.startswith(f"{__package__}.")
    return term.given_levels(count) if is_built_in and hasattr(term, "given_levels") else {}


def names_of(term: Term, size: int) -> list[str]:
    names = term.names()
    if names is None:
        return [f"{term.label}[{j}]" for j in range(size)]
    if len(names) != size:
        raise FormulaError(f"{term.label} has {size} columns but {len(names)} names.")
    names = [str(name) for name in names]
    if len(set(names)) < size:
        raise FormulaError(f"{term.label} has more than one column named {Counter(names).most_common(1)[0][0]!r}.")
    return names


def penalties_of(term: Term, size: int) -> list[Roughness | Sparsity]:
    given: list[Any] = list(term.penalties())
    if all(isinstance(penalty, Roughness | Sparsity) for penalty in given):
        return given
    matrices = [np.asarray(matrix, dtype=float) for matrix in given]
    for matrix in matrices:
        if matrix.shape != (size, size):
            raise FormulaError(f"A penalty of {term.label} must have shape {(size, size)}, not {matrix.shape}.")
        if not (np.isfinite(matrix).all() and matrix.any()):
            raise FormulaError(f"A penalty of {term.label} must be finite and not zero.")
        unit = matrix / np.abs(matrix).max()
        if np.abs(unit - unit.T).max() > 1e-8 or np.linalg.eigvalsh(unit)[0] < -1e-8:
            raise FormulaError(f"A penalty of {term.label} must be symmetric and positive semi-definite.")
    return [Roughness(0, size, matrices)]
