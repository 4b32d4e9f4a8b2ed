"""The warnings that training can end with, in the terms of the user's formula."""

from ..errors import ConvergenceWarning, warn
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..inference.divergence import Cause, Divergence
from ..inference.problem import Result
from ..messages import few
from .coefficients import names_at


def warn_about(spec: ModelSpec, result: Result, prefix: str = "") -> None:
    estimate = result.estimate
    if result.idle_networks:
        warn(
            f"{prefix}The network of {few(result.idle_networks)} has added nothing: a constant in its place fits the "
            "validation rows as well. Either its inputs say nothing about the response, or training stopped before "
            "it began to learn. Raise patience, or try another learning_rate or other initial weights.",
            ConvergenceWarning,
        )
    aliased = units.unreported(spec, estimate.aliased)
    aliased[spec.layout.baseline] = False
    if lost := names_at(spec, aliased):
        warn(
            f"{prefix}{few(lost, 10)}: constant, or collinear with other terms. Each such coefficient is NaN, and "
            "counts as zero in predictions. Drop it from the formula."
        )
    if result.divergence is not None:
        warn(prefix + _without_optimum(spec, result.divergence), ConvergenceWarning)
    elif result.shortfall is not None:
        terms = [block.label for block in spec.blocks_in("interacting")]
        varies = f" It varies with {few(terms)}." if terms and result.shortfall.is_in_baseline else ""
        warn(
            f"{prefix}No convergence: {result.shortfall.reason}.{varies} {result.shortfall.advice}",
            ConvergenceWarning,
        )
    elif estimate.covariance is None and result.interruption is None:
        warn(
            f"{prefix}The information matrix is not positive definite here, so there are no standard errors.",
            ConvergenceWarning,
        )


def _without_optimum(spec: ModelSpec, divergence: Divergence) -> str:
    names = few(names_at(spec, divergence.coefficients), 10)
    if divergence.cause is Cause.SEPARATION:
        return (
            f"Separation: the likelihood keeps rising as {names} go to infinity, so their estimates and standard "
            "errors mean nothing. Merge rare levels, drop the term, or penalise it with ridge()."
        )
    if divergence.cause is Cause.NO_OVERLAP:
        return (
            f"Separation: the responses do not overlap between the values of {names}. With a free baseline these "
            "coefficients would be infinite, so their estimates and standard errors reflect only the basis. Fit the "
            "groups apart, penalise the term with ridge(), or take a linear baseline (LmNN, SurvregNN)."
        )
    if divergence.cause is Cause.PERFECT_FIT:
        return (
            f"Perfect fit: {names or 'the baseline'} can reproduce some or all of the responses exactly, so the "
            "likelihood has no finite optimum, and the estimates and standard errors mean nothing. Drop terms that "
            "are computed from the response, and merge groups with a single value; give rounded values as Interval()."
        )
    return (
        f"The likelihood has no finite optimum: {spec.response.label} does not determine the spread of the "
        "distribution, as when one point lies in every interval. The baseline and all predictions are arbitrary. "
        "Add rows with narrower intervals, or hold the baseline with fixed=."
    )
