"""The kernels' speed tricks change no number: own draws, packed keys, and line bitmaps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
import models
from desim import Deterministic, Exponential, Gamma, Streams
from models import Pool, QueueNetwork, Station
from models.network.engines.counting import random_buffers

pytestmark = pytest.mark.filterwarnings("ignore::desim.SimulationWarning")


def figures(outcome):
    named = outcome.means() if isinstance(outcome, desim.Cycles) else outcome
    return np.concatenate([np.ravel(named[name]) for name in sorted(named)])


def assert_twins_agree(network):
    ours, simpys = (replace(network, engine=each)(Streams(1)) for each in ("compiled", "simpy"))
    np.testing.assert_allclose(figures(ours), figures(simpys), rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize(
    ("engine", "released"),
    [
        ("compiled", [10.168416497506731, 10.699997424258006]),
        ("uniformized", [10.653918132880525, 10.080532904728905]),
    ],
)
def test_a_released_seed_keeps_its_numbers_even_when_its_streams_are_used_again(engine, released):
    network, streams = models.seven_node_network(3000, engine), Streams(5, 2)
    runs = [network(streams, rates=[3.6, 4.5, 5.9, 4.7, 5.6, 6.2, 4.5]) for _ in released]
    assert [run.means()["in_system"] for run in runs] == pytest.approx(released, rel=1e-9)


@given(
    size=st.sampled_from([1, 3, 15]),
    horizon=st.sampled_from([1, 400, 9000]),
    seed=st.integers(0, 99),
)
@settings(max_examples=12, deadline=None)
def test_the_kernel_draws_what_numpy_would_and_leaves_each_stream_where_numpy_would(
    size, horizon, seed
):
    stations = [
        Station(f"s{i}", Exponential(mean=0.4), arrivals=Exponential(rate=1)) for i in range(size)
    ]
    network = QueueNetwork(stations, np.full((size, size), 0.3 / size), horizon=horizon)
    own, numpys = Streams(seed), Streams(seed)
    numpys["service/s0"]  # once any of its streams is open, Python draws from all
    np.testing.assert_array_equal(figures(network(own)), figures(network(numpys)))
    assert sorted(own.opened) == sorted(numpys.opened)
    assert [own[name].random() for name in own.opened] == [numpys[n].random() for n in own.opened]


def test_it_does_draw_by_itself_and_can_do_without(monkeypatch):
    network = models.seven_node_network(50)
    with monkeypatch.context() as patch:
        patch.setattr(Exponential, "sample", lambda *_: pytest.fail("drawn in Python"))
        patch.setattr(random_buffers, "_matches_numpy", lambda: True)
        expected = figures(network(Streams(1)))
    assert random_buffers._matches_numpy()
    monkeypatch.setattr(random_buffers, "_matches_numpy", lambda: False)
    np.testing.assert_array_equal(figures(network(Streams(1))), expected)


@pytest.mark.parametrize("servers", [1, 3000, 40_000])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_times_of_any_size_keep_their_order_in_an_event_list_of_any_size(servers, unit):
    """Many slots leave the keys few bits for the time, and this gamma gives times like 1e-80."""
    stations = [
        Station(
            "a",
            Gamma(mean=0.5 * unit, sd=4 * unit),
            servers=servers,
            arrivals=Exponential(mean=unit),
        ),
        Station("b", Deterministic(value=unit / 2), capacity=2),
    ]
    assert_twins_agree(QueueNetwork(stations, [[0.2, 0.6], [0, 0]], horizon=400 * unit, warmup=0))


@pytest.mark.parametrize(
    "rule",
    [
        {"discipline": "priority", "servers": 2},
        {"discipline": "priority", "servers": 2, "preempt": "resume"},
        {"discipline": "lifo", "pools": ["crew"]},
    ],
)
def test_more_classes_than_a_word_has_bits(rule):
    names = [f"c{i}" for i in range(70)]
    coming = {name: Exponential(rate=1 / 70) for name in names}
    stations = [
        Station("a", Exponential(mean=1.2), arrivals=coming, **rule),
        Station("b", Exponential(mean=1.2), **rule),
    ]
    pools = [Pool("crew", servers=2)] * ("pools" in rule)
    network = QueueNetwork(
        stations, [[0, 0.4], [0, 0]], classes=names, pools=pools, horizon=400, warmup=0
    )
    assert_twins_agree(network)
