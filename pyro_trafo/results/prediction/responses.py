"""Responses as users write and read them, and as the basis takes them."""

import math
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ...arguments import check_count
from ...data.table import plain
from ...design.rows import tensor
from ...distributions.bases.thresholds import StepBasis
from ...distributions.uncensored import Uncensored
from ...errors import OptionError
from ...formula.model_spec import ModelSpec
from ...formula.variable import level_codes
from ...memory import require_memory
from ...messages import closest

#: The memory that one point of a grid needs: its label, and the basis with its temporaries for one row.
_NUMBERS_PER_POINT = 32


def open_uniform(generator: np.random.Generator, shape: tuple[int, ...]) -> Tensor:
    """Probabilities for `icdf`. Zero is left out, since its quantile may be infinite."""
    return tensor(generator.random(shape).clip(min=2.0**-54))


def without_nan(responses: Tensor) -> Tensor:
    """Missing responses replaced by one, which every basis can evaluate. The caller masks their results."""
    return responses.nan_to_num(1.0, math.inf, -math.inf)


def whole_if_counts(spec: ModelSpec, draws: np.ndarray) -> np.ndarray:
    """Counts as integers, unless one is NaN or too large for that."""
    return draws.astype(np.int64) if spec.response.type == "count" and (draws < 2**62).all() else draws


def responses_frame(
    values: np.ndarray, index: pd.Index, columns: pd.Index | None, levels: list[Any] | None
) -> pd.DataFrame:
    if levels is None:
        return pd.DataFrame(values, index=index, columns=columns)
    dtype = pd.CategoricalDtype(levels, ordered=True)
    codes = np.nan_to_num(values, nan=-1).round().astype(np.int64)
    frame = pd.DataFrame({j: pd.Categorical.from_codes(own, dtype=dtype) for j, own in enumerate(codes.T)})
    return frame.set_axis(index).set_axis(frame.columns if columns is None else columns, axis=1)


def response_range(spec: ModelSpec) -> tuple[float, float]:
    """The lowest and the highest possible response. Ordinal levels count by their positions."""
    layout = spec.layout
    zero = tensor(0.0)
    anyone = Uncensored(
        layout.basis, layout.latent, zero.expand(layout.basis.size), zero, zero + 1, False, layout.bounds
    )
    lowest, highest = anyone.extremes()
    return float(lowest), float(highest)


def response_grid(spec: ModelSpec, n_grid: int) -> list[Any]:
    """Responses across the training range; all levels of an ordinal response, and for a step baseline its steps."""
    n_grid = check_count("n_grid", n_grid, 2)
    if spec.response.levels is not None:
        return spec.response.levels
    if spec.response.type == "count":
        # A finer grid holds no further whole numbers.
        n_grid = min(n_grid, int(spec.span[1]) + 2)
    require_memory(f"n_grid={n_grid:,}", _NUMBERS_PER_POINT * n_grid, "Lower n_grid.")
    if spec.response.type == "count":
        return np.unique(np.linspace(0, spec.span[1], n_grid).round()).astype(np.int64).tolist()
    grid = np.linspace(*spec.span, n_grid)
    if not isinstance(basis := spec.layout.basis, StepBasis):
        return grid.tolist()
    # Only the steps have probability. The largest response is added, so that a curve runs to the last follow-up.
    steps = basis.values[basis.values.isfinite()].numpy()
    if len(steps) >= n_grid:
        steps = steps[np.searchsorted(steps, grid).clip(max=len(steps) - 1)]
    return np.union1d(steps, grid[-1:]).tolist()


def response_points(spec: ModelSpec, q: Any, option: str = "q") -> tuple[np.ndarray, list[Any]]:
    """`q` as the basis takes it, and as column labels."""
    levels = spec.response.levels
    labels = q.tolist() if hasattr(q, "tolist") else q
    labels = list(labels) if isinstance(labels, list | tuple | range) else [labels]
    if levels is None:
        return flat_numbers(option, labels), labels
    codes = level_codes(plain(labels, option), levels)
    if (codes < 0).any():
        unknown = labels[int(np.argmin(codes))]
        raise OptionError(
            f"{option} has {unknown!r}, which is no level of {spec.response.label!r}. {closest(unknown, levels)}"
        )
    return codes.astype(float), labels


def flat_numbers(option: str, given: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise OptionError(f"{option} must be a number or a flat list of numbers, not {given!r}.")
    return values
