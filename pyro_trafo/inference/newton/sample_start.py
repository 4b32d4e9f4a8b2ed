"""A weak prior for the fit to a sample, whose optimum is where the passes over partitioned rows start."""

from dataclasses import dataclass

from torch import Tensor

from ..hessian.derivatives import Expansion, Likelihood

#: The prior's standard deviation, for the most that one coefficient adds to h in any row.
_PRIOR_SPREAD = 3.0


@dataclass
class WeakPrior:
    """Keeps a level's coefficient finite if the sample has only a row or two of it. It barely affects the others."""

    precision: Tensor

    @classmethod
    def for_sample(cls, likelihood: Likelihood) -> "WeakPrior":
        # Each sampled row stands for many, and the prior has to weigh as much.
        precision = (likelihood.reach / _PRIOR_SPREAD) ** 2 * likelihood.total_weight / likelihood.count
        precision[likelihood.layout.baseline] = 0.0
        return cls(precision)

    def value(self, vector: Tensor) -> float:
        return float(self.precision @ vector**2) / 2

    def added_to(self, expansion: Expansion, vector: Tensor) -> Expansion:
        value, gradient, information = expansion
        return Expansion(value, gradient + self.precision * vector, information.plus_diagonal(self.precision))
