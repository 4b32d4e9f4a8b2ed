"""What every kind of plot gives: the numbers to draw, and a function that draws them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd


class Plot(NamedTuple):
    frame: pd.DataFrame
    #: Takes the user's `ax`, and gives the axes.
    draw: Callable[[Any], Any]
