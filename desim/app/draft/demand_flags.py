"""The flags by which a draft is told of the period to plan for, of redials and of lost time."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from desim.app.flags import share_option


@dataclass(frozen=True)
class PeriodFlags:
    """Each is the key of the same name under [log]."""

    first_day: Annotated[str | None, Option(metavar="DATE", help="Use no earlier day of the log.")]
    last_day: Annotated[str | None, Option(metavar="DATE", help="Use no later day.")]
    last_weeks: Annotated[int | None, Option(min=1, help="Use only the last so many weeks.")]
    without: Annotated[
        list[str] | None,
        Option(
            metavar="DATES",
            help="Days to leave out, as in 2026-04-03,2026-12-24..2026-12-31; or none.",
        ),
    ]
    volume: Annotated[
        str | None, Option(help="Under a trend, plan for the latest level or the mean.")
    ]
    forecast: Annotated[
        str | None, Option(metavar="FILE", help="Plan for these counts, by interval or by day.")
    ]
    smooth: Annotated[bool | None, Option("--smooth/--no-smooth", help="Smooth the arrival rates.")]
    backtest: Annotated[
        bool | None, Option("--backtest/--no-backtest", help="Test the model on the later days.")
    ]


@dataclass(frozen=True)
class LostTimeFlags:
    """Each overrules what the log shows. 0 says that there is none."""

    shrinkage: Annotated[float | None, share_option("Paid time in which staff take no work.")]
    wrap_up: Annotated[str | None, Option(help="The mean wrap-up after a service, as in 45s.")]
    redial: Annotated[float | None, share_option("Of those who abandon, the share who try again.")]
    redial_delay: Annotated[str | None, Option(help="The mean time before they do.")]
    day_variation: Annotated[
        float | None, share_option("The coefficient of variation of a day's volume.")
    ]
