"""Outputs follow from their declarations, and distributions are known by their properties."""

import math

import pytest
import scipy.stats

import desim
from desim import Distribution, Exponential, Streams
from desim.app.units import unit_of
from desim.outputs.declarations import measure_of
from models import Pool, QueueNetwork, Station

ONE = Exponential(mean=1)


@pytest.mark.parametrize(
    ("name", "unit", "label"),
    [
        ("wait_p99_9_by_class", "minutes", "wait at percentile 99.9"),
        ("served_by_pool", "per minute", "rate of completed services"),
        ("staff_by_interval", "", "number of servers on duty"),
    ],
)
def test_a_split_or_a_percentile_has_the_unit_and_label_of_its_measure(name, unit, label):
    assert (unit_of(name, "minutes"), measure_of(name).label) == (unit, label)


def test_a_heavy_tail_affects_mean_waits_in_any_split_even_through_a_function():
    station = Station("a", scipy.stats.pareto(2.5, scale=0.1), arrivals={"x": ONE})
    network = QueueNetwork([station], classes=["x"], horizon=200)
    run = desim.replicate(lambda streams: network(streams).means(), n=5, seed=1)
    assert run.bias_bound(["wait"]) == run.bias_bound(["wait_by_class"]) == math.inf
    assert run.bias_bound(["on_time_by_class"]) == 0


def test_a_distribution_that_declares_itself_exponential_has_formulas_and_keeps_its_sampler():
    class Memoryless(Distribution):
        mean = sd = 0.5
        is_exponential = has_density = is_stateless = True

        def sample(self, stream, size):
            return stream.exponential(0.5, size)

    stations = [Station("a", Memoryless(), arrivals=ONE, servers=2)]
    compiled, simpy = (QueueNetwork(stations, engine=each) for each in ("compiled", "simpy"))
    assert compiled.exact()["in_system"] == pytest.approx(8 / 15)  # M/M/2 at a load of 1/4
    assert compiled(Streams(1)).means()["count"] == pytest.approx(
        simpy(Streams(1)).means()["count"]
    )


class UnitUniform(Distribution):
    mean = 0.5

    def sample(self, stream, size):
        return stream.random(size)


@pytest.mark.parametrize("classes", [[], ["x"]])
def test_the_mg1_formula_asks_for_a_missing_sd_and_uses_a_declared_one(classes):
    def exact(service):
        return QueueNetwork([Station("a", service, arrivals=ONE)], classes=classes).exact()

    for service in (UnitUniform(), UnitUniform().scaled_by(0.5)):
        with pytest.raises(desim.InputError, match=r'tation "a".*Give it an `sd`'):
            exact(service)
    declared = UnitUniform()
    declared.sd = 12**-0.5
    assert exact(declared)["wait"] == pytest.approx([1 / 3])  # Pollaczek–Khinchine


def test_a_station_has_the_servers_of_all_its_pools():
    stations = [Station("a", ONE, arrivals=ONE, pools=["p", "q"]), Station("b", ONE, pools=["q"])]
    network = QueueNetwork(stations, pools=[Pool("p"), Pool("q")])
    assert network.servers_by_station(servers=[2, 3]).tolist() == [[5], [3]]
