"""The test of a model against a smaller one that is nested in it."""

import math
from typing import NamedTuple

import torch

from ...design.tabulated import Observations
from ...distributions import SplineBasis
from ...errors import DataError, OptionError, TrafoWarning, warn
from ...formula.blocks import Block
from ...formula.placement import key_of
from ...inference.testing.significance import Significance, chi_square_test
from ..fit import Fit, PointFit
from .alternatives import (
    MAX_DIRECTIONS,
    has_regular_baselines,
    is_straight,
    local_model,
    places_of,
    quadratics_of,
    score_test_of,
)
from .many_coefficients import warn_of_many_coefficients
from .terms import TermTests

#: A cubic polynomial has so many coefficients, and they rarely rest on a bound.
_FEW_COEFFICIENTS = 4
#: A log-likelihood may fall short of a nested model's by the solver's tolerance.
_ROUNDING = 1e-3
_SWAP = "This model adds nothing to the smaller one. Swap them."


class _Numbers(NamedTuple):
    statistic: float
    df: float
    p_value: float


class LikelihoodRatioTest(_Numbers):
    """`(statistic, df, p_value)`.

    Attributes:
        method: The test that was used: `"likelihood ratio"`, `"restricted likelihood ratio"`, `"Wald"` or `"score"`.
    """

    method = "likelihood ratio"

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, method={self.method!r})"


def likelihood_ratio_test(larger: PointFit, smaller: Fit | None) -> LikelihoodRatioTest:
    if not isinstance(smaller, PointFit) or larger.estimate.modules or smaller.estimate.modules:
        raise OptionError("lr_test compares two fitted models without networks. Otherwise, use score() on new data.")
    _require_comparable(larger, smaller)
    method, found = _chosen_test(larger, smaller)
    if found.df == 0:
        raise OptionError(_SWAP)
    if math.isnan(found.p_value):
        raise OptionError(
            "These models cannot be tested: that needs fits that have converged, fewer added coefficients than "
            f"clusters, and at most {MAX_DIRECTIONS:,} added columns. Merge levels, or compare their aic."
        )
    if method in ("likelihood ratio", "Wald"):
        warn_of_many_coefficients(larger, [found.df])
    result = LikelihoodRatioTest(*found)
    result.method = method
    return result


def _require_comparable(larger: PointFit, smaller: PointFit) -> None:
    larger.require_trained()
    smaller.require_trained()
    samplings = [fit.spec.sampling and (fit.spec.sampling.cluster,) for fit in (larger, smaller)]
    if samplings[0] != samplings[1]:
        raise OptionError("The models differ in robust= or cluster=. Fit both with the same.")
    larger.counts.require_same_rows(smaller.counts)
    big, small = larger.spec.layout, smaller.spec.layout
    # A straight baseline gets a score test against low-order curves, so the spline need not contain it.
    tests_straightness = isinstance(big.basis, SplineBasis) and is_straight(small)
    kinds = [
        (
            layout.latent.name,
            spec.response.type,
            layout.basis.has_discrete_domain,
            layout.basis.has_positive_domain or tests_straightness,
        )
        for spec, layout in ((fit.spec, fit.spec.layout) for fit in (larger, smaller))
    ]
    if kinds[0] != kinds[1]:
        raise OptionError(
            "The models are not nested: their latent distributions or kinds of basis differ. If one basis was chosen "
            "automatically, give that model basis='bernstein'."
        )
    masses = [layout.bounds.ends if layout.bounds.censors else (None, None) for layout in (big, small)]
    if masses[0] != masses[1]:
        raise OptionError(
            f"The models are not nested: their bounds are {masses[0]} and {masses[1]}. Give both one bounds=."
        )
    has_spline = any(isinstance(layout.basis, SplineBasis) for layout in (big, small))
    if has_spline and repr(big.basis) != repr(small.basis) and not tests_straightness:
        raise OptionError(
            f"The models are not nested: {big.basis!r} does not contain {small.basis!r}. Compare their aic, or "
            "give both the same basis."
        )


def _chosen_test(larger: PointFit, smaller: PointFit) -> tuple[str, Significance]:
    layouts = larger.spec.layout, smaller.spec.layout
    added, replaced = _only_in(larger, smaller), _only_in(smaller, larger)
    same_basis = repr(layouts[0].basis) == repr(layouts[1].basis)
    adds_baselines = any(block.form == "mixture" for block in added)
    # Against a straight baseline, many of a flexible one's coefficients rest on bounds.
    is_flexible = layouts[0].basis.size > _FEW_COEFFICIENTS or isinstance(layouts[0].basis, SplineBasis)
    adds_curve = is_straight(layouts[1]) and is_flexible
    if not any(layout.robust or layout.quadratics or layout.sparse is not None for layout in layouts):
        if not adds_curve and (not adds_baselines or has_regular_baselines(larger, larger.edf - smaller.edf)):
            return "likelihood ratio", _likelihood_ratio(larger, smaller)
        if not all(isinstance(fit.observations, Observations) for fit in (larger, smaller)):
            warn(
                "Without the training rows in memory, a test of the baselines can only use the chi-square, which does "
                "not hold its level here and mostly rejects too rarely. Fit both models to a frame in memory.",
                TrafoWarning,
            )
            return "likelihood ratio", _likelihood_ratio(larger, smaller)

    added = [block for block in added if block.form != "offset"]
    _require_only_terms_differ(larger, smaller, added, same_basis)
    tests = TermTests(larger)
    if same_basis and not replaced and not any(tests.needs_refit(block) for block in added):
        is_penalised = any(quadratics_of(layouts[0], block) for block in added)
        return "restricted likelihood ratio" if is_penalised else "Wald", tests.of_terms(added)
    rows, null_rows = (fit.training_observations("This lr_test()") for fit in (larger, smaller))
    if not torch.equal(rows.outcome.recorded, null_rows.outcome.recorded):
        raise DataError("This lr_test() needs the rows of both models in the same order. Fit both to one frame.")
    return "score", score_test_of(local_model(smaller), layouts[0], rows.design, added, of_basis=not same_basis)


def _only_in(fit: PointFit, other: PointFit) -> list[Block]:
    """The terms that the other model lacks, or has with other coefficients or other fixed values."""

    def signatures(own: PointFit) -> list[tuple[object, ...]]:
        layout, found = own.spec.layout, []
        for block in own.spec.blocks:
            where = slice(0) if block.form == "mixture" else places_of(layout, block)
            found.append((key_of(block), block.names, layout.held[where].tolist()))
        return found  # type: ignore[return-value]

    others = signatures(other)
    return [block for block, own in zip(fit.spec.blocks, signatures(fit), strict=True) if own not in others]


def _require_only_terms_differ(larger: PointFit, smaller: PointFit, added: list[Block], same_basis: bool) -> None:
    big, small = larger.spec.layout, smaller.spec.layout
    lags = [spec.autoregression and list(spec.autoregression.columns) for spec in (larger.spec, smaller.spec)]
    holds = [bool(layout.held[layout.baseline].any()) for layout in (big, small)]
    is_curved = is_straight(small) and big.basis.size > 2
    differs = small.scaling is not None and big.scale_shift != small.scale_shift
    if lags[0] != lags[1] or holds[0] != holds[1] or differs or not (same_basis or is_curved):
        raise OptionError(
            "With penalised or interacting terms, or with robust errors, lr_test needs models that differ in their "
            "terms alone, or in a curved baseline against a straight one. Give both the same basis, lags, "
            "scale_shift= and fixed baseline, or use anova() or confint() of the larger one."
        )
    if same_basis and not added:
        raise OptionError(_SWAP)


def _likelihood_ratio(larger: PointFit, smaller: PointFit) -> Significance:
    statistic, df = 2 * (larger.log_likelihood - smaller.log_likelihood), larger.edf - smaller.edf
    if df <= 0:
        raise OptionError(
            f"The smaller model has {smaller.edf:.4g} parameters, and this one {larger.edf:.4g}. Swap them."
        )
    if statistic < -_ROUNDING:
        raise OptionError("The models are not nested, or this one has not converged. Compare their aic instead.")
    return chi_square_test(max(statistic, 0.0), df)
