import base64
import html
import json
import os
import pickle
import platform
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import simpy

import desim
import models
import optimizers
from desim.app import write_report
from optimizers import Integer, Problem, Real

pytestmark = pytest.mark.filterwarnings("ignore::desim.SimulationWarning")

NAMES = {
    "units": {"w_q": "minutes", "n_rn": "posts"},
    "labels": {"w_q": "wait for a nurse", "n_rn": "nurses"},
}
NURSES = {"n_rn": Integer(3, 9)}
TWO = {"now": {}, "more": {"n_rn": 4}}
STUDY = """model = "code/ward.py:ward"
seed = 1
variables.beds = {{ type = "integer", low = 22, high = 34 }}
[optimize]
budget = 200
minimize = {}
"""
LEAST_BEDS = '"beds"\nsubject_to = ["cancelled <= 45"]'


def clinic(streams, n_rn=2, load=12.0):
    return {"w_q": load / n_rn + streams["day"].normal(0, 0.01)}


def without_default(streams, n_rn, load=12.0):
    return clinic(streams, n_rn, load)


def fewest(model, **options):
    problem = Problem(model, NURSES, minimize="n_rn", subject_to=["w_q <= 2.6"], **options)
    return optimizers.solve(problem, budget=150, seed=7)


def front_of(model, **options):
    return optimizers.tradeoff(
        model, NURSES, minimize=["n_rn", "w_q"], budget=60, seed=7, **options
    )


def words_in(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.partition("<body>")[2])).split())


def drawn_in(page):
    images = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    return " ".join(n.text or "" for each in images for n in ElementTree.fromstring(each).iter())


@pytest.fixture
def report(tmp_path):
    return lambda result, **options: write_report(result, tmp_path / "r.html", **options).read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("make", "effort"),
    [
        (lambda: desim.compare(clinic, TWO, n=5, seed=7, common=False), "common=False"),
        (lambda: desim.sweep(clinic, {"n_rn": [2, 3], "load": [9, 12]}, n=5, seed=7), "5 of each"),
        (lambda: fewest(clinic).decide(50), "decide=[50]"),
        (lambda: front_of(clinic), "Budget: 60 calls"),
        (lambda: optimizers.select_best(clinic, TWO, minimize="w_q", budget=30, seed=7), "ocba"),
        (lambda: optimizers.sensitivity(clinic, NURSES, budget=40, seed=7), "Method: tornado"),
        (
            lambda: optimizers.calibrate(
                clinic, {"n_rn": Real(1, 5)}, {"w_q": (4, 0.1)}, budget=100, seed=7
            ),
            "Budget: 100 calls",
        ),
    ],
)
def test_each_result_is_labelled_and_can_be_repeated(report, make, effort):
    page = report(make(), title="<Nurses>", **NAMES)
    body, _, appendix = words_in(page).partition("Appendix")
    assert "<h1>&lt;Nurses&gt;</h1>" in page
    drawn = " ".join(drawn_in(page).split())
    assert "wait for a nurse" in body
    assert "wait for a nurse (minutes)" in drawn or "nurses (posts)" in drawn
    assert not re.search("w_q|n_rn", body + drawn)
    versions = f"Python {platform.python_version()}, numpy {np.__version__}, simpy"
    for fact in ("Model: clinic, in test_write_report.py", "load", "Seed: 7", effort, versions):
        assert fact in appendix


def test_results_of_other_kinds(report):
    def stock(streams):
        return {"s": 9 * 0.5 ** np.arange(200) + streams["noise"].random(200)}

    warmup = desim.find_warmup(stock, "s", seed=1)
    assert '"stock" has settled' in words_in(report(warmup, labels={"s": "stock"}))
    assert "stored without it" in report(pickle.loads(pickle.dumps(warmup)))
    fit = desim.fit([4] * 40)
    assert "with mean 4 days" in report(fit, units={fit.name: "days"})
    bare = optimizers.minimize(lambda x, s: x[0] ** 2, [3], method="rps", budget=30, seed=1)
    assert "x 0 from 3 to" in report(bare)


def test_an_adapted_model_has_its_warm_up_and_defaults_recorded(report):
    def desk(clerks=2, length=20):
        env = simpy.Environment()
        till = simpy.Resource(env, clerks)
        till.request()
        env.run(length)

    run = desim.replicate(desim.adapt(desk, watch=["till"], warmup=5), {"length": 30}, n=2)
    text = words_in(report(run))
    for fact in ("Warm-up: 5", "Settings: length=30", "defaults: clerks=2", f"Seed: {run.seed}"):
        assert fact in text


@pytest.mark.parametrize(
    ("result", "options", "complaint"),
    [
        ({"w_q": 1}, {}, "takes a Run, Comparison.* not a dict"),
        (None, {"units": {"wq": "minutes"}}, 'in units, "wq".*Known: w_q, n_rn, load'),
        (None, {"labels": {"w_q": 3}}, "labels must give a text"),
        (None, {"labels": ["w_q"]}, "labels must give a text"),
    ],
)
def test_bad_input_is_refused(report, result, options, complaint):
    with pytest.raises(desim.InputError, match=complaint):
        report(result or desim.replicate(clinic, n=2), **options)


def test_many_outputs_are_folded_behind_the_named_ones(report):
    def wide(streams):
        return {"day": streams["x"].random(300), **{f"k{i}": i for i in range(60)}}

    page = report(desim.replicate(wide, n=3, seed=1), labels={"k59": "cost"})
    shown = re.sub("<details>.*?</details>", "", page)
    assert "In this simulation, the cost is 59." in shown
    assert re.findall("<tr><td>([^<]*)", shown) == ["cost", *(f"k{i}" for i in range(39))]
    assert re.findall("<summary>([^<]*)", page) == ["20 more outputs", "day: 300 entries"]


def test_today_is_the_start_or_the_default_or_absent(report):
    assert "Change n rn from 8 to 5." in report(fewest(clinic, start={"n_rn": 8}))
    by_default = words_in(report(fewest(clinic), **NAMES))  # which is outside the range
    assert "Change nurses from 2 to 5 posts." in by_default
    assert re.search(r"is then 2\.[34].*against (6\.0|5\.9)\d* minutes .* today", by_default)
    absent = words_in(report(fewest(without_default), **NAMES))
    assert "Set nurses to 5 posts." in absent
    assert not re.search("(?i)today|start|before", absent)


def test_today_in_a_trade_off(report):
    assert re.search(r"Today, with n rn at 2, the w q is (6\.0|5\.9)", report(front_of(clinic)))
    assert not re.search("(?i)today|start", words_in(report(front_of(without_default))))


def test_a_default_that_fails_is_reported_and_not_compared_with(report):
    def model(streams, n_rn=0):
        return clinic(streams, n_rn)

    text = words_in(report(fewest(model)))
    assert "Change n rn from 0 to 5. The" in text
    assert "Today's settings could not be simulated" in text


def test_a_network_gets_its_sections(report):
    times = desim.Exponential(rate=1)
    stations = [
        models.Station("till", desim.Exponential(rate=0.8), arrivals=times, wait_limit=1),
        models.Station("door", times, servers=2),
    ]
    network = models.QueueNetwork(
        stations, {"till": {"door": 1}}, horizon=50, warmup=5, time_unit="hours", engine="simpy"
    )
    problem = Problem(network, {"servers": Integer(2, 3, size=2)}, minimize="in_system")
    result = optimizers.solve(problem, budget=30, seed=1)
    text = words_in(report(result, labels={"wait": "queueing time"}))
    for part in ("servers at till", "today is unstable", "The plans side by side", "The network"):
        assert part in text
    assert "queueing time (hours), after" in text
    assert "Warm-up: 5 hours" in text
    with pytest.raises(desim.InputError, match="in hours, not minutes"):
        report(result, units={"wait": "minutes"})


def ward(default, minimize=LEAST_BEDS):
    """A study of a model that changes directory, at import and in each call."""
    Path("code/data").mkdir(parents=True)
    Path("code/ward.py").write_text(f"""import os
os.chdir("code")
def ward(streams, beds{default}):
    os.chdir(os.path.join(os.path.dirname(__file__), "data"))
    return {{"cancelled": 10 * (35 - beds) + streams["x"].normal()}}
""")
    Path("study.toml").write_text(STUDY.format(minimize))
    return "study.toml"


@pytest.mark.parametrize(
    ("default", "opening", "columns"),
    [
        ("=24", "Change beds from 24 to 31.", "today best found"),
        ("=40", "Change beds from 40 to 31.", "today best found"),
        ("=None", "Set beds to 31.", "best found"),
    ],
)
def test_a_command_invents_no_today(command, tmp_path, default, opening, columns):
    out = command("optimize", ward(default), "--report", "r.html").out
    assert " ".join(out.splitlines()[0].split()) == columns
    assert ("start" in out) == ("today" in columns)
    assert opening in (tmp_path / "r.html").read_text("utf-8")


def test_files_survive_a_model_that_changes_directory(command, tmp_path):
    files = {"--report": "r.html", "--json": "r.json", "--csv": "r.csv", "--journal": "r.journal"}
    command("optimize", ward("", '["beds", "cancelled"]'), *(w for f in files.items() for w in f))
    assert set(files.values()) <= set(os.listdir(tmp_path))
    assert json.loads((tmp_path / "r.json").read_text())["start"] is None


def test_a_relative_path_is_that_at_the_call(tmp_path, monkeypatch):
    def model(streams, n_rn=2):
        os.chdir(tmp_path / "data")
        return clinic(streams, n_rn)

    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path)
    result = fewest(model)
    os.chdir(tmp_path)
    write_report(result, "r.html")
    assert (tmp_path / "r.html").exists()
    assert Path.cwd() == tmp_path / "data"
