"""From shift rules in a study or in flags, to a cover, a roster by person, and a workbook."""

import csv
import datetime
import itertools
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from synthetic_logs import OFFICE, arrivals, save, stamps

from desim.app import covering, load_study

STUDY = """
title = "=1+1"
seed = 1
time_unit = "minutes"

[network]
opens = "08:00"
days = 5

[[network.stations]]
name = "=desk"
service = { distribution = "exponential", mean = 4 }
patience = { distribution = "exponential", mean = 5 }
arrivals = { counts = [20, 60, 60, 30], every = 60, repeat = false }
wait_limit = 0.5
servers = [3, 6, 6, 4]

[network.stations.shift_patterns]
lengths = [240, 120]
every = 60
breaks = [{ length = 30, window = [60, 150] }]
hourly_cost = [20, 15]
max_part_time = 0.25

[optimize]
minimize = "staff_cost"
subject_to = ["on_time_by_interval >= 0.7"]
budget = 60
"""
PATTERNS = STUDY[STUDY.index("servers =") : STUDY.index("[optimize]")]
LISTED = 'shifts = [{ name = "=a", start = "08:00", length = 240, people = 7, breaks = [] }]\n'


def write(text=STUDY, old="", new=""):
    assert old in text
    Path("s.toml").write_text(text.replace(old, new))
    return "s.toml"


def test_the_start_is_the_cheapest_cover_by_enumeration(command):
    study = load_study(write())
    network, shifts = study.network, study.network.stations[0].shifts
    each = np.array([network.staffing(roster=row)[0] for row in np.eye(len(shifts))])
    rosters = np.array(list(itertools.product(range(5), repeat=len(shifts))))
    short = [shift.length == 120 for shift in shifts]
    allowed = (rosters @ each >= [3, 6, 6, 4]).all(axis=1) & (rosters @ short <= rosters.sum(1) / 4)
    least = (rosters[allowed] @ [70 - 40 * is_short for is_short in short]).min()
    assert network.roster(**study.problem.start).cost == least
    assert study.start_name == "cover of today"
    assert load_study(write(old="servers = [3, 6, 6, 4]")).start_name == "cover of Erlang C"


def test_a_dive_covers_and_admits_its_gap(monkeypatch):
    monkeypatch.setattr(covering, "_MAX_FRACTIONS", 3)
    rows = np.array([np.roll([1.0] * 5 + [0] * 7, k) for k in range(12)]).T
    people, gap = covering.cheapest_cover(np.ones(12), rows, np.full(12, 7.0))
    assert (rows @ people >= 7).all()
    assert gap == pytest.approx(people.sum() / (12 * 7 / 5) - 1)


def test_the_workbook_the_report_and_the_terminal_agree(command):
    files = ("--roster", "plan.xlsx", "--report", "a.html", "--csv", "a.XLSX")
    shown = command("optimize", write(), *files).out
    book = openpyxl.load_workbook("plan.xlsx")
    assert book.sheetnames == ["Summary", "Intervals", "Shifts"]
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    summary = {row[0]: row[1] for row in book["Summary"].values}
    intervals, people = (
        [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
        for rows in (list(book[name].values) for name in ("Intervals", "Shifts"))
    )
    assert "=1+1" in summary
    assert summary["The part-time share is at most 25%"] == "met"
    assert [row["Volume"] for row in intervals] == pytest.approx([20, 60, 60, 30])
    assert intervals[1]["From"] == datetime.time(9)
    assert all(0 < row["ASA (seconds)"] < 60 and 0 < row["Occupancy"] < 1 for row in intervals)
    assert (book["Intervals"]["E2"].number_format, book["Shifts"].freeze_panes) == ("0.0%", "B2")
    assert [row["Person"] for row in people] == list(range(1, summary["Headcount"] + 1))
    assert sum(row["Paid hours"] for row in people) == sum(row["Staff"] for row in intervals)
    assert sum(row["Cost"] for row in people) == summary["Cost of the shifts"]
    for text in (shown, Path("a.html").read_text()):
        assert f"{len(people)} people" in text
        assert f"{round(summary['FTE'], 2):g} FTE" in text
    assert "today, by interval" in Path("a.html").read_text()
    rows = list(openpyxl.load_workbook("a.XLSX").active.values)
    assert all(row[1] or row[2] for row in rows if row[0].startswith("roster["))


def test_csv_has_only_the_shifts_that_are_worked(command):
    rows = list(csv.DictReader(command("optimize", write(), "--roster", "-").out.splitlines()))
    assert all(int(row["staff"]) for row in rows)
    assert {"station": "'=desk", "from": "08:00", "to": "12:00"}.items() <= rows[0].items()


@pytest.mark.parametrize(
    "words",
    ["--roster a.xls", "--roster a.ods", "--csv a.xlsm", "--json a.xlsx", "--report a.xlsx"],
)
def test_nothing_else_is_written_under_a_spreadsheets_name(command, words):
    assert "cannot write a ." in command("optimize", write(), *words.split(), expect=2).err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("every = 60\nb", 'opens = "09:00"\ncloses = "13:00"\nb', "does not fit the day"),
        ("[240, 120]", '[180, 120]\ncloses = "11:00"\n#', "does not end before"),
        (
            PATTERNS,
            '[network.stations.shift_patterns]\nlengths = [120]\ncloses = "11:00"\n',
            "interval 4 (from 11:00), but no shift covers it. None is at work then: the last ends "
            "at 11:00.",
        ),
        (
            PATTERNS,
            LISTED.replace("[]", "[[60, 60]]") + "[variables.roster]\nsize = 1\n",
            "09:00), but no shift covers it. Every",
        ),
        ("servers = [3, 6, 6, 4]\n", LISTED, "either shifts or shift_patterns"),
        ("every = 60\nb", "days = 5\nb", "single day"),
        ('time_unit = "minutes"', "", "time_unit"),
    ],
)
@pytest.mark.parametrize("name", ["check", "optimize"])
def test_errors_say_why(command, name, old, new, words):
    assert words in command(name, write(STUDY, old, new), expect=2).err


def test_a_gap_in_listed_shifts_still_simulates_and_may_be_meant(command):
    text = STUDY.replace(PATTERNS, LISTED.replace("[]", "[[60, 60]]")).split("[optimize]")[0]
    command("simulate", write(text), "--replications", 2)
    assert "Warning" not in command("check", write(text, "limit = 0.5", "limit = 90")).out
    assert "no shift covers it" in command("check", write(text, "wait_limit = 0.5")).out


@pytest.mark.slow
def test_pools_have_patterns_of_their_own(command):
    pools = "".join(
        f'[[network.pools]]\nname = "{name}"\nshift_patterns = {{ lengths = [240] }}\n'
        for name in "ab"
    )
    text = STUDY.replace(PATTERNS, f'pools = ["a", "b"]\n{pools}')
    command("optimize", write(text), "--roster", "a.xlsx", "--report", "a.html")
    book = openpyxl.load_workbook("a.xlsx")
    header, *rows = book["Intervals"].values
    staff = np.reshape([row[header.index("Staff")] for row in rows], (3, 4))
    assert (staff[0] == staff[1] + staff[2]).all()
    assert book["Shifts"].max_row - 1 == staff[0, 0]


@pytest.fixture
def draft(command):
    save("log.csv", {"arrived": stamps(arrivals(OFFICE, 14))})
    words = ("draft", "log.csv", "a.toml", "--service-mean", 4, "--every", 60)
    return lambda flags, **expect: command(*words, *flags.split(), **expect)


def test_a_draft_of_tours(draft):
    draft(
        "--wait-limit 20s --weekly --shifts 8h,4h --shift-every 1h --work-days 5,3 --min-rest 11h "
        "--unpaid-break 30@4h-5h --paid-break 15min@2h:4h --hourly-cost 20,18 --premium Sun=50% "
        "--max-part-time 0.3 --full-time 40h"
    )
    study = load_study("a.toml")
    shifts = {shift.name: shift for shift in study.network.stations[0].shifts}
    long, short = (
        shifts[k] for k in ("Mon-Fri 09:00-17:00 break 13:30", "Fri-Sun 08:00-12:00 break 10:00")
    )
    assert (long.cost, long.fte, short.cost) == (750, 37.5 / 40, 18 * 14)
    assert study.problem.constraints[-1].text == "part-time share <= 0.3"
    assert (study.network.staffing() >= study.rostering.by_interval.staffing()).all()
    busier = study.for_scenario("demand rises 20%").problem
    assert (busier.objective.text, study.budget) == ("staff_cost", 400)


@pytest.mark.parametrize(
    ("flags", "constraints"),
    [
        (
            "--asa 30s --max-occupancy 0.85",
            "wait_served_by_interval <= 0.5;utilization_by_interval <= 0.85",
        ),
        (
            "--wait-limit 1 --max-abandoned 0.05 --patience 3 --overall",
            "on_time >= 0.8;abandoned <= 0.05",
        ),
    ],
)
def test_targets_as_planners_state_them(draft, flags, constraints):
    draft(flags)
    assert load_study("a.toml").problem.subject_to == constraints.split(";")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "Give a target"),
        ("--asa 1 --target 0.9", "--target needs --wait-limit"),
        ("--max-abandoned 0.05", "--patience"),
        ("--asa 1 --max-occupancy 85", "a share such as 0.85"),
        ("--asa 1 --work-days 5", "--work-days needs --shifts"),
        ("--asa 1 --shifts 8", "Plain numbers are in minutes"),
        ("--asa 1 --shifts 8h --paid-break 15", "as in 30min@3h-5h"),
        ("--asa 1 --shifts 8h --premium night", "as in 22:00-06:00=0.25"),
        ("--asa 1 --shifts 9h --unpaid-break 1h@4h", "(from 12:00), but no shift covers it"),
    ],
)
def test_a_bad_draft_writes_nothing(draft, flags, words):
    assert words in draft(flags, expect=2).err
    assert not Path("a.toml").exists()
