"""Coefficients that are set before fitting: by `start` and `fixed`, or by gaps in the responses."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..design.coordinates import Coordinates
from ..design.layout import Layout
from ..design.rows import Outcome, tensor
from ..distributions import Basis
from ..distributions.bases.thresholds import EMPTY_LEVEL_WIDTH
from ..distributions.likelihood import CERTAIN, Events
from ..errors import OptionError
from ..messages import closest, few
from .formula import Formula
from .model_spec import ModelSpec
from .placement import key_of

_ENTRY = re.compile(r"theta\[(\d+)\]")


def coefficient_places(spec: ModelSpec, parts: tuple[str, ...]) -> dict[str, tuple[slice, np.ndarray]]:
    """For each term and coefficient: its place, and the factor from the data's units to the working ones."""
    places = {}
    for block in spec.blocks:
        if block.part in parts and block.spread is not None:
            for j, name in enumerate(block.names):
                start = block.where.start + j
                places[key_of(block, name)] = slice(start, start + 1), block.spread[j : j + 1]
            places[key_of(block)] = block.where, block.spread
            if block.part == "shifting" and _is_reserved(block.label):
                places[f"shifting:{block.label}"] = places[block.label]
            if block.part == "scaling":
                places.setdefault(block.label, places[key_of(block)])
                for name in block.names:
                    places.setdefault(name, places[key_of(block, name)])
    if spec.autoregression is not None and "autoregressive" in parts:
        where = spec.layout.autoregressive
        for start, steps in enumerate(spec.autoregression.columns, where.start):
            places[f"atplag({steps})"] = slice(start, start + 1), np.ones(1)
        places[spec.autoregression.label] = where, np.ones(where.stop - where.start)
    return places


def apply_presets(spec: ModelSpec, start: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    if not (start or fixed):
        return
    layout, places = spec.layout, coefficient_places(spec, ("shifting", "scaling", "autoregressive"))
    entries = fixed_entries(layout.basis, fixed)
    for option, presets in (
        ("start", start),
        ("fixed", {k: v for k, v in fixed.items() if not _ENTRY.fullmatch(str(k))}),
    ):
        for name, value in presets.items():
            if name == "baseline":
                where, working = layout.baseline, _baselines(layout, _numbers(option, name, value))
            elif name in places:
                where, factor = places[name]
                values = _numbers(option, name, value).ravel()
                if len(values) not in (1, len(factor)):
                    raise OptionError(f"{option}[{name!r}] needs {len(factor)} value(s), not {len(values)}.")
                working = tensor(values * factor)
            else:
                raise OptionError(
                    f"{option} names {name!r}, which is no shifting, scaling or autoregressive coefficient. "
                    f"{closest(name, ['baseline', *places])}"
                )
            layout.start[where] = working
            layout.held[where] |= option == "fixed"
    if entries:
        _hold_entries(layout, entries)


def with_columns_set_apart(formula: Formula, presets: Mapping[str, Any]) -> dict[str, Any]:
    """`start` or `fixed`. Where a term is named like the baseline or an entry of it, one number is for that term."""
    parts = {one.term.label: one.part for one in reversed(formula.terms) if one.part != "interacting"}

    def key(name: str, value: Any) -> str:
        is_for_term = name in parts and _is_reserved(name) and _numbers("start or fixed", name, value).size == 1
        return f"{parts[name]}:{name}" if is_for_term else name

    return {key(name, value): value for name, value in presets.items()}


def _is_reserved(name: str) -> bool:
    return name == "baseline" or bool(_ENTRY.fullmatch(name))


def sets_baseline(start: Mapping[str, Any], fixed: Mapping[str, Any]) -> bool:
    """Whether the options give theta, or entries of it."""
    return "baseline" in {*start, *fixed} or any(_ENTRY.fullmatch(str(name)) for name in fixed)


def fixed_entries(basis: Basis, fixed: Mapping[str, Any]) -> dict[int, float]:
    """The values that `fixed` gives single entries of the baseline, as in `{"theta[1]": 1}`."""
    entries = {}
    for name, value in fixed.items():
        if match := _ENTRY.fullmatch(str(name)):
            if int(match[1]) >= basis.size or (values := _numbers("fixed", name, value)).size != 1:
                raise OptionError(
                    f"fixed takes one number each for theta[0] to theta[{basis.size - 1}], not {name}={value!r}."
                )
            entries[int(match[1])] = values.item()
    if entries and "baseline" in fixed:
        raise OptionError("fixed holds the whole baseline, and single entries of it too. Give one or the other.")
    if entries and basis.working_coordinates is None:
        raise OptionError(f"The entries of {basis!r} cannot be fixed one by one. Fix the whole 'baseline'.")
    return dict(sorted(entries.items()))


def anchored(coordinates: Coordinates, entries: Mapping[int, float]) -> Coordinates:
    """If a fixed entry moves with the baseline's level, the first such entry becomes the level."""
    if not entries:
        return coordinates
    unit = torch.eye(coordinates.basis.size, dtype=torch.float64)
    loadings = coordinates.working.theta(unit[:, :1], unit[:, 1:])
    anchor = next((entry for entry in entries if loadings[0, entry]), None)
    return coordinates if anchor is None else replace(coordinates, centre=loadings[1:, anchor])


def _hold_entries(layout: Layout, entries: Mapping[int, float]) -> None:
    """Hold the coordinates that make up the entries, in the baseline of every row."""
    loadings, names = layout.coordinates.matrix()[:, list(entries)], few([f"theta[{entry}]" for entry in entries])
    involved = loadings.any(1)
    if involved.sum() > len(entries):
        raise OptionError(f"The entries of {layout.basis!r} that are fixed must be neighbours, and {names} are not.")
    values = torch.linalg.solve(loadings[involved].T, tensor(list(entries.values())))
    if (values < layout.baselines(layout.lower)[0, involved]).any():
        raise OptionError(f"With {names} as fixed, theta would not be {layout.basis.theta_requirement}.")
    layout.baselines(layout.start)[:, involved] = layout.shares[:, None] * values
    layout.baselines(layout.held)[:, involved] = True


def _numbers(option: str, name: str, value: Any) -> np.ndarray:
    try:
        values = np.asarray(value.detach() if isinstance(value, torch.Tensor) else value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise OptionError(f"{option}[{name!r}] must be finite numbers, not {value!r}.")
    return values


def _baselines(layout: Layout, values: np.ndarray) -> torch.Tensor:
    """One theta, as the same baseline for all rows."""
    basis, theta = layout.basis, tensor(values).ravel()
    if len(theta) != basis.size or not basis.is_valid_theta(theta):
        raise OptionError(f"The baseline of {basis!r} is {basis.size} values, {basis.theta_requirement}, not {values}.")
    if layout.coordinates.is_raw:
        return torch.cat([layout.coordinates.estimated(theta * max(share, 1e-3)) for share in layout.shares])
    return (layout.shares[:, None] * layout.coordinates.estimated(theta)).ravel()


def hold_empty_levels(layout: Layout, occupied: np.ndarray) -> None:
    """Give empty levels no probability, which leaves the fit that the other levels have by themselves."""
    if occupied.all() or layout.held[layout.baseline].any():
        return
    tiny = torch.tensor(-25.0, dtype=torch.float64)
    whole_line = float(layout.latent.upper_quantile(tiny) - layout.latent.lower_quantile(tiny))
    widths = np.where(occupied, np.nan, EMPTY_LEVEL_WIDTH)
    # An outermost level should end at infinity. With empty levels beyond it, a distant threshold stands in.
    widths[np.flatnonzero(occupied)[[0, -1]]] = min(whole_line, 1e6)
    inner = tensor(widths[1:-1]).expand(len(layout.shares), -1) * layout.shares[:, None]
    start, held = layout.baselines(layout.start)[:, 1:], layout.baselines(layout.held)[:, 1:]
    start.copy_(torch.where(inner.isnan(), start, inner))
    held |= ~inner.isnan()


def keep_tails_rising(layout: Layout, outcome: Outcome, events: Events) -> None:
    """Bound the end increments above zero where rows lie beyond the support, on the tangents."""
    basis = layout.basis
    if layout.coordinates.is_raw or basis.tangents_outside is None:
        return
    used = events.kind != CERTAIN
    points = [events.position[used], events.top[used]]
    if outcome.entry is not None:
        points.append(outcome.entry[~basis.infinite_sides(outcome.entry)[0]])
    reached, (lowest, highest) = torch.cat(points), basis.tangents_outside
    bounds = layout.baselines(layout.lower)
    for increment, is_beyond in ((1, reached.min() < lowest), (-1, reached.max() > highest)):
        if is_beyond:
            bounds[layout.shares > 0, increment] = 1e-6
