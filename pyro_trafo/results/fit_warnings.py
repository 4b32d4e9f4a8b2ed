"""The warnings that training can end with, in the terms of the user's formula."""

from ..errors import ConvergenceWarning, warn
from ..formula import units
from ..formula.model_spec import ModelSpec
from ..inference.problem import Result
from ..messages import few
from .coefficients import names_at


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
        varies = f" It varies with {few(terms)}." if terms and result.shortfall.is_in_baseline else ""
        warn(
            f"{prefix}No convergence: {result.shortfall.reason}.{varies} Fit again to continue, or simplify the model.",
            ConvergenceWarning,
        )
    elif estimate.covariance is None and result.interruption is None:
        warn(
            f"{prefix}The information matrix is not positive definite here, so there are no standard errors.",
            ConvergenceWarning,
        )
