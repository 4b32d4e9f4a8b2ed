"""The records of terms. A built-in term writes and reads its own; of a user's term, the attributes are saved."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import FileFormatError
from ..formula.blocks import Block
from ..formula.syntax.parse import PARTS
from ..formula.variable import Variable
from ..records import Record
from ..terms.base import Codes, Column, Input, OutsideDomain, Term
from ..terms.factor import Factor, RandomEffect
from ..terms.linear import Linear
from ..terms.network import Network
from ..terms.offset import Offset
from ..terms.perceptron import Perceptron
from ..terms.row_tensor import RowTensor
from ..terms.shrinkage import GroupLasso, Lasso, Ridge
from ..terms.smooths.smooth import Smooth
from .values import read_value, value_record

#: Each has `to_record()`, and the class method `from_record(record, inputs)`.
_TERMS: dict[str, Any] = {
    "linear": Linear,
    "factor": Factor,
    "random_effect": RandomEffect,
    "smooth": Smooth,
    "lasso": Lasso,
    "group_lasso": GroupLasso,
    "ridge": Ridge,
    "offset": Offset,
    "network": Network,
    "perceptron": Perceptron,
}
_NAMES = {kind: name for name, kind in _TERMS.items()}
#: What the formula layer sets on every term. The rest of a user's term's attributes are its own.
_SET_BY_FORMULA = ("label", "described_inputs", "in_interacting_part")


def block_record(block: Block) -> dict[str, Any]:
    return {
        "part": block.part,
        "term": _term_record(block.term),
        "variables": block.variables,
        "design": block.form,
        "coefficient_names": block.names,
        "positions": block.where,
        "column_centres": block.centre,
        "column_scales": block.spread,
        "is_constant": block.is_constant,
        "column_ranges": block.box,
        "is_reported_at_zero": block.is_reported_at_zero,
    }


def read_block(record: Record, variables: list[Variable], size: int, own_terms: Mapping[str, Any]) -> Block:
    """`size` is the length of the coefficient vector."""
    part, names = record["part"].choice(PARTS), record["coefficient_names"].texts()
    used = [position.position(len(variables)) for position in record["variables"].items()]
    record.require(used, "must have a variable")
    term = _read_term(record["term"], [variables[j].described for j in used], own_terms)
    term.in_interacting_part = part == "interacting"
    shape = (len(names),)
    block = Block(
        part=part,
        term=term,
        variables=used,
        form=record["design"].choice(_forms(term, part)),
        names=names,
        where=record["positions"].positions(size),
        centre=record["column_centres"].optional(Record.array, shape),
        spread=record["column_scales"].optional(Record.positive_array, shape),
        is_constant=record["is_constant"].optional(Record.array, shape, torch.bool),
        box=record["column_ranges"].optional(Record.ranges, len(names)),
        is_reported_at_zero=record.get("is_reported_at_zero", False).flag(),
    )
    _check_block(record, block)
    return block


def _term_record(term: Term) -> dict[str, Any]:
    if type(term) is RowTensor:
        return {"type": "row_tensor", "label": term.label} | term.to_record(_term_record)
    if type(term) in _NAMES:
        return {"type": _NAMES[type(term)], "label": term.label} | _TERMS[_NAMES[type(term)]].to_record(term)
    attributes = {name: value for name, value in vars(term).items() if name not in _SET_BY_FORMULA}
    return {
        "type": "own",
        "label": term.label,
        "name": term.label.partition("(")[0],
        "attributes": {name: value_record(value, term.label) for name, value in attributes.items()},
    }


def _read_term(record: Record, inputs: list[Input], own_terms: Mapping[str, Any]) -> Term:
    name = record["type"].choice([*_TERMS, "row_tensor", "own"])
    if name == "row_tensor":
        term: Term = RowTensor.from_record(record, inputs, functools.partial(_read_term, own_terms=own_terms))
    else:
        term = _read_own_term(record, own_terms) if name == "own" else _TERMS[name].from_record(record, inputs)
    term.label, term.described_inputs = record["label"].text(), inputs
    return term


def _read_own_term(record: Record, own_terms: Mapping[str, Any]) -> Term:
    name = record["name"].text()
    kind = own_terms.get(name)
    if not (isinstance(kind, type) and issubclass(kind, Term)):
        raise FileFormatError(f"The formula uses your own term {name!r}. Pass terms={{{name!r}: its class}} to load.")
    # The arguments of its constructor are not known, so it is restored as pickle would restore it.
    term = kind.__new__(kind)
    for attribute, field in record["attributes"].fields().items():
        field.require(not callable(getattr(Term, attribute, None)), "would hide a method")
        vars(term)[attribute] = read_value(field)
    return term


def _forms(term: Term, part: str) -> tuple[str, ...]:
    if isinstance(term, Network | Offset):
        return ("network",) if isinstance(term, Network) else ("offset",)
    return ("mixture",) if part == "interacting" else ("dense", "indexed")


def _check_block(record: Record, block: Block) -> None:
    width = block.where.stop - block.where.start
    if block.form in ("dense", "indexed"):
        record.require(block.spread is not None and width == len(block.names), "must place and scale its columns")
        record.require(block.form == "indexed" or block.centre is not None or not width, "must centre its columns")
    is_dense_scaling = block.part == "scaling" and block.form == "dense"
    record.require(is_dense_scaling or not block.is_reported_at_zero, "must be a dense scaling term")
    if _is_own(block.term):
        # A row that is made up might be one that the user's code rightly fails on.
        return
    declared = block.term.dense_size()
    record.require(not declared or declared == len(block.names), "must name each column")
    if isinstance(block.term, Linear) and block.form == "mixture" and block.names:
        record.require(block.term.mixture_size() in (None, width), "must have a baseline for each of its weights")
    row = [_any_row(described) for described in block.term.described_inputs]
    if isinstance(block.term, Network):
        block.term.arguments(*row)
    elif block.form != "offset":
        try:
            with np.errstate(all="ignore"):
                matrix = block.matrix(row)
        except OutsideDomain:
            # The corner of a soap film's ranges need not lie on it. Its declared size has been checked above.
            return
        found = (True, matrix.size) if isinstance(matrix, Codes) else (False, matrix.shape[1])
        record.require(found == (block.form == "indexed", width), "does not match the design that its term gives")


def _is_own(term: Term) -> bool:
    return any(map(_is_own, term.terms)) if type(term) is RowTensor else type(term) not in _NAMES


def _any_row(described: Input) -> Column:
    if described.levels is not None:
        return pd.Categorical.from_codes([0], pd.RangeIndex(len(described.levels)))
    return np.zeros((1, len(described.columns))) if described.span is None else np.array(described.span[:1], float)
