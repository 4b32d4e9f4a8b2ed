"""The record of an estimate: coefficients, their covariance, the networks' weights, and how fitting went."""

from collections.abc import Mapping
from typing import Any

import torch

from ..design.layout import Layout
from ..formula.model_spec import ModelSpec
from ..inference.covariance import Covariance
from ..inference.estimate import Estimate
from ..inference.hessian.estimability import NullDirection
from ..inference.hessian.scores import Meat
from ..inference.hessian.sparse_rows import cumulation_of
from ..records import Record
from .factors import factor_record, read_factor, read_sparse, sparse_record
from .networks import network_record, read_networks


def estimate_record(estimate: Estimate) -> dict[str, Any]:
    return {
        "coefficients": estimate.vector,
        "is_aliased": estimate.aliased,
        "null_directions": [_direction_record(direction) for direction in estimate.null_directions],
        "covariance": estimate.covariance and _covariance_record(estimate.covariance),
        "edf": estimate.edf,
        "smoothing_weights": estimate.smoothing,
        "networks": {name: network_record(module) for name, module in estimate.modules.items()},
        "network_slopes": estimate.moved,
        "method": estimate.method,
        "converged": estimate.converged,
        "history": estimate.history,
    }


def read_estimate(record: Record, spec: ModelSpec, networks: Mapping[str, Any]) -> Estimate:
    """`networks` are the user's modules and factories, as `load` takes them."""
    layout = spec.layout
    return Estimate(
        vector=record["coefficients"].tensor((layout.size,)),
        aliased=record["is_aliased"].tensor((layout.size,), torch.bool),
        null_directions=[_read_direction(one, layout) for one in record.get("null_directions", []).items()],
        covariance=record["covariance"].optional(_read_covariance, layout),
        edf=record["edf"].tensor((layout.size,), finite=False),
        smoothing=record["smoothing_weights"].optional(_read_smoothing, layout),
        modules=read_networks(record["networks"], spec, networks),
        moved=_read_slopes(record["network_slopes"], layout),
        method=record["method"].choice(("newton", "svi")),
        converged=record["converged"].flag(),
        history=[_read_epoch(epoch) for epoch in record["history"].items()],
    )


def _direction_record(direction: NullDirection) -> dict[str, Any]:
    return {
        "part": direction.part,
        "constant": direction.constant,
        "intercepts": direction.intercepts,
        "coefficients": direction.coefficients,
        "tolerance": direction.tolerance,
    }


def _read_direction(record: Record, layout: Layout) -> NullDirection:
    return NullDirection(
        record["part"].choice(("shifting", "scaling") if layout.scaling else ("shifting",)),
        record["constant"].number(),
        record["intercepts"].tensor((len(layout.shares),)),
        record["coefficients"].tensor((layout.size,)),
        record["tolerance"].number(),
    )


def _covariance_record(covariance: Covariance) -> dict[str, Any]:
    meat = covariance.meat and {"matrix": sparse_record(covariance.meat.matrix), "clusters": covariance.meat.n_clusters}
    return {"is_estimated": covariance.kept, **factor_record(covariance.factor), "sandwich_meat": meat}


def _read_covariance(record: Record, layout: Layout) -> Covariance:
    meat = record["sandwich_meat"].optional(_read_meat, layout)
    record.require(layout.robust == (meat is not None), "must be a sandwich if the model is robust, and only then")
    return Covariance(read_factor(record, layout), record["is_estimated"].tensor((layout.size,), torch.bool), meat)


def _read_meat(record: Record, layout: Layout) -> Meat:
    matrix = read_sparse(record["matrix"], (layout.size, layout.size))
    return Meat(cumulation_of(layout), matrix, record["clusters"].optional(Record.integer, 1))


def _read_smoothing(record: Record, layout: Layout) -> list[torch.Tensor]:
    pairs = zip(record.items(len(layout.quadratics)), layout.quadratics, strict=True)
    return [weights.tensor((quadratic.count,), finite=False) for weights, quadratic in pairs]


def _read_slopes(record: Record, layout: Layout) -> list[torch.Tensor]:
    if not record.items():
        return []
    pairs = zip(record.items(len(layout.networks)), layout.networks, strict=True)
    return [slopes.tensor((len(slot.shared_columns),)) for slopes, slot in pairs]


def _read_epoch(record: Record) -> dict[str, float]:
    required = {"epoch": record["epoch"], "loss": record["loss"]}
    return {name: field.number(finite=False) for name, field in (required | record.fields()).items()}
