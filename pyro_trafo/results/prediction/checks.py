"""What the user must be told about a prediction: that it is too large, not a number, or not determined by the data."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ...data.table import Table, is_missing
from ...design.rows import Design
from ...distributions import Basis
from ...distributions.bases.thresholds import StepBasis
from ...errors import warn
from ...formula.model_spec import SKIPPED
from ...inference.estimate import Estimate
from ...inference.hessian.estimability import is_estimable
from ...memory import require_memory
from ...messages import few
from ..fit import EnsembleFit, Fit, PointFit, PosteriorFit
from ..rows import designs, over_rows
from .entry import entering_too_late, warn_of_late_entry

#: How many copies exist at once: of the result on its way into a frame, and of the basis evaluated for one row.
_RESULT_COPIES, _ROW_COPIES = 3, 8


def require_room(fit: Fit, option: str, rows: int, width: int, load: int) -> None:
    """Refuse a result of `rows` by `width` that memory cannot hold. A row evaluates the baseline `load` times."""
    # However many coefficients a basis has, one evaluation uses only a few.
    numbers = _RESULT_COPIES * rows * width + _ROW_COPIES * load * min(fit.spec.layout.basis.size, 16)
    require_memory(f"{option} for {rows:,} row(s)", numbers, "Ask for fewer values, or pass the rows in parts.")


def checked_over_rows(
    fit: Fit,
    table: Table,
    compute: Callable[[Design, np.ndarray], Tensor],
    shape: tuple[int, ...],
    load: int,
    what: str,
    is_wrong: Callable[[np.ndarray], np.ndarray],
    entry: Tensor | None,
) -> np.ndarray:
    """`over_rows`, with warnings.

    `what` names the result in them, and `is_wrong` tells from it which rows are unexpectedly NaN or infinite.
    """
    computed, undetermined = np.zeros((2, len(table)), dtype=bool)

    def recording(design: Design, rows: np.ndarray) -> Tensor:
        computed[rows], undetermined[rows] = True, undetermined_rows(fit, design)
        return compute(design, rows)

    values = over_rows(fit.spec, table, recording, shape, load)
    warn_of_undetermined(table, undetermined)
    is_late = entering_too_late(fit, table, entry)
    warn_of_late_entry(table, is_late)
    values[..., is_late] = np.nan
    if (wrong := computed & ~is_late & is_wrong(values)).any():
        warn(f"The {what} is NaN or infinite in {table.show(wrong)}. {_why_infinite(fit.spec.layout.basis)}")
    # Training has warned of its own incomplete rows.
    if not computed.all() and table is not fit.table:
        _warn_of_undefined_terms(fit, table.where(~computed))
    return values


def _why_infinite(basis: Basis) -> str:
    if isinstance(basis, StepBasis) and basis.values[-1].isinf():
        return (
            f"A step baseline does not say where the probability beyond the last event ({float(basis.values[-2]):.6g}) "
            "lies. Use type='survival' or 'rmst', a lower quantile, or a smooth baseline."
        )
    return (
        "Either these rows lie far outside the training data, or the distribution has no such finite value; "
        "type='survival' and 'rmst' always have one."
    )


def undetermined_rows(fit: Fit, design: Design) -> np.ndarray:
    """The rows whose prediction rests on a coefficient that collinearity left open, in all of the fit's estimates."""
    estimable = (is_estimable(fit.spec.layout, one.null_directions, design).numpy() for one in _estimates(fit))
    return ~np.any(list(estimable), axis=0)


def undetermined_in(fit: Fit, table: Table) -> np.ndarray:
    undetermined = np.zeros(len(table), dtype=bool)
    if all(estimate.null_directions for estimate in _estimates(fit)):
        for design, rows in designs(fit.spec, table, 1):
            undetermined[rows] = undetermined_rows(fit, design)
    return undetermined


def _estimates(fit: Fit) -> list[Estimate]:
    if isinstance(fit, EnsembleFit):
        return [member.estimate for member in fit.members]
    assert isinstance(fit, PointFit | PosteriorFit)
    return [fit.estimate if isinstance(fit, PointFit) else fit.draws.estimate]


def warn_of_undetermined(table: Table, undetermined: np.ndarray) -> None:
    if undetermined.any():
        warn(
            f"The training data do not determine the prediction in {table.show(undetermined)}: no training row has "
            "such a combination of covariates, so it depends on the reference levels and on which collinear column "
            "was dropped. Leave those rows out, or drop the term that is collinear or has an empty cell."
        )


def _warn_of_undefined_terms(fit: Fit, left_out: Table) -> None:
    """A missing input plainly gives NaN, but a transform that is undefined at the values given is easily overlooked."""
    spec, labels, undefined = fit.spec, [], np.zeros(len(left_out), dtype=bool)
    for variable, evaluated in zip(spec.variables, spec.evaluate(left_out)[0], strict=True):
        inputs = [name for name in (*variable.expression.columns, SKIPPED) if name in left_out.columns]
        own = is_missing(evaluated.values) & ~np.any([is_missing(left_out.columns[name]) for name in inputs], axis=0)
        labels += [variable.expression.label] if own.any() else []
        undefined |= own
    if labels:
        warn(
            f"{few(dict.fromkeys(labels))} is NaN or infinite in {left_out.show(undefined)}, although no value is "
            "missing there. The predictions for these rows are NaN."
        )
