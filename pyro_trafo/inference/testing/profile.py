"""Profile limits for the weight of a penalty, from the marginal likelihood that chose it."""

import math

import numpy as np
import torch
from scipy.optimize import brentq, minimize
from scipy.special import chdtri

from ..hessian.partitioned import likelihood_of
from ..smoothing.degrees_of_freedom import log_weight_range
from ..smoothing.marginal import Marginal, log_determinant_gradient, on_range
from ..smoothing.saturation import Saturation
from .local_model import LocalModel

#: Limits are found to this much of a log weight, which is half as much of a standard deviation.
_TOLERANCE = 1e-4


def weight_limits(model: LocalModel, wanted: list[int], level: float) -> list[tuple[float, float]]:
    """The limits of each `wanted` penalty's one weight, with the other wanted ones profiled out."""
    penalty, information, linear = model.penalty, model.expansion.information, model.linear
    likelihood, moving = likelihood_of(model.layout, model.rows), model.kept & (model.vector > model.layout.lower)
    saturation = Saturation.of(likelihood, penalty, model.kept)
    gradient = log_determinant_gradient(
        likelihood, information, linear, penalty, wanted, model.kept, moving, saturation
    )
    ranges = {j: on_range(penalty.quadratics[j]) for j in wanted}
    marginal = Marginal(
        information, linear, penalty.gradient(linear), penalty, ranges, model.kept, moving, gradient, saturation
    )
    chosen = torch.cat([penalty.weights[j] for j in wanted]).log().numpy()
    lowest, _, highest = torch.cat([log_weight_range(penalty.quadratics[j], information) for j in wanted], 1).numpy()
    bounds = np.column_stack([np.minimum(lowest, chosen), np.maximum(highest, chosen)])
    ceiling = marginal(chosen)[0] + chdtri(1, 1 - level)

    def limit(place: int, side: int) -> float:
        def excess(log_weight: float) -> float:
            start, own = chosen.copy(), bounds.copy()
            start[place] = own[place] = log_weight
            if len(start) == 1:
                return marginal(start)[0] - ceiling
            return minimize(marginal, start, jac=True, method="L-BFGS-B", bounds=own).fun - ceiling

        # The criterion is an expansion around the estimate, so the search goes outwards from there.
        inside, end, step = chosen[place], bounds[place, side], 0.5 if side else -0.5
        while inside != end:
            outside = float(np.clip(inside + step, *bounds[place]))
            if excess(outside) > 0:
                return math.exp(brentq(excess, inside, outside, xtol=_TOLERANCE))
            inside, step = outside, 1.5 * step
        return math.inf if side else 0.0

    return [(limit(place, 0), limit(place, 1)) for place in range(len(wanted))]
