"""A bar for each input, the largest on top. Importing this module loads matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from desim.arrays import Array
from desim.display.plots import EXACT_COLOUR, legend_above, literal, new_figure, prepare
from desim.estimate import Estimate

MOST_INPUTS = 20
_WHISKERS: dict[str, Any] = {"ecolor": "0.15", "elinewidth": 1, "capsize": 2}
_LIGHT, _DARK = "#9ecae1", "C0"
_PAIR = 0.38  # the height of each of two bars


def height_for(inputs: int) -> float:
    return 1.3 + 0.32 * min(inputs, MOST_INPUTS)


def plot_tornado(
    name: str,
    inputs: Sequence[str],
    measures: Mapping[str, Estimate],
    ends: Sequence[Sequence[str]],
    base: Estimate,
    ax: Axes | None,
) -> Axes:
    """Bars run from the base, and bear the input's value. An unstable one runs off the chart."""
    ax, places = _rows(ax, f"change in {name} from {base.rounded(base.mean)}", inputs)
    low, high = measures["low"], measures["high"]
    extents = np.array([[each.mean, each.low, each.high] for each in (low, high)])
    finite = np.r_[0, extents[np.isfinite(extents)]]
    span = np.ptp(finite) or 1
    edge = finite.max() + 0.1 * span
    overlap = np.sign(low.mean) * np.sign(high.mean) > 0  # two bars on one side share their row
    series = ("input low", low, _LIGHT, -1), ("input high", high, _DARK, 1)
    for (label, each, colour, side), values in zip(series, ends, strict=True):
        is_unstable, rows = np.isinf(each.mean), places + side * overlap * _PAIR / 2
        heights, lengths = (
            np.where(overlap, _PAIR, 1.7 * _PAIR),
            np.where(is_unstable, edge, each.mean),
        )
        _bars(ax, rows, each, heights, color=colour, label=label)
        ax.barh(
            rows[is_unstable], edge, heights[is_unstable], fill=False, ec=EXACT_COLOUR, hatch="///"
        )
        tips = np.where(lengths < 0, each.low, each.high)
        for row, tip, length, value, bad in zip(
            rows, tips, lengths, values, is_unstable, strict=True
        ):
            if np.isfinite(length) and length != 0:
                at, sign = (tip if np.isfinite(tip) else length, row), 1 if length > 0 else -1
                text, align = (
                    literal(value) + ": unstable" * int(bad),
                    "left" if sign > 0 else "right",
                )
                ax.annotate(
                    text,
                    at,
                    (3 * sign, 0),
                    textcoords="offset points",
                    ha=align,
                    va="center",
                    fontsize="x-small",
                    color="0.3",
                )
    ax.axvline(0, color="0.15", linewidth=0.8)
    room = 0.45 if np.isinf([low.mean, high.mean]).any() else 0.15
    ax.set_xlim(finite.min() - 0.15 * span, finite.max() + room * span)
    legend_above(ax)
    return ax


def plot_morris(
    name: str, inputs: Sequence[str], measures: Mapping[str, Estimate], ax: Axes | None
) -> Axes:
    ax, places = _rows(ax, f"change in {name} across the input's range", inputs)
    _bars(ax, places, measures["effects"], 1.7 * _PAIR, color=_LIGHT, label="mean size, μ*")
    for row in np.flatnonzero(np.isinf(measures["effects"].high)):
        at = np.nan_to_num(measures["effects"].mean[row]), row
        ax.annotate(" or more", at, va="center", fontsize="x-small", color=EXACT_COLOUR)
    ax.margins(x=0.12)
    ax.plot(measures["sigma"].mean, places, "D", color="C1", ms=4, label="standard deviation, σ")
    legend_above(ax)
    return ax


def plot_sobol(
    name: str, inputs: Sequence[str], measures: Mapping[str, Estimate], ax: Axes | None
) -> Axes:
    ax, places = _rows(ax, f"share of the variance of the mean of {name}", inputs)
    _bars(ax, places - _PAIR / 2, measures["first_order"], _PAIR, color=_LIGHT, label="first-order")
    _bars(ax, places + _PAIR / 2, measures["total"], _PAIR, color=_DARK, label="total")
    ax.set_xlim(left=0)
    legend_above(ax)
    return ax


def _rows(ax: Axes | None, label: str, inputs: Sequence[str]) -> tuple[Axes, Array]:
    ax = prepare(ax or new_figure(6.4, height_for(len(inputs))).add_subplot(), label, "")
    places = np.arange(len(inputs), dtype=float)
    ax.set_yticks(places, [literal(each) for each in inputs])
    ax.set_ylim(len(inputs) - 0.4, -0.6)
    return ax, places


def _bars(ax: Axes, rows: Array, each: Estimate, heights: Array | float, **style: Any) -> None:
    mean, low, high = (
        np.where(np.isfinite(v), v, np.nan) for v in (each.mean, each.low, each.high)
    )
    errors = np.nan_to_num([mean - low, high - mean]).clip(min=0)
    ax.barh(rows, mean, heights, xerr=errors, error_kw=_WHISKERS, **style)
