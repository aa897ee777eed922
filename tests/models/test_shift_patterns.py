"""Generated shifts, against counts and costs worked out from the rules; and rosters by person."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
import optimizers
from desim import Exponential, InputError, Schedule
from models import Break, Pool, QueueNetwork, Shift, Station, shift_patterns

LUNCH, TEA = Break(30, window=(210, 300)), Break(15, window=(90, 120), paid=True)


def desk(shifts, intervals=24, every=60, opens="00:00", repeat=True):
    calls = Schedule([0.5] * intervals, every, repeat)
    station = Station("desk", Exponential(mean=1), arrivals=calls, servers=shifts, wait_limit=1)
    return QueueNetwork([station], time_unit="minutes", opens=opens, days=1)


def by_name(shifts):
    return {shift.name: shift for shift in shifts}


def test_starts_run_from_opening_to_the_one_that_ends_at_closing():
    shifts = shift_patterns(opens="08:00", closes="22:00", lengths=[480, 240], every=30)
    assert [sum(s.length == n for s in shifts) for n in (480, 240)] == [13, 21]
    odd = shift_patterns("08:00", "17:15", [480], 60)
    assert [shift.start for shift in odd] == ["08:00", "09:00", "09:15"]
    night = shift_patterns("22:00", "06:00", [7], 1, time_unit="hours")
    assert [(s.name, s.length) for s in night] == [("22:00-05:00", 7), ("23:00-06:00", 7)]


@pytest.mark.parametrize(("is_independent", "count"), [(False, 4), (True, 12)])
def test_breaks_take_every_place_in_their_windows(is_independent, count):
    shifts = shift_patterns(
        "09:00", "17:00", [480, 240], 30, breaks=[LUNCH, TEA], independent_breaks=is_independent
    )
    long = [shift for shift in shifts if shift.length == 480]
    assert len(long) == count
    assert {s.breaks[0] for s in long} == {(90, 15), (105, 15), (120, 15)}
    assert {s.breaks[1][0] for s in long} == {210, 240, 270, 300}
    assert {(s.length, len(s.breaks), s.cost, s.part_time) for s in shifts} == {
        (480, 2, 7.5, False),
        (240, 1, 4, True),
    }


def test_premiums_apply_to_paid_time_only_and_add_up():
    shifts = shift_patterns(
        *("00:00", "24:00", [480], 120),
        breaks=[Break(60, window=(240, 240))],
        days=2,
        hourly_cost={480: 10},
        shift_cost=3,
        premiums={"22:00-06:00": 0.5, "Sun": 1},
        full_time=2400,
    )
    shift = by_name(shifts)["Sat-Sun 20:00-04:00 break 00:00"]
    # Of 14 paid hours, 10 are at night; 3 + 4 are on Sunday, and the last 3 on Monday.
    assert (shift.cost, shift.fte) == (10 * (14 + 0.5 * 10 + 7) + 2 * 3, 14 / 40)


def test_a_desk_that_never_closes_is_covered_evenly():
    day = shift_patterns("06:00", "06:00", [480], 60)
    assert (desk(day, opens="06:00").staffing() == 8).all()
    week = shift_patterns("00:00", "00:00", [480], 60, days=5)
    assert (desk(week, 168, opens="Mon 00:00").staffing() == 8 * 5).all()
    assert len(shift_patterns("00:00", "00:00", [480], 60, wrap=False)) == 17


def test_days_off_and_hours_by_weekday():
    def tours(**rules):
        return len(shift_patterns("09:00", "17:00", [480], days=5, **rules))

    assert (tours(), tours(consecutive_days_off=False)) == (7, 21)
    hours = {"Mon-Fri": "08:00", "Sat": "10:00"}, {"Mon-Fri": "22:00", "Sat": "18:00"}
    shifts = by_name(shift_patterns(*hours, [480], 360))
    assert list(shifts) == [
        "Mon-Fri 08:00-16:00",
        "Mon-Fri 14:00-22:00",
        "Tue-Fri 08:00-16:00; Sat 10:00-18:00",
        "Tue-Sat 10:00-18:00",
        "Tue-Fri 14:00-22:00; Sat 10:00-18:00",
    ]
    assert shifts.keys() - by_name(shift_patterns(*hours, [480], 360, min_rest=780)).keys() == {
        "Tue-Fri 14:00-22:00; Sat 10:00-18:00"
    }


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 23), st.integers(8, 24), st.integers(1, 7), st.randoms(use_true_random=False))
def test_the_people_in_a_roster_are_the_staff_that_is_simulated(opens, hours, days, random):
    times = f"{opens:02}:00", f"{(opens + hours) % 24:02}:00"
    shifts = shift_patterns(*times, [480, 240], 240, breaks=[LUNCH], days=days)
    network = desk(shifts, 336, 30, opens="Mon 00:00")
    people = np.bincount([random.randrange(len(shifts)) for _ in range(6)], minlength=len(shifts))
    on_duty, roster = np.zeros(336), network.roster(roster=people)
    for row in roster.records():
        slot = network.intervals.index(f"{row['day']} {row['from']}")
        while (time := network.intervals[slot % 336][4:]) != row["to"]:
            on_duty[slot % 336] += not row["breaks"].startswith(time)
            assert (int(time[:2]) - opens) % 24 < hours
            slot += 1
    assert (network.staffing(roster=people)[0] == on_duty).all()
    assert (roster.headcount, roster.paid_hours) == (6, on_duty.sum() / 2)
    assert roster.fte == pytest.approx(roster.paid_hours / (7.5 * days))


def test_two_pools_share_one_list_and_each_keeps_its_cap():
    shifts = shift_patterns("00:00", "08:00", [480, 240], 240, max_part_time=0.25)
    calls = Schedule([0.5, 0.5], 240, repeat=False)
    station = Station("desk", Exponential(mean=1), arrivals=calls, pools=["a", "b"])
    pools = [Pool(name, servers=shifts) for name in "ab"]
    network = QueueNetwork([station], pools=pools, time_unit="minutes", days=1)
    problem = optimizers.Problem(
        network,
        {"roster": optimizers.Integer(0, 9, size=6)},
        minimize="staff_cost",
        subject_to=['roster["b 00:00-08:00"] >= 1'],
    )
    assert problem.vector({"roster": network.defaults["roster"]}).tolist() == [1, 0, 0] * 2
    problem.vector({"roster": [3, 1, 0, 6, 1, 1]})
    with pytest.raises(InputError, match="part-time share of b <= 0.25"):
        problem.vector({"roster": [9, 0, 0, 2, 1, 0]})
    assert [line.team for line in network.roster().lines] == ["a", "b"]


def test_a_search_keeps_to_what_the_model_declares():
    def model(streams, people):
        return -people @ [1, 3]

    model.setting_constraints = {"second's share": ("people", [0, 1], 0.3, [1, 1])}
    model.setting_constraints["heads"] = ("people", [1, 1], 10)
    variables = {"people": optimizers.Integer(0, 20, size=2)}
    result = optimizers.solve(
        optimizers.Problem(model, variables, minimize="value"), budget=200, seed=1
    )
    assert result.x["people"].tolist() == [7, 3]
    assert result.constraints["second's share <= 0.3"].value.mean == 0.3
    with pytest.raises(InputError, match="size=2"):
        optimizers.Problem(model, {"people": optimizers.Integer(0, 9, size=3)}, minimize="value")


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"lengths": [8]}, "8 minutes.*Plain numbers are in minutes"),
        ({"lengths": [600]}, "10 hours do not fit between 08:00 and 17:00"),
        ({"lengths": [480, 480]}, "none twice"),
        ({"every": 0.5}, "whole minutes"),
        ({"every": 1, "days": 5, "lengths": [60, 61]}, "over 5,000.*longer step"),
        ({"breaks": [(240, 30)]}, "models.Break"),
        ({"breaks": [Break(30, window=(60, 470))]}, "does not end before"),
        ({"breaks": [LUNCH, LUNCH]}, "run into each other"),
        ({"breaks": [Break(30, window=(60, 90), lengths=[300])]}, "not among the lengths"),
        ({"hourly_cost": [1, 2]}, "one for each of 1"),
        ({"premiums": {"Sat": 1}}, "need a week"),
        ({"opens": {"Mon-Wed": "08:00"}, "days": 4}, "only on Mon-Wed"),
        ({"opens": {"Mon,Wed,Fri": "08:00"}, "days": 2}, "cannot be consecutive"),
        ({"opens": {"Mon": "08:00"}, "closes": {"Tue": "17:00"}}, "Only one of.*Mon"),
        ({"opens": "Mon 08:00"}, "hours by weekday"),
        ({"max_part_time": 25}, "share from 0 to 1"),
        ({"max_part_time": 0.5, "part_time": [480]}, "Every length is part-time"),
    ],
)
def test_bad_rules(rules, words):
    with pytest.raises(InputError, match=words):
        shift_patterns(**{"opens": "08:00", "closes": "17:00", "lengths": [480]} | rules)


def test_shifts_that_do_not_suit_the_network():
    with pytest.raises(InputError, match="is in hours, but the network in minutes"):
        desk(shift_patterns("08:00", "17:00", [8], time_unit="hours"))
    with pytest.raises(InputError, match="starts again before it has ended"):
        desk([Shift("split", start=["22:00", "01:00"], length=240)])


def test_a_released_journal_with_shifts_resumes(tmp_path):
    shifts = [
        Shift("day", start="06:00", length=720, breaks=[(240, 30)], cost=9, people=2),
        Shift("night", start=1080, length=720),
    ]
    journal = shutil.copy(Path(__file__).parents[1] / "released/journal-2-shifts.db", tmp_path)
    run = desim.replicate(desk(shifts, 2, 720), {"roster": [3, 2]}, n=2, journal=journal)
    assert (run.seed, run["wait"].mean[0]) == (1, pytest.approx(0.44865345))
    shifts[0] = replace(shifts[0], unpaid=[(240, 30)])
    with pytest.raises(InputError, match="another run"):
        desim.replicate(desk(shifts, 2, 720), {"roster": [3, 2]}, n=2, journal=journal)
