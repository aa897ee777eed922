"""Outputs that a network has only on request: the ASA and the occupancy, split further."""

from dataclasses import replace

import numpy as np
import pytest

import desim
import models
import optimizers
from desim import Exponential, Schedule
from desim.app import load_study
from desim.outputs.declarations import EXTRA_OUTPUTS

ASA = "wait_served_by_interval"


def desk(rates=(2, 2), staff=3, repeat=True, **options):
    station = models.Station(
        "desk",
        Exponential(mean=1),
        arrivals=Schedule(list(rates), 60, repeat),
        servers=Schedule(list(np.broadcast_to(staff, len(rates))), 60, repeat),
        patience=Exponential(mean=2),
        wait_limit=0.3,
    )
    return models.QueueNetwork([station], **options)


def two_skills(**options):
    calls = {"sales": Schedule([1, 0, 2], 60), "help": Schedule([1, 1, 1], 60)}
    station = models.Station(
        "desk", Exponential(mean=1), arrivals=calls, patience=Exponential(mean=2), pools=["a", "b"]
    )
    pools = [
        models.Pool("a", servers=Schedule([2, 1, 3], 60)),
        models.Pool("b", servers=Schedule([1, 0, 1], 60)),
    ]
    return models.QueueNetwork([station], classes=["sales", "help"], pools=pools, **options)


def test_the_asa_of_a_flat_day_is_erlang_as():
    found = desim.replicate(desk(days=100, extra_outputs=[ASA]), n=10, seed=1)[ASA]
    exact = models.erlang_a(arrival_rate=2, service_rate=1, servers=3, patience=2)
    assert (abs(found.mean - exact.wait_served) < 4 * found.se).all()
    assert (abs(found.mean - exact.wait) > 4 * found.se).all()


def test_the_asa_is_that_of_the_event_log_by_interval_of_arrival():
    network = desk((3, 0, 1), (3, 1, 1), repeat=False, days=3, extra_outputs=[ASA])
    arrived, waits = {}, [[], [], []]
    for event in network.event_log(seed=2).records():
        who = event["day"], event["customer"]
        if event["event"] == "arrives":
            arrived[who] = event["time"]
        elif event["event"] == "starts":
            waits[int(arrived[who] // 60)].append(event["time"] - arrived[who])
    expected = [np.mean(each or [0]) for each in waits]
    assert network(desim.Streams(2)).means()[ASA][0] == pytest.approx(expected)


def test_both_engines_agree_and_other_outputs_stay_as_they_were():
    plain = two_skills(days=2)
    network = replace(plain, extra_outputs=EXTRA_OUTPUTS)
    before, after, twin = (
        each(desim.Streams(1)).means()
        for each in (plain, network, replace(network, engine="simpy"))
    )
    assert after.keys() - before.keys() == set(EXTRA_OUTPUTS)
    assert all(np.array_equal(before[name], after[name]) for name in before)
    for name in EXTRA_OUTPUTS:
        assert after[name] == pytest.approx(twin[name])
    assert "wait_served" in str(desim.replicate(network, n=2, seed=1))


def test_the_pools_occupancies_add_up_to_the_stations_work():
    network = two_skills(days=2, extra_outputs=["utilization_by_pool_by_interval"])
    means, staff = network(desim.Streams(1)).means(), network.staffing()[1:]
    work = means["utilization_by_interval"][0] * staff.sum(axis=0)
    by_pool = (means["utilization_by_pool_by_interval"] * staff).sum(axis=0)
    assert by_pool[[0, 2]] == pytest.approx(work[[0, 2]])


def test_answering_nobody_is_no_short_asa():
    means = desk(staff=0, days=20, extra_outputs=[ASA])(desim.Streams(1)).means()
    assert means[ASA] == pytest.approx(2, rel=4 / 2400**0.5)  # the mean patience


def test_naming_it_without_the_option_says_what_to_write():
    advice = rf'extra_outputs=\["{ASA}"\]'
    staff = {"staff": optimizers.Integer(1, 9, size=2)}
    with pytest.raises(desim.InputError, match=advice):
        optimizers.Problem(desk(), staff, minimize="sum(staff)", subject_to=[f"{ASA} <= 0.3"])
    with pytest.raises(desim.InputError, match=advice):
        desim.replicate(desk(days=1), n=2)[ASA]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["asa_by_interval"], f'Did you mean "{ASA}"'),
        (["wait_served_by_class"], "needs a network with classes"),
        (["utilization_by_pool_by_interval"], "needs a network with pools"),
        (3, "a list of outputs' names"),
    ],
)
def test_bad_requests(given, message):
    with pytest.raises(desim.InputError, match=message):
        desk(extra_outputs=given)


@pytest.mark.parametrize(
    ("key", "target", "has_it"),
    [("", ASA, True), ("", "wait_served", False), (f'extra_outputs = ["{ASA}"]', "wait", True)],
)
def test_a_study_requests_what_it_names(tmp_path, key, target, has_it):
    (tmp_path / "desk.toml").write_text(f"""
        [network]
        {key}
        [[network.stations]]
        name = "desk"
        service = {{ distribution = "exponential", mean = 1 }}
        arrivals = {{ rates = [1, 2], every = 60 }}
        servers = [3, 4]
        [variables.staff]
        low = 1
        high = 9
        [optimize]
        minimize = "sum(staff_time)"
        subject_to = ["{target} <= 0.3"]
    """)
    assert (ASA in load_study(tmp_path / "desk.toml").model.output_names) == has_it
