"""Wrap-up, shrinkage, redials, days that vary, and the what-if settings, against formulas."""

from dataclasses import replace

import numpy as np
import pytest

import desim
import models
from desim import Deterministic, Exponential, Schedule, Streams
from desim.errors import InputError, UnstableError
from models import Breakdowns, Pool, QueueNetwork, Redial, ServiceBatch, Station

UNIT = Exponential(mean=1)
AGAIN = Redial(chance=0.4, delay=Exponential(mean=2))


def desk(rate=1.0, service=UNIT, **options):
    return Station("desk", service, arrivals=Exponential(rate=rate), **options)


def simulated(station, n=20, settings=None, **options):
    network = QueueNetwork([station], **{"horizon": 4000} | options)
    return desim.replicate(network, settings, n=n, seed=1)


def agrees(estimate, exact):
    return bool(np.all(np.abs(estimate.mean - exact) <= 4 * estimate.se))


def test_wrap_up_holds_the_server_but_not_the_customer():
    run = simulated(desk(0.5, wrap_up=Deterministic(value=0.4)))
    wait = 0.5 * (2 + 2 * 0.4 + 0.4**2) / (2 * (1 - 0.7))  # Pollaczek-Khinchine
    assert agrees(run["wait"], wait)
    assert agrees(run["time_in_system"], wait + 1)
    assert agrees(run["utilization"], 0.7)


def test_a_day_waits_for_its_last_wrap_up():
    once = Station(
        "desk",
        Deterministic(value=1),
        arrivals=Deterministic(value=99),
        wrap_up=Deterministic(value=5),
        servers=Schedule([1], 4, repeat=False),
    )
    means = QueueNetwork([once], days=3)(Streams(1)).means()
    assert (means["after_hours"], means["utilization"]) == (2, 1)


@pytest.mark.parametrize("servers", [1, 3, 20])
def test_servers_who_are_never_idle_lose_exactly_their_shrinkage(servers):
    run = simulated(desk(3 * servers, servers=servers, capacity=servers + 30, shrinkage=0.3))
    assert agrees(run["throughput"], 0.7 * servers)
    assert agrees(run["utilization"], 1)


def test_idle_servers_are_absent_too():
    """With hardly any work, a customer waits only if both servers happen to be away."""
    run = simulated(desk(0.002, Deterministic(value=1), servers=2, shrinkage=0.5), horizon=10**5)
    assert agrees(run["delayed"], 0.25)


def test_shrinkage_follows_the_staff_of_each_interval():
    staff = Schedule([2, 12, 5], 200)
    flooded = Station(
        "desk", UNIT, arrivals=Schedule([30] * 3, 200), servers=staff, capacity=40, shrinkage=0.25
    )
    run = desim.replicate(QueueNetwork([flooded], days=4), n=20, seed=1)
    assert run["utilization_by_interval"].mean == pytest.approx(np.ones((1, 3)), abs=0.03)
    assert run["staff_by_interval"].mean.tolist() == [[2, 12, 5]]


def test_lost_time_counts_in_the_load():
    network = QueueNetwork([desk(1, servers=2, wrap_up=Exponential(mean=0.5), shrinkage=0.2)])
    assert network.loads() == pytest.approx([1.5 / 1.6])
    assert network.limits()["servers"][0] == [2]
    with pytest.raises(UnstableError, match=r"load 1\.07"):
        network.check(shrinkage=0.3)
    with pytest.raises(InputError, match="shrinkage"):
        network.exact()
    pooled = QueueNetwork([desk(pools=["team"])], pools=[Pool("team", servers=4, shrinkage=0.5)])
    assert pooled.loads() == pytest.approx([0.5])


def test_erlang_c_plans_for_lost_time():
    day = Station(
        "desk",
        Exponential(mean=2),
        arrivals=Schedule([100 / 30], 30),
        servers=20,
        wait_limit=1 / 3,
        wrap_up=UNIT,
    )
    assert QueueNetwork([day]).erlang_c_plan(0.8).values == (14,)
    assert QueueNetwork([replace(day, shrinkage=0.3)]).erlang_c_plan(0.8).values == (20,)


def test_redials_agree_with_their_markov_chain():
    rate, most = 1.2, 25
    Q = np.zeros((most, most, most, most))  # from and to (present, waiting to redial)
    for n, k in np.ndindex(most - 1, most - 1):
        abandons = max(n - 1, 0)
        Q[n, k, n + 1, k] += rate
        Q[n, k, n + 1, k - 1] += k / AGAIN.delay.mean
        Q[n, k, n - 1, k] += min(n, 1) + abandons * (1 - AGAIN.chance)
        Q[n, k, n - 1, k + 1] += abandons * AGAIN.chance
    Q = Q[:-1, :-1, :-1, :-1].reshape((most - 1) ** 2, -1)
    Q -= np.diag(Q.sum(axis=1))
    Q[:, 0] = 1
    p = np.linalg.solve(Q.T, np.eye(len(Q))[0]).reshape(most - 1, -1)
    counts = np.arange(most - 1)
    offered = rate + p.sum(axis=0) @ counts / AGAIN.delay.mean
    run = simulated(desk(rate, patience=UNIT, redial=AGAIN))
    assert agrees(run["in_system"], p.sum(axis=1) @ counts)
    assert agrees(run["abandoned"], p.sum(axis=1) @ (counts - 1).clip(min=0) / offered)


@pytest.mark.parametrize("engine", ["compiled", "simpy"])
def test_nobody_redials_while_it_is_closed(engine):
    rates = Schedule([2, 0, 2], 5, repeat=False)
    station = Station("desk", UNIT, arrivals=rates, patience=UNIT, redial=AGAIN)
    network = QueueNetwork([station], days=100, engine=engine)
    first, closed, last = network(Streams(1)).means()["arrivals_by_interval"][0]
    assert closed == 0
    assert min(first, last) > 10


def test_a_days_count_is_negative_binomial_and_its_sources_vary_together():
    rates = Schedule([3, 1], 25, repeat=False)
    stations = [Station(name, UNIT, arrivals=rates, servers=9) for name in "ab"]
    network = QueueNetwork(stations, days=1, day_variation=0.2)
    counts = np.array(
        [network(Streams(1, k)).means()["arrivals_by_interval"].sum(axis=1) for k in range(300)]
    )
    assert counts.mean() == pytest.approx(100, abs=4 * 22 / 300**0.5)
    assert np.cov(counts.T) == pytest.approx(np.array([[500, 400], [400, 500]]), abs=4 * 42)


def test_each_day_of_a_week_has_its_own_volume():
    week = Station("desk", Exponential(mean=0.01), arrivals=Schedule([50] * 4, 12), servers=9)
    network = QueueNetwork([week], days=1, warmup=0, time_unit="hours", day_variation=0.3)
    counts = [network(Streams(1, k)).means()["arrivals_by_interval"][0] for k in range(200)]
    correlations = np.corrcoef(np.transpose(counts))
    assert min(correlations[0, 1], correlations[2, 3]) > 0.95
    assert abs(correlations[1, 2]) < 4 / 200**0.5


@pytest.mark.parametrize(
    ("settings", "changed"),
    [
        ({"handle_time": 2}, {"service": Exponential(mean=2), "wrap_up": Exponential(mean=1)}),
        ({"patience": 0.5}, {"patience": Exponential(mean=0.5)}),
        ({"extra_staff": -2}, {"servers": Schedule([1, 0, 3], 10)}),
        ({"shrinkage": 0.2}, {"shrinkage": 0.2}),
    ],
)
def test_a_what_if_equals_the_changed_network(settings, changed):
    options = {"wrap_up": Exponential(mean=0.5), "patience": UNIT, "redial": AGAIN}
    station = desk(servers=Schedule([2, 0, 5], 10), **options)
    found = QueueNetwork([station], days=9, warmup=30)(Streams(1), **settings).means()
    rebuilt = QueueNetwork([replace(station, **changed)], days=9, warmup=30)(Streams(1)).means()
    assert found["wait"] == pytest.approx(rebuilt["wait"])


def test_what_ifs_have_exact_answers_too():
    network = QueueNetwork([desk(servers=2)])
    exact = models.mmc(arrival_rate=1, service_rate=0.8, servers=3)
    assert network.exact(handle_time=1.25, extra_staff=1)["wait"] == pytest.approx([exact.wait])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: desk(shrinkage=30), "as in 0.3 for 30%"),
        (lambda: desk(shrinkage=0.1, servers=np.inf), "finite number"),
        (lambda: desk(shrinkage=0.1, pools=["team"]), "give shrinkage to a Pool"),
        (lambda: desk(wrap_up=UNIT, discipline="sharing"), "wrap_up has no"),
        (lambda: desk(wrap_up=UNIT, service_batch=ServiceBatch(most=2)), "not a service batch"),
        (lambda: desk(redial=AGAIN), "needs a patience"),
        (lambda: desk(redial=0.3, patience=UNIT), "models.Redial"),
        (lambda: Redial(chance=1, delay=UNIT), "under 1"),
        (lambda: QueueNetwork([desk()], day_variation=0.1), "as a Schedule"),
        (lambda: QueueNetwork([desk()], day_variation=13), "as in 0.1 for 10%"),
        (lambda: QueueNetwork([desk(0.5)])(Streams(1), shrinkage=0.1), "first give a station"),
        (lambda: QueueNetwork([desk(0.5)])(Streams(1), patience=2), "none has one"),
        (
            lambda: QueueNetwork(
                [desk(wrap_up=UNIT, breakdowns=Breakdowns(uptime=UNIT, repair=UNIT))]
            ),
            "servers with breakdowns",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
