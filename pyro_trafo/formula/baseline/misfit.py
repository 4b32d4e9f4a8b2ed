"""Warnings of a baseline that plainly does not suit the responses."""

import math
from dataclasses import replace

import numpy as np

from ...design.rows import Outcome
from ...distributions import BernsteinBasis, CountBasis, SplineBasis
from ...distributions.latents import Latent
from ...errors import warn
from ..response import Response
from .bounds import at_bounds, point_masses
from .candidates import Candidates
from .choice import CLEAR_GAIN, TRIAL_ROWS, Baseline, automatic_baseline
from .frequencies import Frequencies, likelihood_weights
from .options import BasisOptions
from .trial import Trial

#: A polynomial draws a warning if it loses more log-likelihood than this for each row, and `CLEAR_GAIN` in all.
_LOSS_PER_ROW = 0.05
#: If a first spline gains less than this share of that, no other is tried.
_SUSPECT_SHARE = 0.25
#: The loss is measured on about so many rows of each kind, and with the shift covariates if there are no more.
_ROWS, _MOST_COVARIATES = 1000, 50
#: More zeros than this among the times make it plain that they are on no log scale.
_FEW_ZEROS = 0.01


def warn_of_misfit(
    options: BasisOptions, baseline: Baseline, response: Response, rows: Outcome, latent: Latent, shift: np.ndarray
) -> None:
    """`shift` holds the dense columns of the shifting part, for the `rows`."""
    basis, outcome = baseline.basis, at_bounds(baseline.responses, baseline.bounds)
    if options.inherited is not None or response.levels is not None:
        return
    _warn_of_odd_times(options, baseline, response, outcome)
    is_flexible = basis.tangents_outside is not None and basis.working_coordinates is not None
    if options.is_preset or not (is_flexible or (options.is_time and not basis.has_discrete_domain)):
        return
    frequencies, is_users = Frequencies.of(outcome), is_flexible and baseline.spline_gain is None
    if is_users and options.bounds is None and _warn_of_point_mass(baseline, response, outcome, frequencies):
        return
    if not basis.has_discrete_domain and _warn_of_ties(baseline, response, outcome, frequencies):
        return
    if is_users and isinstance(basis, BernsteinBasis | CountBasis) and _may_lose(basis, response, outcome, latent):
        _warn_of_loss(options, baseline, response, rows, latent, shift)


def _warn_of_odd_times(options: BasisOptions, baseline: Baseline, response: Response, outcome: Outcome) -> None:
    basis = baseline.basis
    if not options.is_time or basis.has_discrete_domain or basis.has_positive_domain:
        return
    zeros, ends = (
        int((outcome.recorded == 0).sum()),
        int(outcome.lower.isfinite().sum() + outcome.upper.isfinite().sum()),
    )
    is_by_default = options.basis in (None, "bernstein") and options.log_first is None and options.bounds is None
    if is_by_default and baseline.spline_gain is None and 0 < zeros < _FEW_ZEROS * ends:
        warn(
            f"{response.label} is zero in {zeros} row(s), so the baseline is not on a log scale, and fits "
            "early times less closely. Give those rows a small positive time, or set log_first=False."
        )
    if response.is_survival and not response.censors_left and (negative := int((outcome.recorded < 0).sum())):
        warn(f"{response.label} is negative in {negative} row(s), so predicted times can be negative too.")


def _warn_of_point_mass(baseline: Baseline, response: Response, outcome: Outcome, frequencies: Frequencies) -> bool:
    if not (masses := point_masses(frequencies, outcome, baseline.basis)):
        return False
    ends = [end for end in masses.ends if end is not None]
    shares = " and ".join(f"{frequencies.share_of(end):.1%} of the rows at {end:g}" for end in ends)
    bounds = ", ".join("None" if end is None else repr(end).removesuffix(".0") for end in masses.ends)
    warn(
        f"{response.label} has a point mass, with {shares}, which this baseline cannot fit. Set bounds=({bounds}), "
        "or leave basis, order, support and log_first out, so that the baseline is chosen for you."
    )
    return True


def _warn_of_ties(baseline: Baseline, response: Response, outcome: Outcome, frequencies: Frequencies) -> bool:
    bounds = baseline.bounds
    if (tie := frequencies.heaviest_tie((bounds.lower, bounds.upper) if bounds.censors else ())) is None:
        return False
    warn(
        f"{response.label} has heavy ties: {tie[1]:.0%} of the rows are at {tie[0]:g}. They are fitted as a density, "
        'so predicted probabilities near such values are off. Use basis="step", or give the range that each '
        "rounded value stands for as Interval(lower, upper)."
    )
    return True


def _least_loss(outcome: Outcome) -> float:
    return max(CLEAR_GAIN, _LOSS_PER_ROW * float(likelihood_weights(outcome).sum()))


def _may_lose(basis: BernsteinBasis | CountBasis, response: Response, outcome: Outcome, latent: Latent) -> bool:
    """A quick look with one spline, which spares most fits the search over all scales."""
    candidates = Candidates(outcome, response.label, basis.has_discrete_domain, basis.log_first)
    if len(values := candidates.event_values()) < 2 or not (splines := candidates.splines(values)):
        return False
    trial = Trial.of(basis, outcome, latent, TRIAL_ROWS)
    return trial.fit(splines[0]).log_likelihood - trial.fit(basis).log_likelihood > _SUSPECT_SHARE * _least_loss(
        outcome
    )


def _warn_of_loss(
    options: BasisOptions, baseline: Baseline, response: Response, outcome: Outcome, latent: Latent, shift: np.ndarray
) -> None:
    defaults = replace(options, basis=None, order=None, support=None, log_first=None, bounds=None)
    automatic = automatic_baseline(defaults, response, baseline.responses, latent, bounds=baseline.bounds).basis
    if repr(automatic) == repr(baseline.basis):
        return
    # Covariates can explain a shape that the responses have by themselves, such as two modes.
    covariates = shift if 0 < shift.shape[1] <= _MOST_COVARIATES else None
    trial = Trial.of(baseline.basis, outcome, latent, _ROWS, covariates)
    own = trial.fit(baseline.basis).log_likelihood
    if automatic.has_positive_domain and not baseline.basis.has_positive_domain:
        trial = Trial.of(automatic, outcome, latent, _ROWS, covariates)
    lost, rows = trial.fit(automatic).log_likelihood - own, likelihood_weights(outcome).sum()
    if _least_loss(outcome) < lost < math.inf:
        remedy = "set basis='spline'" if isinstance(automatic, SplineBasis) else f"set basis={automatic!r}"
        warn(
            f"This polynomial fits {response.label} badly: it loses about {lost:.0f} in log-likelihood, or "
            f"{lost / rows:.2f} a row, against the automatic baseline. Leave basis, order, support, log_first "
            f"and bounds out, or {remedy}."
        )
