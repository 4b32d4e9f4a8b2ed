"""The summary of a fit, as text and as HTML."""

import html
from dataclasses import dataclass

import pandas as pd

#: The most rows of one table that are printed; the attributes hold them all.
_PRINTED_ROWS = 60


@dataclass(repr=False)
class Summary:
    """What `summary()` gives: print it, show it in a notebook, or take its tables."""

    title: str
    facts: dict[str, str]
    #: The shift coefficients outside smooths, with `coef`, `se`, `z`, `p` and 95% limits `lower`, `upper`.
    coefficients: pd.DataFrame
    scaling: pd.DataFrame
    autoregressive: pd.DataFrame
    #: One row for each penalty on a smooth, a random effect or a ridge term, with its `edf` and its test's `p`.
    smooths: pd.DataFrame
    notes: list[str]
    #: Of an ordinal response, at zero covariates, with the columns of `coefficients`.
    thresholds: pd.DataFrame

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        tables = {
            "Shift coefficients": self.coefficients,
            "Autoregressive coefficients": self.autoregressive,
            "Scaling coefficients": self.scaling,
            "Thresholds": self.thresholds,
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
