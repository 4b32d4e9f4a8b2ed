"""Writing a fit to a file, and reading it back."""

import math
import os
from collections.abc import Mapping
from typing import Any

from ..errors import FileFormatError
from ..formula.model_spec import ModelSpec
from ..inference.testing.significance import Significance
from ..records import Record
from ..results.fit import Draws, EnsembleFit, Fit, PointFit, PosteriorFit
from ..results.row_counts import RowCounts
from ..results.testing.terms import penalised_tests
from ..results.testing.variance_components import SAVED_LEVEL, profile_limits
from . import container, version_1
from .estimates import estimate_record, read_estimate
from .spec import read_spec, spec_record
from .supplied import Supplied
from .values import read_value, value_record

#: For each earlier version, what turns its document into one of the next.
_MIGRATIONS = {1: version_1.migrate}
#: What a constructor or a migration may raise when it is given values that do not belong together.
_MISFITS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    StopIteration,
    TypeError,
    ValueError,
)


def write_fit(fit: Fit, path: str | os.PathLike[str], estimator: Mapping[str, Any] | None = None) -> None:
    """`estimator` holds the settings of the scikit-learn estimator that the fit belongs to, as plain values."""
    record: dict[str, Any] = {"seed": fit.seed, "specification": spec_record(fit.spec)}
    if isinstance(fit, PointFit):
        record |= {"kind": "model"} | _model_record(fit) | _inference_record(fit)
    elif isinstance(fit, EnsembleFit):
        record |= {"kind": "ensemble"} | _ensemble_record(fit)
    elif isinstance(fit, PosteriorFit):
        record |= {"kind": "posterior"} | _posterior_record(fit)
    if estimator is not None:
        record["estimator"] = value_record(dict(estimator), "the estimator")
    container.write(path, *container.pack(record))


def read_estimator(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings that `write_fit` was given; empty if there were none."""
    document, tensors, _ = container.read(path)
    settings = Record(document, tensors)["estimator"].optional(read_value)
    return settings if isinstance(settings, dict) else {}


def read_fit(path: str | os.PathLike[str], supplied: Supplied, networks: Mapping[str, Any]) -> Fit:
    """The fit in a file of any version. `networks` are the user's modules and factories."""
    document, tensors, written_as = container.read(path)
    try:
        for version in range(written_as, container.FORMAT_VERSION):
            document, added = container.pack(_MIGRATIONS[version](Record(document, tensors)))
            tensors |= added
        record = Record(document, tensors)
        read = {"model": _read_model, "ensemble": _read_ensemble, "posterior": _read_posterior}
        kind, seed = record["kind"].choice(read), record["seed"].integer(0, math.inf)
        return read[kind](record, read_spec(record["specification"], supplied), seed, networks)
    except FileFormatError:
        raise
    except _MISFITS as error:
        raise FileFormatError(f"{os.fspath(path)!r} does not hold a model that can be read: {error!r}") from error


def _model_record(fit: PointFit) -> dict[str, Any]:
    counts = fit.counts
    rows = {"used": counts.used, "left_out": counts.left_out, "by_censoring": counts.kinds, "checksum": counts.checksum}
    return {
        "class": fit.model_name,
        "log_likelihood": fit.log_likelihood,
        "rows": rows,
        "estimate": estimate_record(fit.estimate),
    }


def _inference_record(fit: PointFit) -> dict[str, Any]:
    """What the summary and `variance_components` work out from the training rows."""
    tests = [{"label": label, **test._asdict()} for label, test in penalised_tests(fit).items()]
    limits = [{"label": label, "limits": list(own)} for label, own in profile_limits(fit, SAVED_LEVEL).items()]
    return {"term_tests": tests, "sd_limits": limits}


def _read_tests(record: Record) -> dict[str, Significance]:
    return {
        test["label"].text(): Significance(*(test[name].number(finite=False) for name in Significance._fields))
        for test in record.items()
    }


def _read_limits(record: Record) -> dict[str, tuple[float, float]]:
    ends = {one["label"].text(): one["limits"].items(2) for one in record.items()}
    return {label: (lower.number(finite=False), upper.number(finite=False)) for label, (lower, upper) in ends.items()}


def _read_model(record: Record, spec: ModelSpec, seed: int, networks: Mapping[str, Any]) -> PointFit:
    rows = record["rows"]
    counts = RowCounts(
        used=rows["used"].integer(1),
        left_out=rows["left_out"].integer(),
        kinds={kind: count.integer() for kind, count in rows["by_censoring"].fields().items()},
        checksum=rows["checksum"].number(finite=False),
    )
    return PointFit(
        spec=spec,
        seed=seed,
        table=None,
        estimate=read_estimate(record["estimate"], spec, networks),
        counts=counts,
        model_name=record["class"].text(),
        recorded_log_likelihood=record["log_likelihood"].number(finite=False),
        recorded_tests=record["term_tests"].optional(_read_tests),
        recorded_limits=record["sd_limits"].optional(_read_limits),
    )


def _ensemble_record(fit: EnsembleFit) -> dict[str, Any]:
    return {
        "members": [_model_record(member) for member in fit.members],
        "pool": fit.pool,
        "weights": fit.weights,
        "failures": [{"member": number, "reason": reason} for number, reason in fit.failures.items()],
    }


def _read_ensemble(record: Record, spec: ModelSpec, seed: int, networks: Mapping[str, Any]) -> EnsembleFit:
    members, failed = record["members"].items(), record["failures"].items()
    weights = record["weights"].array((len(members),))
    record["weights"].require((weights >= 0).all() and math.isclose(weights.sum(), 1), "must be shares of one")
    failures = {one["member"].position(len(members) + len(failed)): one["reason"].text() for one in failed}
    record["failures"].require(len(failures) == len(failed), "must name each member once")
    return EnsembleFit(
        spec=spec,
        seed=seed,
        table=None,
        members=tuple(_read_model(member, spec, seed, networks) for member in members),
        pool=record["pool"].choice(("trafo", "density")),
        weights=weights,
        failures=failures,
    )


def _posterior_record(fit: PosteriorFit) -> dict[str, Any]:
    return {
        "method": fit.method,
        "estimate": estimate_record(fit.draws.estimate),
        "draws": fit.draws.vectors,
        "sampler_statistics": fit.draws.statistics,
        "smoothing": fit.draws.smoothing,
    }


def _read_posterior(record: Record, spec: ModelSpec, seed: int, networks: Mapping[str, Any]) -> PosteriorFit:
    vectors = record["draws"].tensor((None, None, spec.layout.size))
    # Split R-hat needs four draws.
    record["draws"].require(len(vectors) and vectors.shape[1] >= 4, "must hold a chain of four draws or more")
    statistics = {
        name: field.tensor(vectors.shape[:2], field.any_tensor().dtype, finite=False)
        for name, field in record["sampler_statistics"].fields().items()
    }
    sampled = record["smoothing"].optional(Record.fields) or {}
    smoothing = {name: field.tensor(vectors.shape[:2]) for name, field in sampled.items()}
    draws = Draws(read_estimate(record["estimate"], spec, networks), vectors, statistics, smoothing)
    method = record["method"].choice(("svi", "laplace", "hmc", "nuts"))
    return PosteriorFit(spec=spec, seed=seed, table=None, draws=draws, method=method)
