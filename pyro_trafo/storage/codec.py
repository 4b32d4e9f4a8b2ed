"""A fitted model as JSON and tensors, and back. Decoding builds listed classes only, and calls no stored code."""

import datetime
import decimal
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import Basis
from ..distributions.latents import NAMED_LATENTS, Latent
from ..distributions.torch_latent import TorchLatent
from ..errors import FileFormatError
from ..formula.model_spec import ModelSpec
from ..formula.syntax.expression import Expression
from ..formula.syntax.safety import unsafe_part
from ..terms.base import Term
from .schema import BASES, CLASSES
from .weights import Weights

_TAGS = {kind: tag for tag, kind in CLASSES.items()}
#: The attributes whose names differ from their keys in the file.
_ATTRIBUTES = {
    "structure": "layout",
    "_inputs": "described_inputs",
    "_is_interacting": "in_interacting_part",
    "_allows_new_levels": "allows_new_levels",
}
_KEYS = {attribute: key for key, attribute in _ATTRIBUTES.items()}
#: The entries of a context that a file holds.
_PLAIN = (bool, int, float, str, np.bool_, np.integer, np.floating)
#: Latent laws that are rebuilt from their parameters.
_LAWS = ("Normal", "Logistic", "Gumbel", "Laplace", "Cauchy", "AsymmetricLaplace", "SoftLaplace", "SkewLogistic")
#: Values that are stored as their text. A subclass comes before its base.
_TEXTUAL: dict[str, Any] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


@dataclass
class Supplied:
    """The user's own code, which a file names but does not hold."""

    terms: Mapping[str, type[Term]]
    context: Mapping[str, Any]
    basis: Basis | None
    latent: Distribution | None


class Encoder:
    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._numbers: dict[int, int] = {}
        self._context: Mapping[str, Any] = {}

    def encode(self, value: Any, where: str = "the model") -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, list):
            return [self.encode(item, where) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value), where)}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key, where), self.encode(item, where)] for key, item in value.items()]}
        if isinstance(value, slice):
            return {"slice": [value.start, value.stop]}
        if isinstance(value, Tensor):
            return {"tensor": self._stored(value)}
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "fiub":
                return {"array": self._stored(torch.from_numpy(value.copy()))}
            return {"objects": self.encode(value.tolist(), where), "is_text": value.dtype.kind == "U"}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed], where)}
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        for tag, (kind, _) in _TEXTUAL.items():
            if isinstance(value, kind):
                return {tag: str(value)}
        if isinstance(value, torch.nn.Module) and where == "the model":
            return {"weights": self.encode(vars(Weights.of(value)), "a network")}
        if isinstance(value, Basis):
            return self._basis(value)
        if isinstance(value, Latent):
            return self._latent(value)
        return self._object(value, where)

    def _stored(self, tensor: Tensor) -> str:
        self.tensors[key := str(len(self.tensors))] = tensor.detach().to("cpu", copy=True).contiguous()
        return key

    def _object(self, value: Any, where: str) -> Any:
        if id(value) in self._numbers:
            return {"same_as": self._numbers[id(value)]}
        if type(value) not in _TAGS and not isinstance(value, Term):
            raise FileFormatError(
                f"Cannot save: {where} holds a {type(value).__name__}, and a file takes only numbers, text, "
                "arrays, and lists or dicts of these. pickle can store it, for files that you trust."
            )
        self._numbers[id(value)] = number = len(self._numbers)
        attributes = dict(vars(value))
        if isinstance(value, ModelSpec):
            self._context = value.context
            plain = {name: one for name, one in value.context.items() if isinstance(one, _PLAIN)}
            attributes["context"] = {"values": plain, "supplied": [name for name in value.context if name not in plain]}
            # Expressions are checked against the context, so it is read first.
            attributes = {"context": attributes.pop("context"), **attributes}
        if isinstance(value, Expression) and (part := unsafe_part(value, self._context)):
            raise FileFormatError(
                f"Cannot save: the formula's {value.label} would not load, since {part} is not plain mathematics. "
                "Compute it as a column, or put it in a function that you pass in context=."
            )
        where = getattr(value, "label", where) if isinstance(value, Term | Expression) else where
        kind = {"object": _TAGS[type(value)]} if type(value) in _TAGS else {"own_term": value.label.partition("(")[0]}
        return kind | {
            "number": number,
            "attributes": {_KEYS.get(name, name): self.encode(item, where) for name, item in attributes.items()},
        }

    def _basis(self, basis: Basis) -> Any:
        for tag, (kind, arguments) in BASES.items():
            if type(basis) is kind:
                return {"basis": tag, "arguments": [self.encode(getattr(basis, name)) for name in arguments]}
        return {"own_basis": type(basis).__name__, "probe": self._stored(_basis_probe(basis))}

    def _latent(self, latent: Latent) -> Any:
        if not isinstance(latent, TorchLatent):
            return {"latent": latent.name}
        law = latent.distribution
        if latent.name in _LAWS and type(law) in (
            getattr(home, latent.name, None) for home in (pyro.distributions, torch.distributions)
        ):
            return {
                "law": latent.name,
                "parameters": self.encode({name: getattr(law, name) for name in law.arg_constraints}),
            }
        return {"own_latent": latent.name, "probe": self._stored(_latent_probe(latent))}


class Decoder:
    def __init__(self, tensors: dict[str, Tensor], supplied: Supplied) -> None:
        self.tensors, self.supplied = tensors, supplied
        self._objects: dict[int, Any] = {}
        self._context: dict[str, Any] = {}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag, content = next(iter(node.items()))
        if tag in _TEXTUAL:
            return _TEXTUAL[tag][1](content)
        return {
            "float": lambda: float(content),
            "bytes": lambda: bytes.fromhex(content),
            "tuple": lambda: tuple(self.decode(content)),
            "dict": lambda: dict(self.decode(content)),
            "slice": lambda: slice(*content),
            "tensor": lambda: self.tensors[content],
            "array": lambda: self.tensors[content].numpy(),
            "objects": lambda: np.array(self.decode(content), dtype=str if node["is_text"] else object),
            "interval": lambda: pd.Interval(*self.decode(content)),
            "period": lambda: pd.Period(*content),
            "weights": lambda: Weights(**self.decode(content)),
            "basis": lambda: BASES[content][0](*self.decode(node["arguments"])),
            "own_basis": lambda: self._own("basis", content, self.supplied.basis, _basis_probe, node),
            "latent": lambda: NAMED_LATENTS[content],
            "law": lambda: TorchLatent(
                getattr(pyro.distributions, _LAWS[_LAWS.index(content)])(**self.decode(node["parameters"]))
            ),
            "own_latent": lambda: self._own(
                "latent", content, self.supplied.latent and TorchLatent(self.supplied.latent), _latent_probe, node
            ),
            "same_as": lambda: self._objects[content],
            "object": lambda: self._object(CLASSES[content], node),
            "own_term": lambda: self._object(self._own_term(content), node),
        }[tag]()

    def _object(self, kind: type, node: dict[str, Any]) -> Any:
        value: Any = object.__new__(kind)
        if kind is ModelSpec and any(isinstance(one, ModelSpec) for one in self._objects.values()):
            # An expression must be evaluated in the context that it was checked against.
            raise FileFormatError("The file holds more than one specification.")
        if node["number"] in self._objects:
            raise FileFormatError("The file holds two objects with one number.")
        self._objects[node["number"]] = value
        for name, item in node["attributes"].items():
            vars(value)[_ATTRIBUTES.get(name, name)] = self.decode(item)
            if kind is ModelSpec and name == "context":
                value.context = self._context = self._resolved(value.context)
        if isinstance(value, Expression):
            expected = {"label": str, "source": str, "columns": list, "state": dict}
            if {name: type(item) for name, item in vars(value).items()} != expected:
                raise FileFormatError("The file holds a malformed expression.")
            if part := unsafe_part(value, self._context):
                raise FileFormatError(
                    f"The file's formula holds {part}, which is not plain mathematics. It is not loaded."
                )
        return value

    def _resolved(self, stored: dict[str, Any]) -> dict[str, Any]:
        if absent := [name for name in stored["supplied"] if name not in self.supplied.context]:
            raise FileFormatError(
                f"The formula uses your own {', '.join(absent)}. Pass context={{{absent[0]!r}: ...}} to load."
            )
        if not all(isinstance(value, _PLAIN) for value in stored["values"].values()):
            raise FileFormatError("The file holds a malformed context.")
        return stored["values"] | {name: self.supplied.context[name] for name in stored["supplied"]}

    def _own_term(self, name: str) -> type:
        kind = self.supplied.terms.get(name)
        if not (isinstance(kind, type) and issubclass(kind, Term)):
            raise FileFormatError(
                f"The formula uses your own term {name!r}. Pass terms={{{name!r}: its class}} to load."
            )
        return kind

    def _own(self, option: str, name: str, given: Any, probe: Any, node: dict[str, Any]) -> Any:
        if given is None:
            raise FileFormatError(f"The model has your own {option} {name}. Pass it to load as {option}=.")
        now, then = probe(given), self.tensors[node["probe"]]
        if now.shape != then.shape or not torch.allclose(now, then, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise FileFormatError(f"The {option} that was passed gives other values than the {name} that was saved.")
        return given


def _basis_probe(basis: Basis) -> Tensor:
    """Values by which a basis that is passed in again is recognised."""
    y = torch.tensor([0.3, 1.0, 7.0, 150.0], dtype=torch.float64)
    theta = basis.constrain(torch.linspace(-1, 1, basis.size, dtype=torch.float64))
    return torch.cat([basis.evaluate(y), theta[None]]).detach()


def _latent_probe(latent: Latent) -> Tensor:
    return latent.log_pdf(torch.tensor([-3.0, -0.5, 0.0, 1.0, 4.0], dtype=torch.float64)).detach()
