"""The summary of a fit, as text and as HTML."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

#: The most rows of one table that are printed; the attributes hold them all.
_PRINTED_ROWS = 60

#: By latent law: what a shift coefficient is, and what its exponential multiplies.
_READINGS = {
    "logistic": ("log-odds ratios", "the odds of Y <= y"),
    "min_extreme": ("log-hazard ratios", "the hazard"),
    "max_extreme": ("negative log-ratios of the reverse-time hazard", "-1 / log P(Y <= y)"),
    "normal": ("shifts in standard deviations of the transformed response", None),
}


def coefficient_table(estimates: pd.Series, errors: np.ndarray, level: float = 0.95) -> pd.DataFrame:
    """Wald statistics and intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(errors > 0, estimates.to_numpy() / errors, np.nan)
    reach = ndtri(0.5 + level / 2) * errors
    columns = {"coef": estimates, "se": errors, "z": z, "p": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns | {"lower": estimates - reach, "upper": estimates + reach})


def reading(latent: str, *, is_time: bool, is_discrete: bool, levels: list[Any] | None) -> str:
    """How to read a shift coefficient and its sign."""
    meaning, multiplied = _READINGS.get(latent, ("shifts on the latent scale", None))
    if latent == "min_extreme" and is_discrete:
        multiplied = "the cumulative hazard -log P(Y > y)"
    ratio = f": exp(coef) multiplies {multiplied}" if multiplied else ""
    direction = "earlier events" if is_time else "smaller responses"
    if levels is not None and len(levels) == 2:
        ratio, direction = ratio.replace("Y <= y", repr(levels[0])), f"that {levels[0]!r} is more likely"
    return f"Shift coefficients are {meaning}{ratio}. A positive coefficient means {direction}."


def has_ratio(latent: str) -> bool:
    return latent in ("logistic", "min_extreme")


@dataclass(repr=False)
class Summary:
    """What `summary()` gives: print it, show it in a notebook, or take its tables."""

    title: str
    facts: dict[str, str]
    #: The shift coefficients outside smooths, with `coef`, `se`, `z`, `p` and 95% limits `lower`, `upper`.
    coefficients: pd.DataFrame
    scaling: pd.DataFrame
    autoregressive: pd.DataFrame
    #: One row for each penalty on a smooth, a random effect or a ridge term, with its `edf`.
    smooths: pd.DataFrame
    notes: list[str]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        tables = {
            "Shift coefficients": self.coefficients,
            "Autoregressive coefficients": self.autoregressive,
            "Scaling coefficients": self.scaling,
            "Smooth and penalised terms": self.smooths,
        }
        return [
            (
                title if len(table) <= _PRINTED_ROWS else f"{title} (the first {_PRINTED_ROWS} of {len(table):,})",
                _formatted(table),
            )
            for title, table in tables.items()
            if len(table)
        ]

    def __str__(self) -> str:
        width = max(map(len, self.facts))
        facts = "\n".join(f"  {name:<{width}}  {value}" for name, value in self.facts.items())
        tables = [f"{title}\n{table.to_string()}" for title, table in self._tables()]
        return "\n\n".join([f"{self.title}\n{facts}", *tables, *(["\n".join(self.notes)] if self.notes else [])])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th>{html.escape(name)}</th><td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self.facts.items()
        )
        tables = "".join(f"<h4>{title}</h4>{table.to_html(escape=True)}" for title, table in self._tables())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from typesetting what stands between two dollar signs.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<h3>{html.escape(self.title)}</h3><table>{facts}</table>{tables}{notes}</div>"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    patterns = {"z": "{:.2f}", "edf": "{:.2f}", "p": "{:.2g}", "size": "{:d}"}
    head = table.head(_PRINTED_ROWS)
    text = pd.DataFrame({name: column.map(patterns.get(str(name), "{:.4g}").format) for name, column in head.items()})
    return text.replace({"p": {"0": "<1e-300"}})
