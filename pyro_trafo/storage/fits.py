"""Writing a fit to a file, and reading it back."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from ..errors import FileFormatError, TrafoError
from ..formula.model_spec import ModelSpec
from ..formula.modules import build_modules
from ..inference.estimate import Estimate
from ..results.fit import Draws, EnsembleFit, Fit, PointFit, PosteriorFit
from ..results.row_counts import RowCounts
from ..terms.network import Network
from . import container
from .codec import Decoder, Encoder, Supplied
from .weights import Weights


def write_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    content: dict[str, Any] = {"spec": fit.spec, "seed": fit.seed}
    if isinstance(fit, PointFit):
        content |= {"kind": "model", "model": _point_content(fit)}
    elif isinstance(fit, EnsembleFit):
        members = [_point_content(member) for member in fit.members]
        content |= {"kind": "ensemble", "members": members, "pool": fit.pool}
        content |= {"weights": fit.weights, "failures": dict(fit.failures)}
    elif isinstance(fit, PosteriorFit):
        content |= {"kind": "posterior", "method": fit.method, **vars(fit.draws)}
    encoder = Encoder()
    container.write(path, encoder.encode(content), encoder.tensors)


def _point_content(fit: PointFit) -> dict[str, Any]:
    return {
        "class": fit.model_name,
        "log_likelihood": fit.log_likelihood,
        "counts": fit.counts._asdict(),
        "estimate": fit.estimate,
    }


def read_fit(path: str | os.PathLike[str], supplied: Supplied, networks: Mapping[str, Any]) -> Fit:
    document, tensors = container.read(path)
    try:
        content = Decoder(tensors, supplied).decode(document)
        spec, seed = content["spec"], content["seed"]
        if not isinstance(spec, ModelSpec):
            raise TypeError("it has no specification")
        if content["kind"] == "model":
            return _point_fit(content["model"], spec, seed, networks)
        if content["kind"] == "ensemble":
            members = tuple(_point_fit(member, spec, seed, networks) for member in content["members"])
            pooling = {name: content[name] for name in ("weights", "pool", "failures")}
            return EnsembleFit(spec=spec, seed=seed, table=None, members=members, **pooling)
        draws = Draws(_with_modules(content["estimate"], spec, networks), content["vectors"], content["statistics"])
        return PosteriorFit(spec=spec, seed=seed, table=None, draws=draws, method=content["method"])
    except TrafoError:
        raise
    except (
        LookupError,
        ArithmeticError,
        TypeError,
        ValueError,
        AttributeError,
        StopIteration,
        RecursionError,
    ) as error:
        raise FileFormatError(f"{os.fspath(path)!r} does not hold a model that can be read: {error!r}") from error


def _point_fit(content: dict[str, Any], spec: ModelSpec, seed: int, networks: Mapping[str, Any]) -> PointFit:
    return PointFit(
        spec=spec,
        seed=seed,
        table=None,
        estimate=_with_modules(content["estimate"], spec, networks),
        counts=RowCounts(**content["counts"]),
        model_name=content["class"],
        recorded_log_likelihood=content["log_likelihood"],
    )


def _with_modules(stored: Estimate, spec: ModelSpec, sources: Mapping[str, Any]) -> Estimate:
    for block in spec.blocks:
        if type(block.term) is Network and block.term.name not in sources:
            name = block.term.name
            raise FileFormatError(f"The model has your own network {name!r}. Pass networks={{{name!r}: ...}} to load.")
    estimate = replace(stored, modules=build_modules(spec, sources, 0))
    for name, module in estimate.modules.items():
        cast(Weights, stored.modules[name]).put_into(module, name)
    return estimate
