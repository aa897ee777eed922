"""Observed figures beside simulated ones. Importing this module loads matplotlib."""

from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.axes import Axes

from desim.display.plots import EXACT_COLOUR, legend_above, literal, new_figure, prepare
from desim.estimate import Estimate

_MOST_LABELS = 30
_MOST_LEVEL_CHARACTERS = 50  # of tick labels, before they are slanted
_SERIES = ("observed", "0.25", "s", -0.13), ("simulated", "C0", "o", 0.13)


def plot_one(
    name: str, labels: Sequence[str], observed: Estimate, simulated: Estimate, ax: Axes | None
) -> Axes:
    """Each entry of one figure, in its own units."""
    ax, places = prepare(ax, "", name), np.arange(len(labels))
    for (label, colour, marker, shift), each in zip(_SERIES, (observed, simulated), strict=True):
        mean, error = np.ravel(each.mean), np.ravel(each.half_width)
        ax.errorbar(places + shift, mean, error, fmt=marker, color=colour, ms=4, label=label)
    every = -(-2 * len(labels) // _MOST_LABELS)
    shown = [literal(each) for each in labels[::every]]
    is_crowded = sum(map(len, shown)) > _MOST_LEVEL_CHARACTERS
    ax.set_xticks(
        places[::every], shown, rotation=45 * is_crowded, ha="right" if is_crowded else "center"
    )
    ax.set_xlim(-0.6, len(labels) - 0.4)
    legend_above(ax)
    return ax


def plot_all(
    rows: Sequence[tuple[str, Estimate, Estimate]], at_odds: Collection[str], ax: Axes | None
) -> Axes:
    """A line for each number, on a common scale, with the two values written beside it."""
    ax = ax or new_figure(6.4, height_for(len(rows))).add_subplot()
    prepare(ax, "standard errors from observed", "")
    names, observed, simulated = zip(*rows, strict=True)
    places, centres = np.arange(len(rows)), np.array([each.mean for each in observed])
    units = np.array([np.hypot(a.se, b.se) or 1 for _, a, b in rows])
    for (label, colour, marker, shift), own in zip(_SERIES, (observed, simulated), strict=True):
        means, errors = np.array([[each.mean, each.half_width] for each in own]).T
        offsets, errors = (means - centres) / units, errors / units
        ax.errorbar(
            offsets, places + shift, xerr=errors, fmt=marker, color=colour, ms=4, label=label
        )
    ax.axvline(0, color="0.8", linewidth=1, zorder=0)
    every = -(-len(rows) // _MOST_LABELS)
    ax.set_yticks(places[::every], [literal(each) for each in names[::every]], fontsize="small")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    values = ax.secondary_yaxis("right")
    values.set_yticks(
        places[::every], [f"{a.mean:.4g} vs {b.mean:.4g}" for _, a, b in rows[::every]]
    )
    values.tick_params(length=0, labelsize="x-small", labelcolor="0.35")
    values.spines["right"].set_visible(False)
    for name, tick in zip(names[::every], ax.get_yticklabels(), strict=True):
        tick.set_color(EXACT_COLOUR if name in at_odds else "black")
    legend_above(ax)
    return ax


def height_for(rows: int) -> float:
    return 1.3 + 0.3 * min(rows, _MOST_LABELS)
