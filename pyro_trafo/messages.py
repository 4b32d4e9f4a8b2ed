"""Pieces of error messages: short lists, and suggestions for a misspelt name."""

import difflib
import itertools
from collections.abc import Iterable
from typing import Any

#: Other packages' names for our options and their values.
_SYNONYMS = {
    "probit": "normal",
    "gaussian": "normal",
    "cloglog": "min_extreme",
    "loglog": "max_extreme",
    "density": "pdf",
    "prob": "pdf",
    "distribution": "cdf",
    "lp": "shift",
    "martingale": "score",
    "cv": "folds",
    "lr": "learning_rate",
}


def few(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, for a message."""
    head = list(itertools.islice(items, most + 1))
    shown = [repr(item.item() if hasattr(item, "item") else item)[:80] for item in head[:most]]
    return ", ".join(shown) + (", ..." if len(head) > most else "")


def closest(name: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the choice nearest to `name`."""
    by_folded = {str(choice).casefold(): choice for choice in choices}
    folded = str(name).casefold()
    folded = _SYNONYMS[folded] if _SYNONYMS.get(folded) in by_folded else folded
    match = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.5)
    if match:
        return f"Did you mean {by_folded[match[0]]!r}?"
    return f"Choose from {few(by_folded.values(), 15)}." if by_folded else "There is none to choose from."
