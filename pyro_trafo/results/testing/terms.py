"""A test of each term of a fit, given all the others."""

import functools
import math

import pandas as pd
from torch import Tensor

from ...design.partitioned import Partitioned, in_memory
from ...design.penalties import Quadratic
from ...design.tabulated import Observations
from ...errors import DataError, TrafoWarning, warn
from ...formula.blocks import Block
from ...formula.placement import key_of
from ...inference.covariance import Covariance
from ...inference.testing.few_clusters import MAX_NUMBERS, adjusted_wald_test
from ...inference.testing.local_model import LocalModel
from ...inference.testing.null_models import without_baselines, without_coefficients
from ...inference.testing.significance import (
    NOTHING_TO_TEST,
    UNTESTED,
    Significance,
    chi_square_test,
    score_test,
    wald_test,
)
from ...messages import few
from ...terms.factor import RandomEffect
from ..fit import PointFit
from .alternatives import (
    MAX_DIRECTIONS,
    has_regular_baselines,
    is_sparse,
    local_model,
    penalty_matrices,
    places_of,
    quadratics_of,
    score_test_of,
)
from .many_coefficients import warn_of_many_coefficients

#: The most coefficients in one Wald test: their covariance is a dense matrix.
_MAX_WALD = 5000
#: A sandwich's noise inflates Wald's statistic for q coefficients noticeably, unless there are so many times
#: `q ** 1.5` clusters or rows.
_AMPLE_UNITS = 10


class TermTests:
    """Tests on one fit, which share its expansion."""

    def __init__(self, fit: PointFit) -> None:
        fit.require_trained()
        self.fit, self.layout = fit, fit.spec.layout

    @functools.cached_property
    def model(self) -> LocalModel | None:
        return local_model(self.fit)

    def needs_refit(self, block: Block) -> bool:
        """Whether the term is tested at a fit without it, since the estimate with it is far from normal."""
        return block.form == "mixture" or isinstance(block.term, RandomEffect) or is_sparse(self.layout, block)

    def of_term(self, block: Block) -> Significance:
        if (recorded := (self.fit.recorded_tests or {}).get(key_of(block))) is not None:
            return recorded
        if self.layout.held[places_of(self.layout, block)].all():
            return NOTHING_TO_TEST
        if self.fit.observations is None and (self.needs_refit(block) or quadratics_of(self.layout, block)):
            raise DataError(
                f"The test of {key_of(block)} needs the training rows, which a saved file does not hold. "
                "Fit the model anew from the data."
            )
        if not self.needs_refit(block):
            return self.of_terms([block])
        if self.model is None:
            return UNTESTED
        design = in_memory(self.model.rows, f"The test of {key_of(block)}").design
        without = without_baselines if block.form == "mixture" else without_coefficients
        null, layout = without(self.model, block.where), self.layout
        is_plain = not (layout.robust or layout.quadratics or layout.networks) and layout.sparse is None
        if null is not None and is_plain:
            added = int(self.model.kept.sum() - null.kept.sum())
            if added > 0 and has_regular_baselines(self.fit, added):
                return chi_square_test(max(2 * (null.expansion.value - self.model.expansion.value), 0.0), added)
        return score_test_of(null, layout, design, [block])

    def of_terms(self, blocks: list[Block]) -> Significance:
        """One test of several terms that need no refit."""
        if len(blocks) == 1 and (recorded := (self.fit.recorded_tests or {}).get(key_of(blocks[0]))) is not None:
            return recorded
        quadratics = [quadratic for block in blocks for quadratic in quadratics_of(self.layout, block)]
        return self.of_coefficients([block.where for block in blocks], quadratics)

    def of_coefficients(self, places: list[slice], quadratics: list[Quadratic]) -> Significance:
        if (covariance := self.fit.estimate.covariance) is None:
            return UNTESTED
        (index,) = (self.layout.mask(places) & covariance.kept).nonzero(as_tuple=True)
        if not len(index):
            return NOTHING_TO_TEST
        if len(index) > (MAX_DIRECTIONS if quadratics else _MAX_WALD):
            return UNTESTED
        if not quadratics:
            return self._wald_test(covariance, index)
        efficient = None if self.model is None else self.model.term_score(index)
        return (
            UNTESTED if efficient is None else score_test(efficient, penalty_matrices(quadratics, index), covariance.df)
        )

    def _wald_test(self, covariance: Covariance, index: Tensor) -> Significance:
        plain = wald_test(self.fit.estimate.vector[index], covariance.block(index), covariance.df)
        if covariance.meat is None or math.isnan(plain.p_value):
            return plain
        count, units = len(index), covariance.meat.n_clusters or self.fit.counts.used
        if isinstance(self.fit.observations, Observations) and units * count**2 <= MAX_NUMBERS:
            assert self.model is not None
            return adjusted_wald_test(self.model, covariance, index)
        if units < _AMPLE_UNITS * count**1.5:
            warn(
                f"The robust test of {count:,} coefficients rests on only {units:,} clusters or rows, so it rejects "
                "too often. The adjustment for that needs the training rows in memory, and a term of moderate size. "
                "Fit the model to a frame in memory, or merge levels.",
                TrafoWarning,
            )
        return plain


def tested_blocks(fit: PointFit) -> list[Block]:
    return [block for block in fit.spec.blocks if block.form in ("dense", "indexed", "mixture")]


def anova(fit: PointFit) -> pd.DataFrame:
    tests = TermTests(fit)
    results = {key_of(block): tests.of_term(block) for block in tested_blocks(fit)}
    if fit.spec.autoregression is not None:
        results[fit.spec.autoregression.label] = tests.of_coefficients([fit.spec.layout.autoregressive], [])
    warn_of_networks(fit)
    warn_of_many_coefficients(fit, [results[label].df for label in _plain_labels(fit)])
    return as_frame(results)


def penalised_tests(fit: PointFit, *, with_robust: bool = True) -> dict[str, Significance]:
    """The tests that a summary shows and a file keeps: by the label of each penalised term, and of each penalty.

    Those that the rows at hand do not allow are left out. `with_robust` adds the robust tests of the other terms, which
    need the rows too.
    """
    if fit.observations is None:
        return dict(fit.recorded_tests or {})
    tests, results, is_partitioned = TermTests(fit), {}, isinstance(fit.observations, Partitioned)
    for block in tested_blocks(fit):
        quadratics = quadratics_of(tests.layout, block)
        is_adjusted = with_robust and tests.layout.robust and not (is_partitioned or tests.needs_refit(block))
        if not (quadratics or is_adjusted) or (is_partitioned and (tests.needs_refit(block) or tests.layout.networks)):
            continue
        results[key_of(block)] = tests.of_term(block)
        if len(quadratics) > 1 and not tests.needs_refit(block):
            results |= {q.label: tests.of_coefficients([q.where], [q]) for q in quadratics if q.label not in results}
    return results


def _plain_labels(fit: PointFit) -> set[str]:
    layout = fit.spec.layout
    blocks = [block for block in tested_blocks(fit) if block.form != "mixture"]
    return {key_of(block) for block in blocks if not (quadratics_of(layout, block) or is_sparse(layout, block))}


def warn_of_networks(fit: PointFit) -> None:
    if fit.spec.layout.networks:
        warn(
            f"These tests treat the output of {fit.spec.layout.networks[0].label} as known, although it was learned "
            "from the same rows, so they need not hold their level. Compare models by score() on new data.",
            TrafoWarning,
        )


def as_frame(results: dict[str, Significance]) -> pd.DataFrame:
    """Warns of the terms that have coefficients but no test."""
    index = pd.Index(list(results), dtype=object, name="term")
    frame = pd.DataFrame(list(results.values()), index, list(Significance._fields), dtype=float)
    if len(untested := frame.index[frame.p_value.isna() & (frame.df != 0)]):
        warn(
            f"There is no test of {few(untested)}. A test needs a fit that has converged, fewer coefficients than "
            f"clusters, and at most {MAX_DIRECTIONS:,} columns. Merge levels, or compare models by their aic.",
            TrafoWarning,
        )
    return frame
