"""What the summary of a fit says: its facts, its tables, and how to read them."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from ..design.layout import Layout
from ..distributions.bases.thresholds import StepBasis
from ..formula import units
from ..formula.baseline.choice import CLEAR_GAIN
from ..formula.formula import data_columns
from ..formula.model_spec import ModelSpec
from ..inference.estimate import Estimate
from ..messages import few
from ..terms.factor import Factor
from .coefficients import ADDITIVE_PARTS, coefficient_series, coefficient_table, names_at
from .fit import PointFit
from .summary_display import Summary
from .testing.many_coefficients import excess_rejections
from .testing.terms import penalised_tests

#: A summary lists the thresholds of an ordinal response unless it has more than this many, with their effects.
_MOST_THRESHOLDS = 1000

#: By latent distribution: what a shift coefficient is, and what its exponential multiplies.
_READINGS = {
    "logistic": ("log-odds ratios", "the odds of Y <= y"),
    "min_extreme": ("log-hazard ratios", "the hazard"),
    "max_extreme": ("negative log-ratios of the reverse-time hazard", "-1 / log P(Y <= y)"),
    "normal": ("shifts in standard deviations of the transformed response", None),
}


def _description(spec: ModelSpec) -> dict[str, str]:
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
    if (bounds := spec.layout.bounds) and bounds.censors:
        facts["bounds"] = str(bounds.ends)
    for part in ("interacting", "shifting", "scaling"):
        labels = units.term_labels(spec) if part == "shifting" else [block.label for block in spec.blocks_in(part)]
        if labels:
            facts[part] = " + ".join(labels[:30]) + " + ..." * (len(labels) > 30)
    return facts


def printed(fit: PointFit) -> str:
    """The short form that `repr` gives."""
    title, spec, estimate, counts = fit.model_name, fit.spec, fit.estimate, fit.counts
    state = "untrained" if estimate.method is None else "trained" if estimate.converged else "trained, not converged"
    lines = [f"{title} ({state}; {counts.used:,} rows)"]
    lines += [f"  {name:<12} {value}" for name, value in _description(spec).items()]
    for which in ("shifting", "autoregressive", "scaling") if estimate.method else ():
        if len(values := coefficient_series(spec, estimate, which)):
            lines += [f"{which.capitalize()} coefficients", values.to_string(max_rows=30, float_format="{:.4g}".format)]
    return "\n".join(lines)


def summarise(fit: PointFit) -> Summary:
    statistics = {"log-likelihood": fit.log_likelihood, "edf": fit.edf, "AIC": fit.aic, "BIC": fit.bic}
    spec, layout, estimate, counts = fit.spec, fit.spec.layout, fit.estimate, fit.counts
    assert estimate.edf is not None
    rows = f"{counts.used:,}"
    if list(counts.kinds) != ["exact"]:
        rows += f" ({', '.join(f'{count:,} {kind}' for kind, count in counts.kinds.items())})"
    facts = _description(spec) | {"rows": rows + (f"; {counts.left_out:,} left out" if counts.left_out else "")}
    facts |= _sampling(spec, estimate)
    if spec.is_weighted and layout.robust:
        # They would depend on the weights' scale, which means nothing.
        del statistics["AIC"], statistics["BIC"]
    if layout.sparse is not None and layout.sparse.chosen_la is not None:
        facts["la"] = f"{layout.sparse.chosen_la:.4g} (chosen by cross-validation)"
    facts["fit"] = f"{estimate.method}, {'converged' if estimate.converged else 'NOT converged'}"
    facts |= {name: f"{value:.2f}" for name, value in statistics.items() if not np.isnan(value)}

    # A spline's coefficients mean nothing one by one; its line in the table of smooths stands for them.
    in_smooth = units.in_smooths(spec)
    tables = {}
    for which in ADDITIVE_PARTS:
        table = coefficient_table(spec, estimate, which)
        tables[which] = table[~in_smooth[units.places(spec, which).where].numpy()]
    if _has_ratio(layout.latent.name):
        with np.errstate(over="ignore"):
            tables["shifting"] = tables["shifting"].assign(**{"exp(coef)": np.exp(tables["shifting"]["coef"])})
    p_values = {label: test.p_value for label, test in penalised_tests(fit, with_robust=False).items()}
    smooths = pd.DataFrame(
        [
            (float(estimate.edf[q.where].sum()), q.where.stop - q.where.start, p_values.get(q.label, np.nan))
            for q in layout.quadratics
        ],
        index=pd.Index([quadratic.label for quadratic in layout.quadratics], dtype=object),
        columns=["edf", "size", "p"],
    )
    return Summary(
        fit.model_name,
        facts,
        tables["shifting"],
        tables["scaling"],
        tables["autoregressive"],
        smooths,
        _notes(spec, estimate) + ([caution] if (caution := excess_rejections(fit, 1)) else []),
        _thresholds(spec, estimate),
    )


def _sampling(spec: ModelSpec, estimate: Estimate) -> dict[str, str]:
    """How the weights were read, and what kind the errors are."""
    facts = {}
    if spec.is_weighted:
        as_frequencies = "frequencies: a weight of 3 counts as three rows"
        facts["weights"] = "sampling weights: only their ratios matter" if spec.layout.robust else as_frequencies
    if estimate.covariance is not None and (meat := estimate.covariance.meat) is not None:
        cluster = spec.sampling and spec.sampling.cluster
        clusters = "" if meat.n_clusters is None else f", for {meat.n_clusters:,} clusters of {cluster!r}"
        facts["errors"] = f"robust (sandwich){clusters}"
    return facts


def _thresholds(spec: ModelSpec, estimate: Estimate) -> pd.DataFrame:
    """The coefficients of `coef("interacting")`, each named by the two levels that it parts."""
    levels, suffixes = spec.response.levels or [], ["", *(f":{name}" for name in spec.effect_names)]
    names = [f"{low}|{high}{suffix}" for suffix in suffixes for low, high in itertools.pairwise(levels)]
    # Those of an interacting smooth or network mean nothing one by one.
    is_plain = all(block.is_linear or isinstance(block.term, Factor) for block in spec.blocks_in("interacting"))
    if not (is_plain and len(levels) == spec.layout.basis.size + 1 and len(names) <= _MOST_THRESHOLDS):
        return pd.DataFrame(columns=["coef", "se", "z", "p", "lower", "upper"], dtype=float)
    return coefficient_table(spec, estimate, "interacting").set_axis(pd.Index(names, dtype=object))


def _notes(spec: ModelSpec, estimate: Estimate) -> list[str]:
    layout, notes = spec.layout, _baseline_notes(spec)
    if spec.blocks_in("shifting"):
        is_time = spec.response.is_survival and not spec.response.censors_left
        notes.append(
            _reading(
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
        if layout.scale_shift:
            notes.append("The scale multiplies the shift too: the shift coefficients hold where the scaling is zero.")
        elif spec.blocks_in("shifting"):
            notes.append("The intercept is scaled and the shift is not, so the shift covariates' origins matter.")
    if spec.autoregression is not None:
        notes.append("A negative autoregressive coefficient means positive dependence on that lag.")
    if estimate.covariance is not None and math.isfinite(df := estimate.covariance.df):
        notes.append(f"p-values and limits use the t distribution with {df:,} degrees of freedom.")
    if any(quadratic.label != "baseline" for quadratic in layout.quadratics):
        notes.append("The p of a smooth or penalised term tests that it has no effect, as anova() does.")
    if layout.sparse is not None:
        notes.append("Standard errors and p-values ignore the lasso's selection, and so overstate certainty.")
    if layout.networks:
        notes.append("Standard errors are conditional on the network: they treat its output as known.")
    if isinstance(layout.basis, StepBasis) and layout.basis.values[-1].isinf():
        notes.append("Some rows outlast the last event, so the curves stay flat beyond it. Use type='rmst' for a mean.")
    if fixed := _fixed_entries(layout) + names_at(spec, layout.held & ~layout.mask([layout.baseline])):
        notes.append(f"Held fixed: {few(fixed, 10)}.")
    if not estimate.converged:
        notes.append("The fit has not converged, so these numbers are not final.")
    return notes


def _baseline_notes(spec: ModelSpec) -> list[str]:
    """What was chosen automatically, and what the bounds mean."""
    bounds, gain, notes = spec.layout.bounds, spec.spline_gain, []
    if gain is not None and gain > CLEAR_GAIN:
        notes.append(
            f"The baseline was chosen automatically: a spline, which fits the responses better than the polynomial "
            f"by {gain:,.0f} in log-likelihood. basis='bernstein' gives the polynomial."
        )
    elif gain is not None:
        notes.append("The baseline was chosen automatically: the polynomial, as no spline fits clearly better.")
    if any(quadratic.label == "baseline" for quadratic in spec.layout.quadratics):
        notes.append("The baseline has a penalty on second differences, as baseline_penalty= sets.")
    if bounds and bounds.censors:
        found = "" if gain is None else " were found from the responses. They"
        notes.append(f"The bounds{found} hold all probability beyond them, and a response at one is censored there.")
    elif bounds and gain is not None:
        notes.append("No response is negative, so no prediction is.")
    return notes


def _fixed_entries(layout: Layout) -> list[str]:
    """The entries of theta that depend on no estimated coordinate, or the baseline as a whole."""
    is_free = ~layout.baselines(layout.held).all(0)
    if is_free.all() or not is_free.any() or layout.has_sparse_thresholds:
        return [] if is_free.any() else ["baseline"]
    return [f"theta[{entry}]" for entry in (~layout.coordinates.matrix()[is_free].any(0)).nonzero()[:, 0].tolist()]


def _in_other_parts(spec: ModelSpec) -> list[str]:
    """The columns of the shifting part that the interacting or scaling part uses too."""

    def columns(part: str) -> list[str]:
        own = [spec.variables[j].expression for block in spec.blocks_in(part) for j in block.variables]
        return data_columns(own)

    others = {*columns("interacting"), *columns("scaling")}
    return [column for column in columns("shifting") if column in others]


def _reading(latent: str, *, is_time: bool, is_discrete: bool, levels: list[Any] | None) -> str:
    """How to read a shift coefficient and its sign."""
    meaning, multiplied = _READINGS.get(latent, ("shifts on the latent scale", None))
    if latent == "min_extreme" and is_discrete:
        multiplied = "the cumulative hazard -log P(Y > y)"
    ratio = f": exp(coef) multiplies {multiplied}" if multiplied else ""
    direction = "earlier events" if is_time else "smaller responses"
    if levels is not None and len(levels) == 2:
        ratio, direction = ratio.replace("Y <= y", repr(levels[0])), f"that {levels[0]!r} is more likely"
    return f"Shift coefficients are {meaning}{ratio}. A positive coefficient means {direction}."


def _has_ratio(latent: str) -> bool:
    return latent in ("logistic", "min_extreme")
