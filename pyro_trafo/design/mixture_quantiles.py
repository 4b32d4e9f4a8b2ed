"""Quantiles of a continuous mixture in a few steps, where bisection takes fifty."""

from dataclasses import replace

import torch
from torch import Tensor

from ..distributions.uncensored import Uncensored

#: Log-odds this close to the wanted ones are as close as rounding lets them be.
_TOLERANCE = 1e-13
#: What is still open after so many steps is left to bisection.
_STEPS = 25


def narrowed(components: Uncensored, weights: Tensor, p: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Tighter brackets `(..., n)` around the quantiles of `components` `(K, n)`; most have closed to a point.

    The method is false position in the variant of Anderson and Björck (1973), on the mixture's log-odds, which are
    nearly linear. Each step evaluates only the brackets that are still open.
    """
    shape, count = lower.shape, lower.shape[-1]
    lower, upper, wanted = lower.flatten().clone(), upper.flatten().clone(), p.logit().expand(shape).flatten()

    def excess(y: Tensor, places: Tensor) -> Tensor:
        return _log_odds(components, weights, y, places % count) - wanted[places]

    (places,) = ((lower < upper) & wanted.isfinite()).nonzero(as_tuple=True)
    old, new = lower[places], upper[places]
    at_old, at_new = excess(old, places), excess(new, places)
    is_open = (at_old < 0) & (at_new > 0) & (at_new - at_old).isfinite()
    # Where the bracket has no change of sign, its end holds a point mass, or is the quantile but for rounding.
    upper[places], lower[places] = torch.where(at_old >= 0, old, new), torch.where(at_new <= 0, new, old)
    for _ in range(_STEPS):
        (kept,) = is_open.nonzero(as_tuple=True)
        if not len(kept):
            break
        places, old, new, at_old, at_new = (part[kept] for part in (places, old, new, at_old, at_new))
        y = new.lerp(old, at_new / (at_new - at_old))
        at_y = excess(y, places)
        is_same_side, damping = (at_y > 0) == (at_new > 0), 1 - at_y / at_new
        old = torch.where(is_same_side, old, new)
        at_old = torch.where(is_same_side, at_old * torch.where(damping > 0, damping, 0.5), at_new)
        is_found = at_y.abs() <= _TOLERANCE * (1 + wanted[places].abs())
        # A narrow distribution far from zero runs out of digits in y first.
        is_found |= (y == new) & (at_y.abs() <= _TOLERANCE**0.5)
        new, at_new, is_open = y, at_y, ~is_found & at_y.isfinite()
        other = torch.where(is_found, y, old)
        lower[places], upper[places] = y.minimum(other), y.maximum(other)
    return lower.view(shape), upper.view(shape)


def _log_odds(components: Uncensored, weights: Tensor, y: Tensor, rows: Tensor) -> Tensor:
    """The log-odds of the mixture's cdf, at one value `y` for each of `rows`."""

    def of_rows(values: Tensor, dim: int = -1) -> Tensor:
        return values if values.dim() < -dim or values.shape[dim] == 1 else values.index_select(dim, rows)

    theta, shift, scale = of_rows(components.theta, -2), of_rows(components.shift), of_rows(components.scale)
    z = replace(components, theta=theta, shift=shift, scale=scale).transform(y)
    latent, log_weights = components.latent, of_rows(weights).log()
    return (latent.log_cdf(z) + log_weights).logsumexp(0) - (latent.log_survival(z) + log_weights).logsumexp(0)
