"""What each column of a synthetic log is taken for, what is asked, and what is left out."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from synthetic_logs import OFFICE, arrivals, save, served, stamps

import desim
from desim.app import study_log
from desim.app.draft.columns import infer_columns
from desim.app.draft.findings import DraftOptions
from desim.app.schema import LogTable
from desim.data.input_models import fit_input

RNG = np.random.default_rng(2)
CAME = (60 * arrivals(OFFICE, 2)).round() / 60
N = len(CAME)
TALK, HOLD, WRAP = (RNG.gamma(4, mean / 4, N).round() + 1 for mean in (200, 30, 90))
START, END = served(CAME, TALK / 60, 2)
WAIT, LATER = (60 * (START - CAME)).round(), END + RNG.gamma(4, 2, N)
LOST = np.arange(N) % 10 == 3
PARTS = {"Talk (s)": TALK, "Hold (s)": HOLD, "ACW (s)": WRAP}
TIMES = {"came": stamps(CAME), "began": stamps(START), "left": stamps(END)}


@pytest.fixture
def read(tmp_path):
    def read(columns, service_mean=None, **keys):
        path, table = Path(save(tmp_path / "log.csv", columns)), LogTable(file="log.csv", **keys)
        layout = study_log.open_log(path, table)
        options = DraftOptions(wait_limit=1 / 3, service_mean=service_mean)
        read.table, read.averages = infer_columns(layout, table, options)
        return study_log.log_of(path, read.table, "minutes", layout)

    return read


@pytest.mark.parametrize(
    ("columns", "question", "answer"),
    [
        (
            {"Begin": stamps(START), "Paid": stamps(LATER), "Consult time": TALK},
            '"Paid" minus "Begin".*Set end to "Paid".*service to "Consult time"',
            {"service": "Consult time", "unit": {"": "seconds"}},
        ),
        (
            TIMES | {"left": stamps(LATER), "Talk (s)": TALK},
            'Set end to "left".*service to "Talk',
            {"service": "Talk (s)"},
        ),
        (TIMES | {"left": stamps(LATER), "ExamSecs": TALK}, "ExamSecs", {"service": "ExamSecs"}),
        (
            TIMES | {"queue_sec": WAIT / 3},
            'Set start to "began".*wait to "queue_sec"',
            {"start": "began"},
        ),
        (
            {"In": stamps(START), "Consult done": stamps(END), "Out": stamps(LATER)},
            '"Consult done" lies between.*Set start to it, or end to it',
            {"start": "In", "end": "Consult done"},
        ),
    ],
)
def test_two_readings_that_disagree_are_asked_about(read, columns, question, answer):
    with pytest.raises(desim.InputError, match=question):
        read(columns)
    assert 60 * read(columns, **answer).customers.services == pytest.approx(TALK, abs=1)


def test_an_appointment_is_not_taken_for_the_arrival(read):
    columns = {"Appointment": stamps(CAME - 7), "Arrived": stamps(CAME), "Seen": stamps(START)}
    with pytest.raises(desim.InputError, match="Set start to it, or arrival to it"):
        read(columns)
    assert 60 * read(columns, arrival="Arrived").customers.waits == pytest.approx(WAIT, abs=1)


@pytest.mark.parametrize(
    "beside",
    [
        {"Talk time": TALK, "Wait time": WAIT},
        {"Duration": WAIT + TALK, "Ring duration (s)": HOLD},
        {"service_min": TALK // 60},
        {"Service": RNG.integers(1, 4, N), "Queue": RNG.integers(1, 4, N)},
        {"Session": np.arange(N) // 20, "Ticket": [f"A{i % 20}" for i in range(N)]},
        {"Estimated wait (s)": 3 * WAIT + 100},
        {"Patient ID": RNG.integers(100, size=N), "Visit type": RNG.choice(["new", "old"], N)},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_columns_that_agree_or_are_no_rival_raise_no_question(read, beside):
    assert 60 * read(TIMES | beside).customers.services == pytest.approx(TALK, abs=1)


def test_times_are_ordered_by_their_dates_too(read):
    ready = np.where(LOST, START - 1400, START)
    log = read({"start": stamps(START), "end": stamps(END), "enabled": stamps(ready)})
    assert (read.table.arrival, read.table.start) == ("enabled", "start")
    assert log.customers.waits == pytest.approx(1400 * LOST)


def test_the_steps_of_an_event_log_are_not_pooled(read):
    began = (CAME[:, np.newaxis] + [0, 10, 20]).ravel()
    columns = {"ref": np.arange(N).repeat(3), "what": ["sort", "check", "file"] * N}
    columns |= {"start": stamps(began), "end": stamps(began + np.tile([1, 5, 2], N))}
    with pytest.raises(desim.InputError, match='"what" has 3 values.*"what=sort"'):
        read(columns)
    assert read(columns, where=["what=check"]).service.values.tolist() == [5] * N
    assert len(read(columns, where=["what=*"]).service.values) == 3 * N


@pytest.mark.parametrize(
    "columns",
    [
        PARTS,
        PARTS | {"Handle time (s)": TALK + HOLD + WRAP},
        {"Talk (min)": TALK / 60, "Hold (s)": HOLD, "Wrap-up": stamps(WRAP / 60, "%H:%M:%S")},
        {"Talk+Hold (s)": TALK + HOLD, "After call work": WRAP},
        PARTS | {"began": stamps(START), "left": stamps(START + (TALK + HOLD + WRAP) / 60)},
        PARTS | {"began": stamps(START), "left": stamps(START + (TALK + HOLD) / 60)},
    ],
)
def test_talk_and_hold_are_the_service_and_wrap_up_is_apart(read, columns):
    found = read({"came": stamps(CAME)} | columns).customers
    assert 60 * found.services == pytest.approx(TALK + HOLD, abs=1)
    assert 60 * found.wrap_ups == pytest.approx(WRAP)


def test_wrap_up_never_counts_twice(read):
    whole = TALK + HOLD + WRAP
    for columns, keys in [
        (PARTS, {"service": "talk (s) + Hold (s)+ACW (s)"}),
        ({"Handle time (s)": whole, "ACW (s)": WRAP}, {}),
    ]:
        found = read({"came": stamps(CAME)} | columns, **keys).customers
        assert (60 * found.services, found.wrap_ups) == (pytest.approx(whole), None)


def test_a_hold_that_unanswered_callers_have_is_the_wait(read):
    columns = {"came": stamps(CAME), "Hold (s)": HOLD, "Talk (s)": TALK * ~LOST}
    found = read(columns | {"Missed": LOST}, abandoned="missed").customers
    assert 60 * found.waits == pytest.approx(HOLD)
    assert 60 * found.services[~found.abandoned] == pytest.approx(TALK[~LOST])


def test_a_wait_that_cannot_be_read_is_not_passed_over(read):
    with pytest.raises(desim.InputError, match='"5 s" is not a number.*"Wait" has'):
        read({"came": stamps(CAME), "TALK (S)": TALK, "Wait": ["5 s"] * N})


def test_agents_and_callers(read):
    agents, callers = np.arange(N) % 3, np.arange(N) * 7 % 50
    columns = TIMES | {
        "Call ID": range(N),
        "Agent group": ["a"] * N,
        "status": np.where(LOST, "lost", "ok"),
    }
    names = np.where(LOST, "NO_SERVER", np.array(["Ann", "Bo", "Cy"])[agents])
    found = read(columns | {"Agent": names, "ANI": callers}).customers
    assert found.agents.tolist() == np.where(LOST, -1, agents).tolist()
    assert ((found.callers == -1) == (callers == 0)).all()
    assert len(set(zip(found.callers, callers, strict=True))) == found.callers.max() + 2 == 50

    found = read(columns | {"Agent": np.where(LOST, "", agents), "Customer ID": range(N)}).customers
    assert (found.agents.max(), found.callers) == (2, None)
    assert read(columns | {"Agent": (agents + 1) * ~LOST}).customers.agents[LOST].max() == -1


def test_a_switch_log_with_a_menu_needs_no_options(read):
    in_menu = np.arange(N) % 20 == 3
    wait, talk = np.where(LOST, HOLD, WAIT) * ~in_menu, TALK * ~LOST

    def clock(minutes, known=True):
        return stamps(minutes * known, "%H:%M:%S")

    columns = {
        "date": stamps(CAME, "%y%m%d"),
        "menu_entry": clock(CAME - 0.5),
        "menu_exit": clock(CAME),
        "queue_start": clock(CAME, wait > 0),
        "queue_exit": clock(CAME + wait / 60, wait > 0),
        "queue_time": wait,
        "talk_start": clock(START, ~LOST),
        "talk_end": clock(END, ~LOST),
        "talk_time": talk,
        "outcome": np.where(LOST, "HANG", "AGENT"),
    }
    log = read(columns)
    assert read.table.arrival == "menu_exit"
    assert 60 * log.customers.waits == pytest.approx(wait[~in_menu])
    assert log.customers.abandoned.sum() == (LOST & ~in_menu).sum()
    assert f"before joining the queue: {in_menu.sum()} " in log.dropped[0]


INTERVALS = {"Interval": ["9:00", "9:30", "10:00", "10:30"], "Calls": [10, 30, 20, 0]}


@pytest.mark.parametrize(
    "columns",
    [
        {"Calls abandoned": [2, 3, 0, 0], "Answered within 20s": [5, 27, 20, 0]},
        {"Abandon rate": [0.2, 0.1, 0, "#DIV/0!"], "Service level": [0.5, 0.9, 1, "#DIV/0!"]},
        {"Aban %": [20, 10, 0, ""], "SL": ["50%", "90%", "100%", "-"]},
        {"Abandoned": [2, 3, 0, 0], "Abandoned %": [9, 9, 9, 9], "Service Level": [50, 90, 100, 0]},
    ],
)
def test_an_interval_export_is_merged_with_the_right_weights(read, columns):
    others = {"Agents required": [9] * 4, "Agents": [2, 5, 4, 3], "ASA": [45, 10, 6, 0]}
    found = read(INTERVALS | {"AHT (s)": [60] * 4} | others | columns, every=60).bins.measures
    assert {key: values[0].tolist() for key, values in found.items()} == {
        "staff": [3.5, 3.5],
        "abandoned": pytest.approx([5, 0]),
        "on_time": pytest.approx([0.8, 1]),
        "wait_served": pytest.approx([18, 6]),
    }


def test_a_service_level_for_another_limit_is_not_used(read):
    assert not read(INTERVALS | {"SL 30s": [0.5] * 4}, service_mean=3).bins.measures


@pytest.mark.parametrize("aht", [{}, {"AHT (s)": [240] * 4}, {"AHT (s)": [180] * 4}])
def test_averages_add_up_to_one_handle_time(read, aht):
    parts = {"Avg talk (s)": [150] * 4, "Avg hold (s)": [30] * 4, "Avg wrap (s)": [60] * 4}
    read(INTERVALS | {"Handled": INTERVALS["Calls"]} | parts | aht)
    assert read.averages.distribution.mean == 4


def test_flags_name_the_columns_of_an_export(command):
    log = save("log.csv", INTERVALS | {"x": [2, 5, 4, 3], "y": [1, 2, 0, 0], "z": [9, 8, 7, 0]})
    flags = ("--staff", "x", "--abandoned", "y", "--asa-column", "z", "--unit", "asa=seconds")
    out = command("draft", log, "a.toml", "--wait-limit", 1, "--service-mean", 3, *flags).out
    written = tomllib.loads(Path("a.toml").read_text())["log"]
    assert [written[key] for key in ("staff", "abandoned", "asa")] == ["x", "y", "z"]
    assert "the staff in each interval" in out
    assert "not used" not in out


def test_a_question_names_only_flags_that_the_command_has(command):
    log = save("log.csv", INTERVALS | {"AHT": ["04:36"] * 4})
    err = command("draft", log, "a.toml", "--wait-limit", 1, expect=2).err
    assert ("--clock" in err, "--kind" in err) == (True, False)


def test_a_quiet_night_is_open_and_a_few_strays_are_not(read):
    for night, hours in [(0.7, "round the clock"), (0.05, "05:00 to 00:00")]:
        counts = np.random.default_rng(1).poisson(([night] * 5 + [100] * 19) * 14)
        log = read({"from": stamps(60 * np.arange(14 * 24)), "calls": counts}, service_mean=3)
        assert log.bins.describe_hours() == hours


def test_the_small_hours_belong_to_the_weekday_before(read):
    came = arrivals([9] * 2 + [0] * 16 + [9] * 6, 15)
    came = came[(came > 600) & (came < 14.5 * 1440)]
    log = read({"came": stamps(came)}, weekdays="Mon-Fri", working_days=True)
    assert log.bins.describe_hours() == "18:00 to 02:00 on Mon, Tue, Wed, Thu, Fri"
    assert log.bins.counts.sum() == ((came - 600) // 1440 % 7 < 5).sum()
    # A stored study without the key has a staff for each interval of the calendar's days.
    log = read({"came": stamps(came)}, weekdays="Mon-Fri")
    assert log.bins.counts.sum() == (came // 1440 % 7 < 5).sum()


@pytest.mark.parametrize("timed", [0.03, 0.7])
def test_patience_counts_those_whose_wait_was_not_timed(read, timed):
    rng, came = np.random.default_rng(1), arrivals(OFFICE, 12)
    start, end = served(came, rng.exponential(4, len(came)), 2, rng.exponential(4, len(came)))
    lost = np.isnan(start)
    end[lost & (rng.random(len(came)) > timed)] = np.nan
    columns = {"a": stamps(came), "b": stamps(start), "c": stamps(end), "abandoned": lost}
    patience = read(columns).patience
    assert len(patience.values) == lost.sum()
    assert fit_input(patience, "exponential").distribution.mean == pytest.approx(4, rel=0.2)


def test_a_few_bad_rows_are_counted_and_can_be_skipped(read):
    columns = {"came": stamps(CAME), "talk_sec": TALK.tolist()}
    columns["came"][0] = columns["came"][9] = "2026-04-13 12:5"
    columns["talk_sec"][20], columns["talk_sec"][30] = "4o", "#REF!"
    with pytest.raises(desim.InputError, match='"came" has 2 such.* 4 of .*set skip_bad_rows'):
        read(columns)
    log = read(columns, skip_bad_rows=True)
    assert 60 * log.customers.services == pytest.approx(np.delete(TALK, [0, 9, 20, 30]))
    assert log.dropped == ["Left out, as a cell cannot be read: 4 (row 2, 11, 22, 32)."]
    columns["talk_sec"][100:150] = ["x"] * 50
    with pytest.raises(desim.InputError, match="too many to skip"):
        read(columns, skip_bad_rows=True)


def test_each_kind_of_row_left_out_has_a_sentence(read):
    columns = TIMES | {"left": stamps(np.where(np.arange(N) == 2, START - 1, END))}
    log = read(columns | {"odd": np.arange(N) % 2}, where=["odd=0"], weekdays="Mon")
    for sentence, words in zip(log.dropped, ["odd = 0", "on Mon", "backwards: 1 "], strict=True):
        assert words in sentence


def test_a_draft_reads_its_log_once_and_a_changed_log_again(command, monkeypatch):
    reads, read_sheets = [], study_log.read_sheets
    monkeypatch.setattr(study_log, "read_sheets", lambda *a: reads.append(a) or read_sheets(*a))
    log = save("log.csv", {"came": stamps(CAME), "talk_sec": TALK})
    command("draft", log, "a.toml", "--wait-limit", 1)
    assert len(reads) == 1
    save("log.csv", {"came": stamps(CAME), "talk_sec": [60] * N})
    assert desim.app.load_study("a.toml").model.stations[0].service.mean == 1
