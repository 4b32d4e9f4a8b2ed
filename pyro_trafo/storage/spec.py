"""The record of a model's specification: its response, variables, terms and lags."""

from collections.abc import Mapping
from typing import Any

from ..formula.model_spec import Autoregression, ModelSpec
from ..formula.response import RESPONSE_TYPES, Response
from ..formula.sampling import Sampling
from ..formula.syntax.lags import Lag, Lags
from ..formula.variable import Variable
from ..records import Record
from ..terms.base import Input
from .consistency import check_spec
from .expressions import context_record, expression_record, read_context, read_expression
from .layout import layout_record, read_layout
from .supplied import Supplied
from .terms import block_record, read_block
from .values import read_levels, value_record

Context = Mapping[str, Any]


def spec_record(spec: ModelSpec) -> dict[str, Any]:
    context = spec.context
    return {
        "formula": spec.formula,
        "context": context_record(context),
        "response": _response_record(spec.response, context),
        "response_range": spec.span,
        "first_entry": spec.first_entry,
        "spline_gain": spec.spline_gain,
        "weights_column": spec.weights,
        "is_weighted": spec.is_weighted,
        "sampling": spec.sampling and _sampling_record(spec.sampling),
        "covariate_columns": spec.covariate_columns,
        "variables": [_variable_record(variable, context) for variable in spec.variables],
        "terms": [block_record(block) for block in spec.blocks],
        "lags": [_lag_record(lag, context) for lag in spec.lags.lags],
        "series": spec.lags.by and expression_record(spec.lags.by, context),
        "autoregression": spec.autoregression and _autoregression_record(spec.autoregression),
        "interacting_effects": {"names": spec.effect_names, "from_baselines": spec.effect_map},
        "layout": layout_record(spec.layout),
    }


def read_spec(record: Record, supplied: Supplied) -> ModelSpec:
    context, layout = read_context(record["context"], supplied.context), read_layout(record["layout"], supplied)
    variables = [_read_variable(variable, context) for variable in record["variables"].items()]
    lags = [_read_lag(lag, context) for lag in record["lags"].items()]
    effects = record["interacting_effects"]
    effect_names = effects["names"].texts()
    spec = ModelSpec(
        formula=record["formula"].text(),
        context=context,
        response=_read_response(record["response"], context),
        span=record["response_range"].interval(),
        first_entry=record["first_entry"].optional(Record.number),
        spline_gain=record["spline_gain"].optional(Record.number),
        weights=record["weights_column"].optional(Record.text),
        is_weighted=record.get("is_weighted", not record["weights_column"].is_null).flag(),
        sampling=record["sampling"].optional(_read_sampling),
        covariate_columns=record["covariate_columns"].texts(),
        variables=variables,
        blocks=[read_block(term, variables, layout.size, supplied.terms) for term in record["terms"].items()],
        lags=Lags(lags, record["series"].optional(read_expression, context)),
        autoregression=record["autoregression"].optional(_read_autoregression, layout.basis.size),
        effect_names=effect_names,
        # The effect of a collinear column is NaN.
        effect_map=effects["from_baselines"].array((1 + len(effect_names), len(layout.shares)), finite=False),
        layout=layout,
    )
    record.require(layout.robust == (spec.sampling is not None), "must describe the sampling if it is robust")
    check_spec(record, spec)
    return spec


def _sampling_record(sampling: Sampling) -> dict[str, Any]:
    return {"cluster_column": sampling.cluster, "weight_scale": sampling.weight_scale}


def _read_sampling(record: Record) -> Sampling:
    return Sampling(record["cluster_column"].optional(Record.text), record["weight_scale"].number(0))


def _response_record(response: Response, context: Context) -> dict[str, Any]:
    return {
        "label": response.label,
        "type": response.type,
        "levels": value_record(response.levels, response.label),
        "parts": {role: expression_record(part, context) for role, part in response.parts.items()},
        "is_survival": response.is_survival,
        "censors_left": response.censors_left,
        "event_code": response.event_code,
    }


def _read_response(record: Record, context: Context) -> Response:
    return Response(
        label=record["label"].text(),
        type=record["type"].choice(RESPONSE_TYPES),
        levels=record["levels"].optional(read_levels),
        parts={role: read_expression(part, context) for role, part in record["parts"].fields().items()},
        is_survival=record["is_survival"].flag(),
        censors_left=record["censors_left"].flag(),
        event_code=record["event_code"].integer(1, 2),
        is_settled=True,
    )


def _variable_record(variable: Variable, context: Context) -> dict[str, Any]:
    described = variable.described
    return {
        "expression": expression_record(variable.expression, context),
        "row_shape": variable.shape,
        "column_names": described.columns,
        "range": described.span,
        "levels": value_record(described.levels, described.name),
        "contrasts": described.coding,
    }


def _read_variable(record: Record, context: Context) -> Variable:
    expression, names = read_expression(record["expression"], context), record["column_names"].texts()
    shape = record["row_shape"].optional(lambda sizes: tuple(size.integer() for size in sizes.items()))
    levels, span = record["levels"].optional(read_levels), record["range"].optional(Record.interval)
    contrasts = record["contrasts"].optional(Record.array, (len(levels or ()), len(names)))
    if levels is not None:
        is_sound = shape == () and span is None and (contrasts is not None or len(names) == len(levels) - 1)
    elif shape == ():
        is_sound = span is not None and len(names) == 1
    else:
        is_sound = span is None and len(names) == (shape[0] if shape and len(shape) == 1 else 0)
    record.require(is_sound, "must be a factor, a number or an array, with a name for each column")
    return Variable(expression, Input(expression.label, levels, contrasts, names, span), shape)


def _lag_record(lag: Lag, context: Context) -> dict[str, Any]:
    expression = expression_record(lag.expression, context)
    return {"column": lag.column, "expression": expression, "steps": lag.steps, "total_steps": lag.depth}


def _read_lag(record: Record, context: Context) -> Lag:
    expression, steps = read_expression(record["expression"], context), record["steps"].integer(1)
    return Lag(record["column"].text(), expression, steps, record["total_steps"].integer(steps))


def _autoregression_record(autoregression: Autoregression) -> dict[str, Any]:
    return {
        "label": autoregression.label,
        "lags": [{"steps": steps, "column": column} for steps, column in autoregression.columns.items()],
        "basis_centre": autoregression.centre,
        "occupied_levels": autoregression.occupied,
    }


def _read_autoregression(record: Record, basis_size: int) -> Autoregression:
    occupied = None
    if not record["occupied_levels"].is_null:
        lowest, highest = record["occupied_levels"].items(2)
        occupied = lowest.integer(0, basis_size), highest.integer(lowest.content, basis_size)
    return Autoregression(
        label=record["label"].text(),
        columns={lag["steps"].integer(1): lag["column"].text() for lag in record["lags"].items()},
        centre=record["basis_centre"].tensor((basis_size,)),
        occupied=occupied,
    )
