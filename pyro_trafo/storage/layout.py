"""The record of the layout: the distribution, each coefficient's place in the vector, and the penalties."""

import itertools
import math
from typing import Any

import torch

from ..design.coordinates import Coordinates
from ..design.layout import Layout, NetworkSlot, Slots
from ..design.penalties import Quadratic, Sparse
from ..distributions import Basis
from ..distributions.bases.thresholds import ThresholdBasis
from ..distributions.bounds import Bounds
from ..formula.syntax.parse import PARTS
from ..records import Record
from ..terms.base import MAX_COLUMNS
from .distributions import basis_record, latent_record, read_basis, read_latent
from .supplied import Supplied


def layout_record(layout: Layout) -> dict[str, Any]:
    return {
        "basis": basis_record(layout.basis),
        "coordinates": _coordinates_record(layout.coordinates),
        "latent": latent_record(layout.latent),
        **_bounds_record(layout.bounds),
        "baseline_shares": layout.shares,
        "baseline_weights_penalty": layout.mixture_penalty,
        "shifting": _slots_record(layout.shift),
        "scaling": layout.scaling and _slots_record(layout.scaling),
        "scale_shift": layout.scale_shift,
        "robust": layout.robust,
        "autoregressive": layout.autoregressive,
        "terms": [{"label": label, "positions": where} for label, where in layout.terms.items()],
        "networks": [_network_record(slot) for slot in layout.networks],
        "quadratic_penalties": [_quadratic_record(quadratic) for quadratic in layout.quadratics],
        "lasso_penalty": layout.sparse and _sparse_record(layout.sparse),
        "lower_bounds": layout.lower,
        "starting_values": layout.start,
        "is_fixed": layout.held,
    }


def read_layout(record: Record, supplied: Supplied) -> Layout:
    held = record["is_fixed"].tensor((None,), torch.bool)
    shares, size = record["baseline_shares"].tensor((None,)), len(held)
    basis = read_basis(record["basis"], supplied.basis)
    record.require(0 < len(shares) * basis.size <= size, "has too few coefficients for its baselines")
    shift, scaling = _read_slots(record["shifting"], size), record["scaling"].optional(_read_slots, size)
    indexed = [*shift.indexed, *(scaling.indexed if scaling else ())]
    layout = Layout(
        coordinates=_read_coordinates(record["coordinates"], basis),
        latent=read_latent(record["latent"], supplied.latent),
        bounds=_read_bounds(record),
        shares=shares,
        mixture_penalty=record["baseline_weights_penalty"].tensor((len(shares), len(shares))),
        shift=shift,
        scaling=scaling,
        scale_shift=record.get("scale_shift", False).flag(),
        robust=record.get("robust", False).flag(),
        autoregressive=record["autoregressive"].positions(size),
        tail=max((where.stop - where.start for where in indexed), default=0),
        terms={term["label"].text(): term["positions"].positions(size) for term in record["terms"].items()},
        networks=[_read_network(network, shift, scaling) for network in record["networks"].items()],
        quadratics=[_read_quadratic(penalty, size) for penalty in record["quadratic_penalties"].items()],
        sparse=record["lasso_penalty"].optional(_read_sparse, size),
        lower=record["lower_bounds"].tensor((size,), finite=False),
        start=record["starting_values"].tensor((size,), finite=False),
        held=held,
    )
    places = [layout.baseline, shift.dense, *shift.indexed, *layout.nonlinear]
    record.require(tile(sorted(places, key=lambda where: where.start), slice(0, size)), "must place each coefficient")
    return layout


def tile(parts: list[slice], whole: slice) -> bool:
    """Whether the parts that are not empty follow one another from the start of the whole to its end."""
    filled = [where for where in parts if where.start < where.stop]
    ends = [slice(0, whole.start), *filled, slice(whole.stop, None)]
    return all(first.stop == second.start for first, second in itertools.pairwise(ends))


def _bounds_record(bounds: Bounds) -> dict[str, Any]:
    """A floor keeps predictions above it, and unlike a bound does not censor."""
    lower, upper = bounds.ends
    return (
        {"response_lower_bound": lower, "response_upper_bound": upper} if bounds.censors else {"response_floor": lower}
    )


def _read_bounds(record: Record) -> Bounds:
    if (floor := record["response_floor"].optional(Record.number)) is not None:
        return Bounds(floor, censors=False)
    lower, upper = (record[f"response_{side}_bound"].optional(Record.number) for side in ("lower", "upper"))
    bounds = Bounds(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    record.require(bounds.lower < bounds.upper, "must have its lower bound below its upper one")
    return bounds


def _coordinates_record(coordinates: Coordinates) -> dict[str, Any] | None:
    if coordinates.reference is not None:
        return {"reference_threshold": coordinates.reference}
    return None if coordinates.is_raw else {"centre": coordinates.centre, "scale": coordinates.spread}


def _read_coordinates(record: Record, basis: Basis) -> Coordinates:
    if record.is_null:
        return Coordinates(basis, None, None)
    record.require(basis.working_coordinates is not None, "do not match the basis")
    if not (reference := record["reference_threshold"]).is_null:
        record.require(isinstance(basis, ThresholdBasis), "do not match the basis")
        return Coordinates.around(basis, reference.position(basis.size))
    shape = (basis.size - 1,)
    return Coordinates(basis, record["centre"].tensor(shape), torch.from_numpy(record["scale"].positive_array(shape)))


def _slots_record(slots: Slots) -> dict[str, Any]:
    return {"dense": slots.dense, "indexed": slots.indexed}


def _read_slots(record: Record, size: int) -> Slots:
    return Slots(record["dense"].positions(size), [where.positions(size) for where in record["indexed"].items()])


def _network_record(slot: NetworkSlot) -> dict[str, Any]:
    return {
        "label": slot.label,
        "network": slot.module,
        "part": slot.part,
        "linear_columns": slot.shared_columns,
        "other_inputs": slot.other_inputs,
        "outputs": slot.outputs,
        "by_columns": slot.by_width,
        "features": slot.features,
    }


def _read_network(record: Record, shift: Slots, scaling: Slots | None) -> NetworkSlot:
    part = record["part"].choice(PARTS)
    dense = (scaling if part == "scaling" and scaling else shift).dense
    columns = [column.position(dense.stop - dense.start) for column in record["linear_columns"].items()]
    others: list[Any] = [tuple(map(Record.integer, place.items(3))) for place in record["other_inputs"].items()]
    outputs = record["outputs"].optional(Record.positions, MAX_COLUMNS)
    by_width, features = (record.get(name, 0).integer(0, MAX_COLUMNS) for name in ("by_columns", "features"))
    record.require_held(features)
    label, module = record["label"].text(), record["network"].text()
    return NetworkSlot(label, module, part, columns, others, outputs, by_width, features)


def _quadratic_record(quadratic: Quadratic) -> dict[str, Any]:
    return {
        "label": quadratic.label,
        "positions": quadratic.where,
        "matrices": quadratic.matrices,
        "fixed_weight": quadratic.rate,
        "df": quadratic.df,
        "repeats": quadratic.repeats,
        "is_absolute": quadratic.is_absolute,
        "link": quadratic.link,
    }


def _read_quadratic(record: Record, size: int) -> Quadratic:
    where = record["positions"].positions(size)
    repeats = record.get("repeats", 1).integer(1)
    width, rest = divmod(where.stop - where.start, repeats)
    is_on_baselines = where.start == 0 and not (record["matrices"].is_null or record["fixed_weight"].is_null)
    record.require(repeats == 1 or (is_on_baselines and not rest), "must repeat a fixed matrix on the baselines")
    return Quadratic(
        label=record["label"].text(),
        where=where,
        # The matrices are divided by squared scales, which can leave the range of floats.
        matrices=record["matrices"].optional(Record.tensor, (None, width, width), finite=False),
        rate=record["fixed_weight"].optional(Record.number, 0),
        df=record["df"].optional(Record.number, 0),
        repeats=repeats,
        is_absolute=record.get("is_absolute", False).flag(),
        link=record["link"].optional(Record.text),
    )


def _sparse_record(sparse: Sparse) -> dict[str, Any]:
    return {
        "positions": sparse.index,
        "groups": sparse.group,
        "weights": sparse.rates,
        "is_cross_validated": sparse.is_tuned,
        "chosen_la": sparse.chosen_la,
    }


def _read_sparse(record: Record, size: int) -> Sparse:
    index = record["positions"].tensor((None,), torch.int64)
    groups = record["groups"].tensor(index.shape, torch.int64)
    record.require(len(index) and index.min() >= 0 and index.max() < size, "must lie within the coefficients")
    record.require(groups.min() >= 0, "must number its groups from zero")
    is_tuned = record["is_cross_validated"].optional(Record.tensor, index.shape, torch.bool)
    is_tuned = torch.zeros_like(index, dtype=torch.bool) if is_tuned is None else is_tuned
    la = record["chosen_la"].optional(Record.number, 0)
    return Sparse(index, groups, record["weights"].tensor(index.shape), is_tuned, la)
