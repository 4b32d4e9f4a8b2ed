"""A learned term in its place in the model: its variables, its scaling and its coefficients."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import FormulaError, warn
from ..terms.base import Codes, Column, Term, two_sided
from ..terms.checked import dense_design_of, design_of, names_of
from ..terms.linear import Linear
from ..terms.network import Network
from ..terms.offset import Offset

#: The bulk of a column is judged from about so many of its rows.
_BULK_ROWS = 64
#: A mean that lies this many typical distances from the median is the work of outliers, such as a code for "missing".
_OUTLYING_MEAN = 1e4


@dataclass
class Block:
    part: str
    term: Term
    #: Positions in the specification's list of variables.
    variables: list[int]
    #: "dense", "indexed", "mixture" (in the interacting part), "network" or "offset".
    form: str = "dense"
    names: list[str] = field(default_factory=list)
    #: The model works on `(design - centre) / spread`.
    centre: np.ndarray | None = None
    spread: np.ndarray | None = None
    is_constant: np.ndarray | None = None
    #: The range of each column, where the mixture weights are the columns scaled to [0, 1].
    box: tuple[np.ndarray, np.ndarray] | None = None
    #: For a scaling term under scale_shift: whether results are converted from its centre to where it is zero.
    is_reported_at_zero: bool = False
    #: Its place in the coefficient vector, or among the baselines for a mixture.
    where: slice = field(default_factory=lambda: slice(0, 0))

    @property
    def label(self) -> str:
        return self.term.label

    def learn(self, columns: list[Column], is_centred: bool) -> np.ndarray | Codes | None:
        """Learn the scaling of a term that has learned its own state, and give its `matrix`."""
        if isinstance(self.term, Network | Offset):
            self.form = "network" if isinstance(self.term, Network) else "offset"
            return None
        for described in self.term.described_inputs:
            described.require_tabular()
        design = design_of(self.term, columns)
        size = design.size if isinstance(design, Codes) else design.shape[1]
        self.names = names_of(self.term, size)
        if size == 0:
            warn(f"{self.label} is constant: it has one level, so there is no coefficient to estimate.")
        if self.part == "interacting":
            self.form = "mixture"
            if size and self.term.mixture_weights(*(column[:1] for column in columns)) is None:
                dense = design.dense() if isinstance(design, Codes) else design
                self.box = dense.min(0), dense.max(0)
            return self.matrix(columns)
        if isinstance(design, Codes):
            self.form, self.spread = "indexed" if size else "dense", np.ones(size)
            if design.values is not None and np.any(design.values):
                self.spread *= np.abs(design.values).max()
            return self._scaled(design)
        self._learn_scale(design, is_centred)
        return self._scaled(design)

    def _learn_scale(self, design: np.ndarray, is_centred: bool) -> None:
        mean = design.mean(0)
        deviation = design - mean
        reach = np.maximum(deviation.max(0), -deviation.min(0))
        is_constant = reach <= 64 * np.finfo(float).eps * np.abs(mean)
        # Dividing first keeps the squares of very large or small numbers in range.
        deviation /= np.where(is_constant, 1.0, reach)
        spread = reach * np.sqrt(np.einsum("ij,ij->j", deviation, deviation) / len(design))
        self.spread = np.where(is_constant, np.maximum(np.abs(mean), 1.0), spread)
        self.is_constant = is_constant
        self.centre = _centre_of(design, mean) if is_centred else np.zeros_like(mean)

    def matrix(self, columns: list[Column]) -> np.ndarray | Codes:
        """The design as the model works on it, or the weights on the term's baselines."""
        if self.form != "mixture":
            return self._scaled(design_of(self.term, columns))
        if not self.names:
            return np.empty((len(columns[0]), 0))
        if self.box is not None:
            return two_sided(dense_design_of(self.term, columns), *self.box)
        weights = self.term.mixture_weights(*columns)
        assert weights is not None
        return weights

    def _scaled(self, design: np.ndarray | Codes) -> np.ndarray | Codes:
        assert self.spread is not None
        if isinstance(design, Codes):
            if not design.size:
                return design.dense()
            return design if design.values is None else design._replace(values=design.values / self.spread[0])
        if design.shape[1] != len(self.names):
            raise FormulaError(
                f"{self.label} had {len(self.names)} columns in training, but now has {design.shape[1]}."
            )
        scaled = design - self.centre
        scaled /= self.spread
        return scaled

    @property
    def is_linear(self) -> bool:
        return isinstance(self.term, Linear)


def _centre_of(design: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The mean, or the median where centring on the mean would leave most rows constant but for rounding."""
    rows = np.sort(design[:: 1 + len(design) // _BULK_ROWS], axis=0)
    median = rows[len(rows) // 2]
    distances = np.sort(np.abs(rows - median), axis=0)
    ties = (distances == 0).sum(0)
    # The lower quartile of the distances that are not zero.
    typical = distances[np.minimum(ties + (len(rows) - ties) // 4, len(rows) - 1), np.arange(len(mean))]
    return np.where((typical > 0) & (np.abs(mean - median) / _OUTLYING_MEAN > typical), median, mean)
