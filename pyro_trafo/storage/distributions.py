"""The records of the basis and of the latent distribution."""

from collections.abc import Callable
from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import Basis, BernsteinBasis, CountBasis, LinearBasis, LogLinearBasis, OrdinalBasis
from ..distributions.bases.at_counts import BasisAtCounts
from ..distributions.bases.spline import CountSpline, SplineBasis
from ..distributions.bases.thresholds import StepBasis
from ..distributions.latents import NAMED_LATENTS, Latent
from ..distributions.torch_latent import TorchLatent
from ..errors import FileFormatError
from ..records import Record

_POLYNOMIAL = {"order": Record.integer, "support": Record.interval, "log_first": Record.flag}
_SPLINE = _POLYNOMIAL | {
    "knots": lambda record: [knot.number() for knot in record.items()],
    "asinh": lambda record: record.optional(lambda pair: [part.number() for part in pair.items(2)]),
}
#: Each built-in basis, and how to read the arguments of its constructor. These are public, and its attributes too.
_BASES: dict[str, tuple[type[Basis], dict[str, Any]]] = {
    "bernstein": (BernsteinBasis, _POLYNOMIAL),
    "count": (CountBasis, _POLYNOMIAL),
    "spline": (SplineBasis, _SPLINE),
    "count_spline": (CountSpline, _SPLINE),
    "ordinal": (OrdinalBasis, {"n_levels": Record.integer}),
    "step": (StepBasis, {"values": lambda record: record.tensor((None,), finite=False)}),
    "linear": (LinearBasis, {}),
    "log_linear": (LogLinearBasis, {}),
}
#: The distributions of torch and Pyro that are rebuilt from their parameters.
_FAMILIES = ("Normal", "Logistic", "Gumbel", "Laplace", "Cauchy", "AsymmetricLaplace", "SoftLaplace", "SkewLogistic")


def basis_record(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, BasisAtCounts):
        return {"type": "at_counts", "curve": basis_record(basis.original)}
    for name, (kind, arguments) in _BASES.items():
        if type(basis) is kind:
            return {"type": name} | {argument: getattr(basis, argument) for argument in arguments}
    return {"type": "own", "class": type(basis).__name__, "test_values": _basis_values(basis)}


def read_basis(record: Record, supplied: Basis | None) -> Basis:
    if (name := record["type"].choice([*_BASES, "at_counts", "own"])) == "own":
        return _recognised(record, "basis", supplied, _basis_values)
    if name == "at_counts":
        curve = read_basis(record["curve"], supplied.original if isinstance(supplied, BasisAtCounts) else supplied)
        record.require(not curve.has_discrete_domain, "must have a continuous curve")
        return BasisAtCounts(curve)
    kind, arguments = _BASES[name]
    return kind(**{argument: read(record[argument]) for argument, read in arguments.items()})


def latent_record(latent: Latent) -> dict[str, Any]:
    if not isinstance(latent, TorchLatent):
        return {"type": latent.name}
    distribution, name = latent.distribution, latent.name
    classes = [getattr(package, name, None) for package in (pyro.distributions, torch.distributions)]
    if name in _FAMILIES and type(distribution) in classes:
        parameters = {parameter: getattr(distribution, parameter) for parameter in distribution.arg_constraints}
        return {"type": name, "parameters": parameters}
    return {"type": "own", "class": name, "test_values": _latent_values(latent)}


def read_latent(record: Record, supplied: Distribution | None) -> Latent:
    name = record["type"].choice([*NAMED_LATENTS, *_FAMILIES, "own"])
    if name == "own":
        return _recognised(record, "latent", None if supplied is None else TorchLatent(supplied), _latent_values)
    if name in NAMED_LATENTS:
        return NAMED_LATENTS[name]
    family, parameters = getattr(pyro.distributions, name), {}
    for parameter, constraint in family.arg_constraints.items():
        field = record["parameters"][parameter]
        parameters[parameter] = field.tensor((), field.any_tensor().dtype)
        field.require(constraint.check(parameters[parameter]), f"must satisfy {constraint}")
    return TorchLatent(family(**parameters))


def _recognised(record: Record, option: str, given: Any, values_of: Callable[[Any], Tensor]) -> Any:
    name = record["class"].text()
    if given is None:
        raise FileFormatError(f"The model has your own {option} {name}. Pass it to load as {option}=.")
    now, then = values_of(given), record["test_values"].any_tensor()
    if now.shape != then.shape or not torch.allclose(now, then, rtol=1e-9, atol=1e-12, equal_nan=True):
        raise FileFormatError(f"The {option} that was passed gives other values than the {name} that was saved.")
    return given


def _basis_values(basis: Basis) -> Tensor:
    """Values by which a basis that is passed in again is recognised."""
    y = torch.tensor([0.3, 1.0, 7.0, 150.0], dtype=torch.float64)
    theta = basis.constrain(torch.linspace(-1, 1, basis.size, dtype=torch.float64))
    return torch.cat([basis.evaluate(y), theta[None]]).detach()


def _latent_values(latent: Latent) -> Tensor:
    return latent.log_pdf(torch.tensor([-3.0, -0.5, 0.0, 1.0, 4.0], dtype=torch.float64)).detach()
