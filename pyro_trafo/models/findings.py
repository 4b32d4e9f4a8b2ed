"""A fit in the user's terms: warnings about it, its standard errors, and its summary."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..arguments import check_choice
from ..design.rows import Outcome
from ..errors import ConvergenceWarning, DataError, warn
from ..formula import units
from ..formula.formula import data_columns
from ..formula.model_spec import ModelSpec
from ..formula.placement import key_of
from ..inference.estimate import Estimate
from ..inference.fitting import Result
from ..messages import few
from ..results.summary import Summary, coefficient_table, has_ratio, reading
from ..terms.base import check_width

_ADDITIVE_PARTS = ("shifting", "scaling", "autoregressive")


class RowCounts(NamedTuple):
    """What is kept of the training rows when they themselves are gone."""

    used: int
    left_out: int
    kinds: dict[str, int]
    #: Tells whether two models saw the same responses.
    checksum: float

    @classmethod
    def of(cls, outcome: Outcome, left_out: int) -> "RowCounts":
        lower, upper = outcome.lower.numpy(), outcome.upper.numpy()
        right, left = int(np.isinf(upper).sum()), int((np.isinf(lower) & np.isfinite(upper)).sum())
        exact = int((lower == upper).sum())
        kinds = {
            "exact": exact,
            "right-censored": right,
            "left-censored": left,
            "interval-censored": len(lower) - exact - left - right,
            "with late entry": 0
            if outcome.entry is None
            else int(outcome.entry.nan_to_num(neginf=0.0).count_nonzero()),
        }
        # The rows may come in any order. The sum has no negative parts, so a relative comparison holds.
        recorded = outcome.recorded.nan_to_num(0.0, 0.0, 0.0)
        sizes = recorded.abs() + recorded.clamp(min=0)
        checksum = float(sizes.sum() if outcome.weights is None else sizes @ outcome.weights)
        return cls(len(lower), left_out, {kind: count for kind, count in kinds.items() if count}, checksum)

    def require_same_rows(self, other: "RowCounts") -> None:
        if self.kinds != other.kinds or not math.isclose(self.checksum, other.checksum, rel_tol=1e-12):
            raise DataError(
                f"The models were fitted to different responses or rows ({self.used:,} and {other.used:,}). "
                "Drop the rows that either leaves out, and fit both again."
            )


def names_at(spec: ModelSpec, mask: Tensor) -> list[str]:
    """The coefficients in `mask`, or for baselines the interacting terms."""
    if not mask.any():
        return []
    names = []
    for which in _ADDITIVE_PARTS:
        own = units.places(spec, which)
        prefix = "scaling:" if which == "scaling" else ""
        names += [prefix + own.names[j] for j in mask[own.where].nonzero()[:, 0].tolist()]
    baselines = spec.layout.baselines(mask).any(1)
    return names + [key_of(block) for block in spec.blocks_in("interacting", "mixture") if baselines[block.where].any()]


def warn_about(spec: ModelSpec, result: Result, prefix: str = "") -> None:
    estimate = result.estimate
    aliased = units.unreported(spec, estimate.aliased)
    aliased[spec.layout.baseline] = False
    if lost := names_at(spec, aliased):
        warn(
            f"{prefix}{few(lost, 10)}: constant, or collinear with other terms. Each such coefficient is NaN, and "
            "counts as zero in predictions. Drop it from the formula."
        )
    if result.diverging is not None:
        warn(
            f"{prefix}Separation: the likelihood keeps rising as {few(names_at(spec, result.diverging), 10)} go to "
            "infinity, so their estimates and standard errors mean nothing. Merge rare levels, drop the term, or "
            "penalise it with ridge().",
            ConvergenceWarning,
        )
    elif result.shortfall is not None:
        terms = [block.label for block in spec.blocks_in("interacting")]
        varies = f" It varies with {few(terms)}." if terms and "the baseline" in result.shortfall else ""
        warn(
            f"{prefix}No convergence: {result.shortfall}.{varies} Fit again to continue, or simplify the model.",
            ConvergenceWarning,
        )
    elif estimate.covariance is None and result.interruption is None:
        warn(
            f"{prefix}The information matrix is not positive definite here, so there are no standard errors.",
            ConvergenceWarning,
        )


def unknown_variance(spec: ModelSpec, estimate: Estimate) -> Tensor:
    """The coefficients without a standard error: aliased, or set to zero by a lasso. Fixed ones have zero."""
    if estimate.covariance is None:
        return ~spec.layout.held
    return ~estimate.covariance.kept & ~spec.layout.held


def covariance_frame(spec: ModelSpec, estimate: Estimate, which: str) -> pd.DataFrame:
    check_choice("which", which, _ADDITIVE_PARTS)
    names, index, spread = units.places(spec, which)
    check_width("vcov()", len(names), "confint() and summary() give the standard errors without it.")
    covariance, unknown = estimate.covariance, unknown_variance(spec, estimate)[index]
    block = torch.zeros(len(names), len(names)) if covariance is None else covariance.block(index)
    block = (block / spread / spread[:, None]).masked_fill(unknown | unknown[:, None], torch.nan)
    return pd.DataFrame(block.numpy(), pd.Index(names, dtype=object), pd.Index(names, dtype=object))


def standard_errors(spec: ModelSpec, estimate: Estimate, which: str) -> np.ndarray:
    check_choice("which", which, _ADDITIVE_PARTS)
    _, index, spread = units.places(spec, which)
    variances = torch.zeros_like(estimate.vector) if estimate.covariance is None else estimate.covariance.variances()
    return (variances.masked_fill(unknown_variance(spec, estimate), torch.nan)[index].sqrt() / spread).numpy()


def coefficient_series(spec: ModelSpec, estimate: Estimate, which: str) -> pd.Series:
    names, values = units.coefficients(spec, estimate.vector, estimate.aliased, which)
    return pd.Series(values, pd.Index(names, dtype=object), name=which)


def description(spec: ModelSpec) -> dict[str, str]:
    """The response, the basis and the parts."""
    response = spec.response
    kind = "binary" if len(response.levels or ()) == 2 else response.type
    kind += ", survival" if response.is_survival else "" if response.is_plain else ", interval-censored"
    levels = (
        ""
        if response.levels is None
        else ": " + " < ".join(map(str, response.levels[:12])) + " < ..." * (len(response.levels) > 12)
    )
    facts = {
        "response": f"{response.label} ({kind}{levels})",
        "basis": repr(spec.layout.basis),
        "latent": spec.layout.latent.name,
    }
    for part in ("interacting", "shifting", "scaling"):
        labels = units.term_labels(spec) if part == "shifting" else [block.label for block in spec.blocks_in(part)]
        if labels:
            facts[part] = " + ".join(labels[:30]) + " + ..." * (len(labels) > 30)
    return facts


def printed(title: str, spec: ModelSpec, estimate: Estimate, counts: RowCounts) -> str:
    state = "untrained" if estimate.method is None else "trained" if estimate.converged else "trained, not converged"
    lines = [f"{title} ({state}; {counts.used:,} rows)"]
    lines += [f"  {name:<12} {value}" for name, value in description(spec).items()]
    for which in ("shifting", "autoregressive", "scaling") if estimate.method else ():
        if len(values := coefficient_series(spec, estimate, which)):
            lines += [f"{which.capitalize()} coefficients", values.to_string(max_rows=30, float_format="{:.4g}".format)]
    return "\n".join(lines)


def summarise(
    title: str, spec: ModelSpec, estimate: Estimate, counts: RowCounts, statistics: dict[str, float]
) -> Summary:
    layout = spec.layout
    assert estimate.edf is not None
    rows = f"{counts.used:,}"
    if list(counts.kinds) != ["exact"]:
        rows += f" ({', '.join(f'{count:,} {kind}' for kind, count in counts.kinds.items())})"
    facts = description(spec) | {"rows": rows + (f"; {counts.left_out:,} left out" if counts.left_out else "")}
    facts["fit"] = f"{estimate.method}, {'converged' if estimate.converged else 'NOT converged'}"
    facts |= {name: f"{value:.2f}" for name, value in statistics.items() if not np.isnan(value)}

    # A spline's coefficients mean nothing one by one; its line in the table of smooths stands for them.
    in_smooth = units.in_smooths(spec)
    tables = {}
    for which in _ADDITIVE_PARTS:
        table = coefficient_table(coefficient_series(spec, estimate, which), standard_errors(spec, estimate, which))
        tables[which] = table[~in_smooth[units.places(spec, which).where].numpy()]
    if has_ratio(layout.latent.name):
        with np.errstate(over="ignore"):
            tables["shifting"] = tables["shifting"].assign(**{"exp(coef)": np.exp(tables["shifting"]["coef"])})
    smooths = pd.DataFrame(
        [(float(estimate.edf[q.where].sum()), q.where.stop - q.where.start) for q in layout.quadratics],
        index=pd.Index([quadratic.label for quadratic in layout.quadratics], dtype=object),
        columns=["edf", "size"],
    )
    return Summary(
        title, facts, tables["shifting"], tables["scaling"], tables["autoregressive"], smooths, _notes(spec, estimate)
    )


def _notes(spec: ModelSpec, estimate: Estimate) -> list[str]:
    layout, notes = spec.layout, []
    if spec.blocks_in("shifting"):
        is_time = spec.response.is_survival and not spec.response.censors_left
        notes.append(
            reading(
                layout.latent.name,
                is_time=is_time,
                is_discrete=layout.basis.has_discrete_domain,
                levels=spec.response.levels,
            )
        )
        if shared := _in_other_parts(spec):
            notes.append(f"The effect of {few(shared)} is more than a shift, so read it from predictions.")
        notes.append("lower and upper are 95% Wald limits.")
    if layout.scaling is not None:
        notes.append("The scale is exp(scaling / 2): a positive scaling coefficient narrows the distribution.")
        if spec.blocks_in("shifting"):
            notes.append("The intercept is scaled and the shift is not, so the shift covariates' origins matter.")
    if spec.autoregression is not None:
        notes.append("A negative autoregressive coefficient means positive dependence on that lag.")
    if layout.sparse is not None:
        notes.append("Standard errors and p-values ignore the lasso's selection, and so overstate certainty.")
    if layout.networks:
        notes.append("Standard errors are conditional on the network: they treat its output as known.")
    if fixed := names_at(spec, layout.held & (torch.arange(layout.size) >= layout.baseline.stop)):
        notes.append(f"Held fixed: {few(fixed, 10)}.")
    if not estimate.converged:
        notes.append("The fit has not converged, so these numbers are not final.")
    return notes


def _in_other_parts(spec: ModelSpec) -> list[str]:
    """The columns of the shifting part that the interacting or scaling part uses too."""

    def columns(part: str) -> list[str]:
        own = [spec.variables[j].expression for block in spec.blocks_in(part) for j in block.variables]
        return data_columns(own)

    others = {*columns("interacting"), *columns("scaling")}
    return [column for column in columns("shifting") if column in others]
