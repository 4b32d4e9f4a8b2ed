"""Whether the parts of a specification that was read from a file belong together."""

from ..formula.formula import data_columns
from ..formula.model_spec import ModelSpec
from ..formula.placement import key_of
from ..formula.syntax.lags import OWN
from ..records import Record
from ..terms.network import Network
from .layout import tile

_ROLES = ({"time"}, {"time", "event"}, {"entry", "time", "event"}, {"lower", "upper"}, {"lower", "upper", "entry"})


def check_spec(record: Record, spec: ModelSpec) -> None:
    _check_response(record["response"], spec)
    _check_places(record["terms"], spec)
    _check_lags(record["lags"], spec)


def _check_response(record: Record, spec: ModelSpec) -> None:
    response, basis = spec.response, spec.layout.basis
    record.require(set(response.parts) in _ROLES, "must be a value, a survival time or an interval")
    record.require((response.type == "ordinal") == (response.levels is not None), "has levels just if it is ordinal")
    if response.levels is not None:
        record.require(len(response.levels) == basis.size + 1, "must have one more level than thresholds")
    record.require(response.type == "continuous" or basis.has_discrete_domain, "does not match the basis")


def _check_places(record: Record, spec: ModelSpec) -> None:
    layout = spec.layout
    record.require(bool(spec.blocks_in("scaling")) == (layout.scaling is not None), "do not match the scaling part")
    for part in ("shifting", "scaling") if layout.scaling else ("shifting",):
        dense, indexed = ([block.where for block in spec.blocks_in(part, form)] for form in ("dense", "indexed"))
        slots = layout.slots(part)
        record.require(tile(dense, slots.dense) and indexed == slots.indexed, f"do not fill the {part} part")
    mixtures = [block.where for block in spec.blocks_in("interacting", "mixture")]
    count = len(layout.shares)
    # The first baseline may be an intercept, which belongs to no term.
    record.require(tile(mixtures, slice(0, count)) or tile(mixtures, slice(1, count)), "do not match the baselines")
    offsets = [block for block in spec.blocks if block.form == "offset"]
    record.require(all(block.part == "shifting" for block in offsets), "may have offsets only in the shifting part")
    networks = [(key_of(block), block.part) for block in spec.blocks if block.form == "network"]
    by_widths = [block.term.by_width for block in spec.blocks if isinstance(block.term, Network)]
    record.require(by_widths == [slot.by_width for slot in layout.networks], "do not match the networks' by=")
    record.require(networks == [(slot.label, slot.part) for slot in layout.networks], "do not match the networks")


def _check_lags(record: Record, spec: ModelSpec) -> None:
    lags = spec.lags
    used = [variable.expression for variable in spec.variables] + [lag.expression for lag in lags.lags]
    used += [lags.by] if lags.by else []
    record.require(set(data_columns(used)) <= set(spec.covariate_columns), "or variables read an unlisted column")
    steps = {lag.column: lag.steps for lag in lags.lags}
    lagged = {column for expression in used for column in expression.columns if column.startswith(OWN)}
    record.require(lagged <= set(steps), "lack one that a variable reads")
    columns = spec.autoregression.columns if spec.autoregression else {}
    where = spec.layout.autoregressive
    is_placed = len(columns) == where.stop - where.start and (bool(columns) or spec.autoregression is None)
    record.require(is_placed and all(steps.get(c) == j for j, c in columns.items()), "do not match the autoregression")
