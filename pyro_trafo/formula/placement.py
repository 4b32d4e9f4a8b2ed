"""Place the terms' coefficients in one vector, and express their penalties on it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from ..design.coordinates import Coordinates
from ..design.layout import Layout, NetworkSlot, Slots
from ..design.networks import output_size
from ..design.penalties import MANY_BASELINES, Quadratic, Sparse
from ..design.rows import tensor
from ..distributions.bounds import Bounds
from ..distributions.latents import Latent
from ..errors import FormulaError, OptionError
from ..terms.base import Roughness, Sparsity, check_width
from ..terms.checked import penalties_of
from ..terms.factor import Factor
from ..terms.network import Network
from ..terms.perceptron import Perceptron
from .blocks import Block
from .variable import Variable

FAC_ADVICE = "fac(g) in the shifting or scaling part fits one large factor without its dummies."


def lay_out(
    blocks: list[Block],
    variables: list[Variable],
    mixture_sizes: list[int],
    coordinates: Coordinates,
    latent: Latent,
    lags: tuple[str, int] | None,
    baseline_penalty: Mapping[int, float],
    bounds: Bounds,
    scale_shift: bool,
) -> Layout:
    """Set `where` in every block, and return the `Layout` that results."""
    size = coordinates.basis.size
    mixtures = [block for block in blocks if block.form == "mixture"]
    shares = _place_mixtures(mixtures, mixture_sizes)
    cursor = len(shares) * size

    def reserve(count: int) -> slice:
        nonlocal cursor
        cursor += count
        return slice(cursor - count, cursor)

    dense = {}
    for part in ("shifting", "scaling"):
        start = cursor
        for block in blocks:
            if (block.part, block.form) == (part, "dense"):
                block.where = reserve(len(block.names))
        dense[part] = slice(start, cursor)
    autoregressive = reserve(lags[1] if lags else 0)
    indexed = [block for block in blocks if block.form == "indexed"]
    for block in sorted(indexed, key=lambda block: len(block.names)):
        block.where = reserve(len(block.names))
    tail = max((len(block.names) for block in indexed), default=0)
    check_width("The model", cursor - tail - (0 if coordinates.reference is None else len(shares) * size), FAC_ADVICE)
    slots = {part: Slots(dense[part], [b.where for b in indexed if b.part == part]) for part in dense}

    penalties = _Penalties(coordinates, len(shares))
    terms = {"baseline": slice(0, len(shares) * size)} | ({lags[0]: autoregressive} if lags else {})
    for block in blocks:
        if block.form in ("dense", "indexed", "mixture") and block.names:
            penalties.add(block)
        if block.form in ("dense", "indexed"):
            key = key_of(block)
            # A column may be named like the baseline, or like another term.
            while key in terms:
                key = f"{block.part}:{key}"
            terms[key] = block.where
    penalties.add_differences(baseline_penalty)

    lower = torch.full((cursor,), -torch.inf, dtype=torch.float64)
    if not coordinates.is_raw:
        lower[terms["baseline"]].view(-1, size)[:, 1:] = coordinates.working.least
    # An interacting network's first output is a plain shift, unless lags, or a scale of its own, multiply it.
    has_scaling = any(block.part == "scaling" for block in blocks)
    baseline_shifts = not (coordinates.is_raw or lags or (has_scaling and not scale_shift))
    networks = [_network_slot(b, blocks, variables, dense, baseline_shifts) for b in blocks if b.form == "network"]
    _share_networks(networks, [block for block in blocks if block.form == "network"], size)
    return Layout(
        coordinates=coordinates,
        latent=latent,
        shares=shares,
        mixture_penalty=penalties.on_mixture,
        shift=slots["shifting"],
        scaling=slots["scaling"] if has_scaling else None,
        autoregressive=autoregressive,
        tail=tail,
        networks=networks,
        quadratics=penalties.quadratics,
        sparse=penalties.sparse(),
        terms=terms,
        lower=lower,
        start=torch.full((cursor,), torch.nan, dtype=torch.float64),
        held=torch.zeros(cursor, dtype=torch.bool),
        bounds=bounds,
        scale_shift=scale_shift and has_scaling,
    )


def key_of(block: Block, name: str | None = None) -> str:
    """A term's or coefficient's name in options and tables: outside the shift, it carries its part."""
    name = block.label if name is None else name
    return name if block.part == "shifting" else f"{block.part}:{name}"


def _place_mixtures(blocks: list[Block], sizes: list[int]) -> torch.Tensor:
    # Each block's weights sum to one, so an intercept is only needed where the lasso acts on all of them.
    shrunk = [any(isinstance(p, Sparsity) for p in block.term.penalties()) for block in blocks]
    has_intercept = any(shrunk) or not sum(sizes)
    cursor = int(has_intercept)
    for block, size in zip(blocks, sizes, strict=True):
        block.where, cursor = slice(cursor, cursor + size), cursor + size
    shares = torch.ones(cursor, dtype=torch.float64)
    for block, is_shrunk in zip(blocks, shrunk, strict=True):
        shares[block.where] = float(not is_shrunk)
    return shares / (has_intercept + sum(size > 0 and not s for size, s in zip(sizes, shrunk, strict=True)))


def _network_slot(
    block: Block, blocks: list[Block], variables: list[Variable], dense: dict[str, slice], baseline_shifts: bool
) -> NetworkSlot:
    def columns(positions: list[int]) -> set[str]:
        return {column for j in positions for column in variables[j].expression.columns}

    assert isinstance(block.term, Network)
    part = "shifting" if block.part == "interacting" and baseline_shifts else block.part
    linear = [
        other
        for other in blocks
        if (other.part, other.form) == (part, "dense")
        and columns(other.variables) <= columns(block.variables)
        and (other.is_linear or isinstance(other.term, Factor))
    ]
    shared = [position - dense[part].start for b in linear for position in range(b.where.start, b.where.stop)]
    taken = columns([j for other in linear for j in other.variables])
    places = zip(block.variables, block.term.places(), strict=False)
    others = [place for j, place in places if shared and place is not None and not columns([j]) & taken]
    module = key_of(block) if isinstance(block.term, Perceptron) else block.term.name
    return NetworkSlot(key_of(block), module, block.part, shared, others, by_width=block.term.by_width)


def _share_networks(slots: list[NetworkSlot], blocks: list[Block], basis_size: int) -> None:
    """Give the terms that read `nn(..., shared=True)` alike one module, and each its own outputs of it."""
    groups: dict[tuple[str, tuple[int, ...]], list[NetworkSlot]] = {}
    for slot, block in zip(slots, blocks, strict=True):
        if isinstance(block.term, Perceptron) and block.term.shared:
            groups.setdefault((block.label, tuple(block.variables)), []).append(slot)
    for (label, _), group in groups.items():
        if len(group) == 1:
            raise OptionError(f"{label} shares its network with nothing. Write the very same term in another part.")
        start = 0
        for slot in group:
            slot.module, slot.outputs = label, slice(start, start + output_size(basis_size, slot))
            start = slot.outputs.stop


class _Penalties:
    """Collects the terms' penalties, turned from their own coefficients to the working ones."""

    def __init__(self, coordinates: Coordinates, baselines: int) -> None:
        self.size = coordinates.basis.size
        self.coordinates = coordinates
        self.on_mixture = torch.zeros(baselines, baselines, dtype=torch.float64)
        self.quadratics: list[Quadratic] = []
        self._sparse: list[tuple[np.ndarray, ...]] = []

    def add(self, block: Block) -> None:
        for penalty in penalties_of(block.term, len(block.names)):
            if isinstance(penalty, Sparsity):
                self._add_sparse(block, penalty)
            elif block.form == "mixture":
                self._add_on_baselines(block, penalty)
            else:
                self._add_quadratic(block, penalty)

    def _add_quadratic(self, block: Block, penalty: Roughness) -> None:
        assert block.spread is not None
        matrices = None
        if block.form == "dense":
            spread = block.spread[penalty.start : penalty.stop]
            # A constant column goes without its ridge, so that it is found to be aliased like any other.
            matrices = tensor(np.array(penalty.matrices or [np.diag(self._varies(block))]) / np.outer(spread, spread))
            if not matrices.any():
                return
        where = slice(block.where.start + penalty.start, block.where.start + penalty.stop)
        self._append(block, penalty, where, matrices, penalty.df)

    def _add_on_baselines(self, block: Block, penalty: Roughness) -> None:
        start, stop = penalty.start, penalty.stop
        matrices = np.array(penalty.matrices or [np.eye(stop - start)])
        if block.box is not None:
            slopes = np.kron(np.diag(self._slope_factors(block)[start:stop]), [-1.0, 1.0])
            matrices, start, stop = slopes.T @ matrices @ slopes, 2 * start, 2 * stop
        own = slice(block.where.start + start, block.where.start + stop)
        self.on_mixture[own, own] += sum(tensor(matrix / np.abs(matrix).max().clip(1e-300)) for matrix in matrices)
        on_coordinates = torch.stack([torch.kron(tensor(matrix), self.coordinates.metric()) for matrix in matrices])
        df = None if penalty.df is None else (penalty.df + 1) * self.size
        self._append(block, penalty, slice(own.start * self.size, own.stop * self.size), on_coordinates, df)

    def _append(
        self, block: Block, penalty: Roughness, where: slice, matrices: torch.Tensor | None, df: float | None
    ) -> None:
        rate, is_absolute = None if penalty.la is None else 2 * penalty.la, penalty.weight is not None
        if penalty.weight is not None:
            # The identity has no matrix that could carry the scaling of a random slope.
            rate = penalty.weight / (1.0 if matrices is not None else float(np.asarray(block.spread)[0]) ** 2)
        quadratic = Quadratic(key_of(block) + penalty.suffix, where, matrices, rate, df, is_absolute, penalty.link)
        for other in self.quadratics if penalty.link is not None else ():
            if other.link == penalty.link and other.count != quadratic.count:
                raise FormulaError(
                    f"{other.label} and {quadratic.label} have the same id, but {other.count} and {quadratic.count} "
                    "penalties. Give them different ids."
                )
        self.quadratics.append(quadratic)

    def _add_sparse(self, block: Block, penalty: Sparsity) -> None:
        la = 1.0 if penalty.la is None else penalty.la
        if block.form == "mixture":
            rates = la * np.sqrt(np.bincount(penalty.groups)[penalty.groups])
            # Each column has two baselines; the intercept takes what they share, and the penalty the rest.
            rates = np.repeat(rates * self._slope_factors(block), 2 * self.size)
            groups = np.repeat(penalty.groups, 2 * self.size)
            groups = np.arange(len(groups)) if len(set(penalty.groups)) == len(penalty.groups) else groups
            index = np.arange(block.where.start * self.size, block.where.stop * self.size)
        else:
            if not (varies := self._varies(block)).any():
                return
            groups, index = penalty.groups[varies], np.arange(block.where.start, block.where.stop)[varies]
            rates = la * np.sqrt(np.bincount(groups)[groups]) / np.asarray(block.spread)[varies]
        first = max((int(earlier.max()) + 1 for _, earlier, *_ in self._sparse), default=0)
        self._sparse.append((index, first + groups, rates, np.full(len(index), penalty.la is None)))

    @staticmethod
    def _varies(block: Block) -> np.ndarray:
        assert block.is_constant is not None
        return ~block.is_constant

    @staticmethod
    def _slope_factors(block: Block) -> np.ndarray:
        """What turns the difference of a column's two baselines into a slope in the column's own units."""
        assert block.box is not None
        low, high = block.box
        return 1 / (len(low) * np.where(high > low, high - low, 1.0))

    def add_differences(self, by_order: Mapping[int, float]) -> None:
        if not by_order:
            return
        if self.size <= (order := max(by_order)):
            raise OptionError(
                f"baseline_penalty acts on differences of order {order}, so theta needs {order + 1} or more entries."
            )
        la, matrix = max(by_order.values()), torch.zeros(self.size, self.size, dtype=torch.float64)
        for order, own in by_order.items():
            differences = self.coordinates.matrix().diff(n=order, dim=1)
            matrix += own / la * differences @ differences.T
        count = len(self.on_mixture)
        penalty = Quadratic("baseline", slice(0, count * self.size), matrix[None], rate=2 * la, repeats=count)
        if count < MANY_BASELINES:
            penalty = replace(penalty, matrices=penalty.whole_matrices(), repeats=1)
        self.quadratics.append(penalty)

    def sparse(self) -> Sparse | None:
        if not self._sparse:
            return None
        index, group, rates, is_tuned = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*self._sparse, strict=True)
        )
        return Sparse(index, group, rates, is_tuned)
