"""Rate profiles of arrivals whose true rate is known, and fits to right-censored times."""

import numpy as np
import pytest
import scipy.stats
from synthetic_logs import MONDAY, OFFICE, RUSH, arrivals

from desim.data.binning import OpeningHours, bin_arrivals
from desim.data.fitting import ranked_candidates
from desim.data.input_models import fit_input
from desim.data.observations import Observations
from desim.data.rate_profile import RateProfile
from desim.data.timestamps import Timestamps

STEADY = [0] * 9 + [15] * 8 + [0] * 7


def profile_of(minutes, every=3600):
    timestamps = Timestamps(
        np.arange(len(minutes)), 60 * minutes, 0 * minutes, origin=MONDAY.toordinal()
    )
    return RateProfile(bin_arrivals(timestamps, OpeningHours(every)))


@pytest.mark.parametrize(
    ("hourly", "days"), [(STEADY, 1), (STEADY, 21), ([4] * 24, 3), ([1] * 24, 28)]
)
def test_steady_arrivals_are_seldom_given_a_pattern(hourly, days):
    profiles = [profile_of(arrivals(hourly, days, seed)) for seed in range(100)]
    # Each of the four tests errs in 0.5% of logs, so more than 6 of 100 has a chance of 0.4%.
    assert sum(each.changes or bool(each.diagnostics) for each in profiles) <= 6
    rates = [each.mean_rate("hours") for each in profiles]
    assert np.mean(rates) == pytest.approx(
        max(hourly), abs=4 * np.std(rates) / 10 + 0.01 * max(hourly)
    )


def test_bursts_are_not_a_rush_hour():
    logs = (540 + np.random.default_rng(seed).weibull(0.6, 200).cumsum() for seed in range(100))
    assert sum(profile_of(each).changes for each in logs) <= 10


def test_a_rush_hour_is_found_from_two_days():
    found = profile_of(arrivals(RUSH, 2))
    assert (found.by_time, found.by_weekday, found.schedule("hours").repeat) == (True, False, True)


def test_a_constant_rate_for_a_rush_hour_is_critical():
    came = arrivals(RUSH, 2)
    stamps = Timestamps(np.arange(len(came)), 60 * came, 0 * came)
    observed = Observations(np.diff(came), "t", unit="minutes", timestamps=stamps)
    [found] = fit_input(observed, "exponential", as_arrivals=True).diagnostics
    assert (found.code, found.severity) == ("constant_rate_assumed", "critical")
    assert not fit_input(observed, "schedule", as_arrivals=True).diagnostics


def test_weekdays_get_their_own_rates_where_they_differ():
    found = profile_of(arrivals(OFFICE, 42, factors=[1.5, 1, 1, 1, 0.7, 0, 0]))
    rates = np.array(found.schedule("hours").values)
    assert (found.opens, len(rates)) == ("Mon 08:00", 4 * 24 + 9)
    daily = np.add.reduceat(rates, np.arange(5) * 24)
    true = sum(OFFICE) * np.array([1.5, 1, 1, 1, 0.7])
    assert (np.abs(daily - true) < 4 * np.sqrt(true / 6)).all()
    assert not rates[9:24].any()


def test_a_short_saturday_and_a_lunch_break_are_closed():
    came = arrivals([*OFFICE[:12], 0, *OFFICE[13:]], 28, factors=[1] * 6 + [0])
    found = profile_of(came[(came // 1440 % 7 < 5) | (came % 1440 < 720)])
    is_open = np.array(found.schedule("hours").values) > 0
    assert is_open[:9].tolist() == [True] * 4 + [False] + [True] * 4
    assert is_open[5 * 24 :].tolist() == [True] * 4 + [False] * 5


def test_busy_and_quiet_days_are_not_taken_for_weekdays():
    found = profile_of(arrivals(OFFICE, 56, factors=np.random.default_rng(1).gamma(25, 0.04, 56)))
    assert not found.by_weekday
    assert found.day_overdispersion.effect_size == pytest.approx(0.2, abs=4 * 0.2 / np.sqrt(2 * 56))
    assert [each.code for each in found.diagnostics] == ["overdispersed_days"]


def test_a_log_that_stops_at_noon_does_not_halve_the_afternoon():
    came = arrivals([0] * 9 + [200] * 8 + [0] * 7, 2)
    found = profile_of(came[came < 1440 + 750])
    assert found.mean_rate("hours") == pytest.approx(200, abs=4 * np.sqrt(200 / 11.5))
    assert not found.changes


def test_bootstrap_schedules_vary_as_new_logs_would():
    stream, found = np.random.default_rng(1), profile_of(arrivals(OFFICE, 5))
    bootstrap = np.array([found.schedule("hours", stream).values for _ in range(400)])
    assert bootstrap.std(axis=0) == pytest.approx(
        np.sqrt(np.divide(found.schedule("hours").values, 5)), rel=0.25
    )


def test_censored_times_against_scipy():
    rng = np.random.default_rng(1)
    patience, needed = 5 * rng.weibull(1.5, 2000), rng.exponential(2, 2000)
    ended, cut = patience[patience < needed], needed[patience >= needed]
    fits = {c.name: c for c in ranked_candidates(Observations(ended, "", censored=cut))}
    shape, _, scale = scipy.stats.weibull_min.fit(
        scipy.stats.CensoredData(ended, right=cut), floc=0
    )
    assert vars(fits["weibull"].distribution)["shape"] == pytest.approx(shape, rel=1e-3)
    assert vars(fits["weibull"].distribution)["scale"] == pytest.approx(scale, rel=1e-3)
    assert fits["exponential"].distribution.mean == pytest.approx(
        np.minimum(patience, needed).sum() / len(ended)
    )
    assert fits["weibull"].distance < fits["exponential"].distance


def test_one_hour_that_clearly_differs_gives_each_weekday_its_own_shape():
    usual, early = 5 * np.array(OFFICE), np.zeros(24)
    early[8] = usual[8]
    mondays = arrivals(early, 140, seed=2, factors=[1, 0, 0, 0, 0, 0, 0])
    rates = profile_of(np.sort(np.r_[arrivals(usual, 140), mondays])).hourly_by_label()
    assert rates["Mon 08:00"] == pytest.approx(120, abs=4 * np.sqrt(120 / 20))
    assert rates["Tue 08:00"] == pytest.approx(60, abs=4 * np.sqrt(60 / 20))
