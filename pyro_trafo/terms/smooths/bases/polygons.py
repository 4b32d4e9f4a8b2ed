"""Closed loops in the plane, as users give them for boundaries and regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..margin import Request


def points_of(given: Any, request: Request, name: str) -> np.ndarray:
    """A matrix `(n, 2)`. The columns of a frame or a dict go by the variables' names, if it has those."""
    names = [described.name for described in request.inputs]
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        keys = list(getattr(given, "columns", given))
        given = [given[key] for key in (names if len(names) == 2 and set(names) <= set(keys) else keys)]
        given = list(zip(*given, strict=True)) if len(given) == 2 and all(map(np.ndim, given)) else None
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or np.isinf(points).any():
        request.refuse(f"{name} must hold points: a matrix, a frame or a dict with two columns of numbers.")
    return points


def loops_of(given: Any, request: Request, name: str) -> list[np.ndarray]:
    """From one loop, a list of loops, or a matrix in which rows of NaN part them."""
    is_several = isinstance(given, list | tuple) and given and all(map(_is_table, given))
    loops = []
    for points in (points_of(one, request, name) for one in (given if is_several else [given])):
        pieces = np.split(points, np.flatnonzero(np.isnan(points).any(1)))
        loops += [own for piece in pieces if len(own := piece[~np.isnan(piece).any(1)])]
    if not loops or any(len(np.unique(loop, axis=0)) < 3 for loop in loops):
        request.refuse(f"each loop of {name} needs three different points or more.")
    return loops


def is_inside(points: np.ndarray, loops: list[np.ndarray]) -> np.ndarray:
    """Whether each point lies within an odd number of loops, so that a loop inside another is a hole."""
    order = np.argsort(points[:, 1])
    (x, y), inside = points[order].T, np.zeros(len(points), dtype=bool)
    for loop in loops:
        for (x0, y0), (x1, y1) in zip(loop, np.roll(loop, -1, 0), strict=True):
            level = slice(*np.searchsorted(y, sorted([y0, y1])))
            inside[order[level]] ^= x[level] < x0 + (y[level] - y0) / (y1 - y0) * (x1 - x0)
    return inside


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) == 2 or hasattr(value, "columns")
