"""Saving and loading models, ensembles and posteriors."""

import copy
import os
from collections.abc import Mapping
from typing import Any, cast

from torch.distributions import Distribution

from ..arguments import suggests_keywords
from ..distributions import Basis
from ..errors import FileFormatError, TrafoError
from ..formula.model_spec import ModelSpec
from ..inference.estimate import Estimate
from ..results.draws import Draws
from ..storage import container
from ..storage.codec import Decoder, Encoder, Supplied
from ..storage.weights import Weights
from ..terms.base import Term
from ..terms.network import Network
from .ensemble import Ensemble
from .findings import RowCounts
from .model import TransformationModel
from .modules import build_modules, private_sources
from .named import NAMED_MODELS
from .posterior import Posterior

_MODELS = {kind.__name__: kind for kind in (*NAMED_MODELS, TransformationModel)}


def save(saved: Any, path: str | os.PathLike[str]) -> None:
    content = {"spec": saved._spec, "seed": saved._seed}
    if isinstance(saved, TransformationModel):
        content |= {"kind": "model", "model": _model_content(saved)}
    elif isinstance(saved, Ensemble):
        members = [_model_content(member) for member in saved.members]
        content |= {
            "kind": "ensemble",
            "members": members,
            "pool": saved.pool,
            "weights": saved.weights,
            "failures": saved.failures,
        }
    else:
        content |= {"kind": "posterior", "method": saved.method, **vars(saved._draws)}
    encoder = Encoder()
    container.write(path, encoder.encode(content), encoder.tensors)


def _model_content(model: TransformationModel) -> dict[str, Any]:
    return {
        "class": next(name for name, kind in _MODELS.items() if isinstance(model, kind)),
        "log_likelihood": model.log_likelihood(),
        "counts": model._counts._asdict(),
        "estimate": model._estimate,
    }


@suggests_keywords
def load(
    path: str | os.PathLike[str],
    *,
    networks: Mapping[str, Any] | None = None,
    terms: Mapping[str, type[Term]] | None = None,
    context: Mapping[str, Any] | None = None,
    basis: Basis | None = None,
    latent: Distribution | None = None,
) -> Any:
    """Open a saved model, ensemble or posterior. Nothing is unpickled, and no code from the file runs.

    So the code that was your own is passed in again. The result has no training rows: give its methods data.

    Args:
        path: The file.
        networks: As when the model was built; copies of them get the saved weights.
        terms: As when the model was built.
        context: The formula's own functions.
        basis: The model's basis, if that was your own subclass.
        latent: The model's latent law, if that was your own distribution.
    """
    sources = private_sources(networks)
    document, tensors = container.read(path)
    try:
        content = Decoder(tensors, Supplied(terms or {}, context or {}, basis, latent)).decode(document)
        spec, seed = content["spec"], content["seed"]
        if not isinstance(spec, ModelSpec):
            raise TypeError("it has no specification")
        if content["kind"] == "model":
            return _model(content["model"], spec, seed, sources)
        if content["kind"] == "ensemble":
            members = [_model(member, spec, seed, sources) for member in content["members"]]
            ensemble = Ensemble(members, content["pool"], seed, content["failures"])
            ensemble._weights = content["weights"]
            return ensemble
        draws = Draws(_with_modules(content["estimate"], spec, sources), content["vectors"], content["statistics"])
        return Posterior(spec, draws, content["method"], None, seed)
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


def _model(content: dict[str, Any], spec: ModelSpec, seed: int, sources: dict[str, Any]) -> TransformationModel:
    model = object.__new__(_MODELS[content["class"]])
    model._spec, model._table, model._seed, model._sources = spec, None, seed, {}
    model._counts, model._training_log_likelihood = RowCounts(**content["counts"]), content["log_likelihood"]
    model._estimate = _with_modules(content["estimate"], spec, sources)
    return model


def _with_modules(stored: Estimate, spec: ModelSpec, sources: dict[str, Any]) -> Estimate:
    for block in spec.blocks:
        if type(block.term) is Network and block.term.name not in sources:
            name = block.term.name
            raise FileFormatError(f"The model has your own network {name!r}. Pass networks={{{name!r}: ...}} to load.")
    estimate = copy.copy(stored)
    estimate.modules = build_modules(spec, sources, 0)
    for name, module in estimate.modules.items():
        cast(Weights, stored.modules[name]).put_into(module, name)
    return estimate
