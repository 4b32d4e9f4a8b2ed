"""`so`: a soap film, which smooths within a boundary and not across its gaps.

Wood, Bravington and Hedley (2008), "Soap film smoothing", Journal of the Royal Statistical Society B 70. The film is
a harmonic function with a cyclic spline on each loop of the boundary, plus one function for each inner knot that is
zero on the boundary. Their differential equations are solved by finite differences.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ....errors import DataError
from ....memory import require_memory
from ....records import Record
from ...base import Input
from ..margin import MAX_SIZE, Margin, Request, require_numbers
from .algebra import fixed_signs
from .cubic import CubicBasis
from .polygons import is_inside, loops_of, points_of

#: The default number of grid cells along the longer side, and of inner knots.
_CELLS, _KNOTS = 120, 30
#: In cells. Nodes this near the boundary take its values: every edge that crosses it has one, so nothing leaks.
_ON_BOUNDARY = 0.55
#: So do nodes outside that are this near, which completes each cell that the boundary passes through.
_BEYOND_BOUNDARY = 1.5
#: The grid's margin, in cells, and the number of points in each cell's length by which the boundary is traced.
_MARGIN, _TRACE = 3, 8


@dataclass
class SoapFilmBasis(Margin):
    #: A row's place in the grid is `origin + x * stretch`.
    origin: np.ndarray
    stretch: np.ndarray
    #: For each node its row in `values`, or -1 outside the film.
    nodes: np.ndarray
    values: np.ndarray
    #: The diagonal of each loop's penalty, and last that of the inside.
    diagonals: np.ndarray

    def design(self, x: np.ndarray) -> np.ndarray:
        design = np.zeros((len(x), self.size))
        for rows, weights in self._corners(x):
            design += self.values[rows] * weights[:, None]
        return design

    def penalties(self) -> list[np.ndarray]:
        return list(self.diagonals)

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        return np.any([rows < 0 for rows, _ in self._corners(x)], 0)

    def _corners(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The nodes around each row, with their weights in bilinear interpolation."""
        place = (self.origin + x * self.stretch).clip(0, np.array(self.nodes.shape) - 1.5)
        cell = place.astype(int)
        return [
            (self.nodes[tuple((cell + corner).T)], (1 - np.abs(place - cell - corner)).prod(1))
            for corner in itertools.product((0, 1), repeat=2)
        ]

    def to_record(self) -> dict[str, Any]:
        grid = {"origin": self.origin, "stretch": self.stretch, "nodes": self.nodes}
        return grid | {"values": self.values, "penalties": self.diagonals}

    @classmethod
    def from_record(cls, record: Record, inputs: list[Input]) -> Self:
        require_numbers(record, inputs, 2)
        nodes, values = record["nodes"].array((None, None), torch.int64), record["values"].array((None, None))
        record.require(min(nodes.shape) > 1 and nodes.min() >= -1 and nodes.max() < len(values), "must index its grid")
        diagonals = record["penalties"].array((None, values.shape[1]))
        origin, stretch = record["origin"].array((2,)), record["stretch"].positive_array((2,))
        return cls(diagonals.sum(0), origin, stretch, nodes, values, diagonals)


def soap_film(request: Request) -> SoapFilmBasis:
    request.orders(0, "not an option")
    if "bnd" not in request.xt:
        request.refuse("a soap film needs its boundary: xt={'bnd': loops}, with the loops in context=.")
    loops = loops_of(request.xt["bnd"], request, "xt['bnd']")
    cells = request.whole("xt['nmax']", request.xt.get("nmax", _CELLS), 20, 1000)
    loop_size = request.size(least=4)
    corners = np.vstack(loops)
    step = np.ptp(corners, axis=0).max() / cells
    start = corners.min(0) - _MARGIN * step
    grid = _Grid([(loop - start) / step for loop in loops])
    knots = _knots(request, grid, start, step)
    if (size := len(loops) * (loop_size - 1) + len(knots)) > MAX_SIZE:
        request.refuse(f"the loops and knots give {size:,} functions, and at most {MAX_SIZE} are allowed. Lower k.")
    require_memory(request.label, 6 * grid.count * size, "Lower xt['nmax'] or k, or give fewer knots.")
    values, diagonals = grid.functions(loop_size, knots)
    # The penalty inside is an integral over a region whose longer side is one.
    diagonals[-1] *= cells**2
    origin, stretch = (request.low - start) / step, (request.high - request.low) / step
    basis = SoapFilmBasis(diagonals.sum(0), origin, stretch, grid.nodes, values, diagonals)
    if (outside := basis.is_outside(request.x)).any():
        raise DataError(
            f"In {request.label}, {outside.sum():,} row(s) lie outside the boundary, the first at "
            f"{tuple(request.values[outside][0].tolist())}. Drop them, or widen xt['bnd']."
        )
    return basis


class _Grid:
    """The nodes of the film, those with unknown values first, for loops in units of cells."""

    def __init__(self, loops: list[np.ndarray]) -> None:
        shape = tuple(np.vstack(loops).max(0).astype(int) + _MARGIN + 2)
        points, traces = np.indices(shape).reshape(2, -1).T, [_traced(loop) for loop in loops]
        distance, nearest = KDTree(np.vstack([trace for trace, _ in traces])).query(points)
        is_free = is_inside(points, loops) & (distance > _ON_BOUNDARY)
        (free,), (held,) = is_free.nonzero(), (~is_free & (distance <= _BEYOND_BOUNDARY)).nonzero()
        self.count, self.free_points, self.depths = len(free) + len(held), points[free], distance[free]
        self.nodes = np.full(shape, -1, dtype=np.int64)
        self.nodes.flat[np.concatenate([free, held])] = np.arange(self.count)
        # For each node on the boundary: its loop, and its share of the way around that.
        self.loop_count = len(loops)
        self.loops = np.repeat(np.arange(len(loops)), [len(shares) for _, shares in traces])[nearest[held]]
        self.shares = np.concatenate([shares for _, shares in traces])[nearest[held]]

    def functions(self, loop_size: int, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their values at the nodes, and the diagonals of their penalties."""
        spline = CubicBasis.spanning(np.linspace(0, 1, loop_size), np.eye(loop_size - 1), cyclic=True)
        around = spline.design(self.shares[:, None])
        on_boundary = np.hstack([around * (self.loops == loop)[:, None] for loop in range(self.loop_count)])
        on_boundary[:, 0] = 1.0
        free, neighbours = len(self.free_points), self._neighbours()
        solve = splu(sparse.csc_matrix(4 * sparse.identity(free) - neighbours[:, :free])).solve
        sources = np.zeros((free, len(knots)))
        sources[knots, np.arange(len(knots))] = 1.0
        # Orthonormal Laplacians make the penalty, the sum of their squares, the identity.
        inner = solve(fixed_signs(np.linalg.svd(solve(sources), full_matrices=False)[0]))
        heights = np.sqrt((inner**2).mean(0))
        films = solve(neighbours[:, free:] @ on_boundary)
        values = np.block([[films, inner / heights], [on_boundary, np.zeros((len(on_boundary), len(knots)))]])
        values[:, 0] = 1.0
        parts = [*[spline.unit * spline.roughness[None]] * self.loop_count, heights[None] ** -2.0]
        return values, sparse.block_diag(parts).toarray()

    def _neighbours(self) -> sparse.csc_matrix:
        """Ones, from each node with an unknown value to the four next to it."""
        moves = (1, 0), (-1, 0), (0, 1), (0, -1)
        columns = np.concatenate([self.nodes[tuple((self.free_points + move).T)] for move in moves])
        free = len(self.free_points)
        return sparse.csc_matrix((np.ones(4 * free), (np.tile(np.arange(free), 4), columns)), (free, self.count))


def _traced(loop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points at short, even steps around a loop, and their shares of its length."""
    closed = np.vstack([loop, loop[:1]])
    lengths = np.append(0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    shares = np.linspace(0, 1, int(lengths[-1] * _TRACE) + _TRACE, endpoint=False)
    return np.column_stack([np.interp(shares * lengths[-1], lengths, own) for own in closed.T]), shares


def _knots(request: Request, grid: _Grid, start: np.ndarray, step: float) -> np.ndarray:
    """The nodes that are the user's knots, or else nodes that are spread evenly."""
    if len(grid.free_points) < 4 * _KNOTS:
        request.refuse("the boundary encloses too few cells of the grid. Raise xt['nmax'], or rescale a variable.")
    if "knots" not in request.xt:
        # Each knot goes where it is furthest from the others, and from the mirror images in the boundary.
        room, chosen = 2 * grid.depths, []
        for _ in range(_KNOTS):
            chosen.append(room.argmax())
            room = np.minimum(room, np.linalg.norm(grid.free_points - grid.free_points[chosen[-1]], axis=1))
        return np.array(chosen)
    points = points_of(request.xt["knots"], request, "xt['knots']")
    distance, nodes = KDTree(grid.free_points).query(np.nan_to_num((points - start) / step, nan=-1.0))
    if (distance > 1).any():
        request.refuse(f"the knot {tuple(points[distance > 1][0].tolist())} is not inside the boundary. Move it in.")
    return np.unique(nodes)
