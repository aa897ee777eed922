"""Pictures that set staffing plans beside each other. Importing this module loads matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from desim.app import goals, plans
from desim.app.plans import Plan
from desim.display.plots import legend_above, prepare

_ERLANG_C, _OTHER = ("C1", "s"), ("0.35", "D")  # a colour and a marker


def add_plans(ax: Axes, others: Sequence[Plan], index: int) -> None:
    for plan in others:
        colour, _ = _ERLANG_C if plan.is_erlang_c else _OTHER
        if np.isfinite(staff := plan.staff[index]).all():
            ax.stairs(staff, baseline=None, color=colour, ls=":", linewidth=1.3, label=plan.name)
    legend_above(ax)


def draw_staffing_curve(
    network: Any,
    index: int,
    named: Sequence[Plan],
    nearby: Sequence[Plan],
    target: float | None,
    figure: Figure,
) -> None:
    """The first of the `named` plans is the answer, which the `nearby` ones surround."""

    def point(plan: Plan) -> tuple[float, float]:
        hours = plans.staff_hours(network, plan.staff[index])
        levels = goals.service_level(plan.outputs)
        size = plan.staff[index].mean() if hours is None else hours
        return size, 0 if levels is None else levels.mean[index]

    in_hours = plans.staff_hours(network, named[0].staff) is not None
    ax = prepare(figure.add_subplot(), "staff-hours" if in_hours else "servers", "service level")
    ax.plot(*zip(*sorted(map(point, [named[0], *nearby])), strict=True), "o-", color="C0", ms=3.5)
    for plan in nearby:
        ax.annotate(plan.name, point(plan), (5, -12), textcoords="offset points", fontsize="small")
    ax.plot(*point(named[0]), "o", color="C0", ms=10, label=named[0].name)
    for plan in named[1:]:
        colour, marker = _ERLANG_C if plan.is_erlang_c else _OTHER
        ax.plot(*point(plan), marker, color=colour, ms=6, label=plan.name)
    if target is not None:
        ax.axhline(target, color="0.2", linestyle="--", linewidth=1, label="target")
    ax.margins(0.08)
    ax.set_ylim(max(ax.get_ylim()[0], -0.08), min(ax.get_ylim()[1], 1.03))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_above(ax)
