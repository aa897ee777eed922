"""find_warmup, on curves whose transient is known."""

import numpy as np
import pytest
import scipy.linalg
import simpy
from support import clinic, least_share

import desim
import models
from desim import find_warmup


def curve(shape, noise=0.05):
    return lambda streams: {
        "y": shape(np.arange(1000)) + noise * streams["a"].standard_normal(1000)
    }


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    "transient",
    [
        lambda t: -np.exp(-t / 30),
        lambda t: 3 * np.exp(-t / 30),
        lambda t: -np.exp(-t / 30) * np.cos(t / 8),  # it crosses its level early
    ],
)
def test_the_warm_up_outlasts_the_transient_and_not_by_far(transient, noise):
    found = find_warmup(curve(lambda t: 5 + transient(t), noise), "y", seed=1)
    assert 30 * np.log(100) <= found.length <= 330
    assert found.level == pytest.approx(5, abs=0.01)
    assert any("same path" in each for each in found.warnings) == (not noise)
    assert any("runs are short" in each for each in found.warnings) == (found.length > 1000 / 6)


def test_a_queue_is_followed_from_the_start_whatever_its_own_warm_up(tmp_path):
    settings = {"servers": 3, "horizon": 60, "warmup": 30}
    for name, exact in [("desk_busy", 1.8), ("desk_wait", 0.0591)]:
        found = find_warmup(clinic, name, settings, seed=1, journal=tmp_path / name)
        assert found.means[0] < 0.8 * exact
        assert found.level == pytest.approx(exact, rel=0.03 if name == "desk_busy" else 0.25)
        assert 0.3 < found.length < 10
    again = find_warmup(clinic, name, settings, seed=1, journal=tmp_path / name, workers=2)
    assert str(again) == str(found)
    assert found.plot().patches[0].get_width() == found.length


def test_an_overloaded_queue_never_settles():
    with pytest.warns(desim.SimulationWarning, match="never settles .* rising"):
        found = find_warmup(clinic, "desk_queue", {"servers": 1, "horizon": 30}, seed=1)
    assert (found.settled, found.length) == (False, None)
    assert not found.plot().patches


def test_runs_that_cannot_tell_say_so():
    def walk(streams):
        return {"y": streams["a"].standard_normal(1000).cumsum()}

    for model in (walk, curve(lambda t: 1.0 * (t > 300))):
        found = find_warmup(model, "y", seed=1)
        assert not found.settled
        assert "cannot show" in found.message


def test_a_daily_pattern_is_judged_by_whole_days():
    def ward(streams, days=60):
        env = simpy.Environment()
        beds = desim.Recorder(env).watch("beds", simpy.Resource(env, 99), profile=(2, 12))

        def stay():
            with beds.request():
                yield env.timeout(streams["stay"].exponential(48))

        def source():
            for arrival in desim.arrivals(env, desim.Schedule([0, 1], 12), streams["come"]):
                yield arrival
                env.process(stay())

        env.process(source())
        env.run(until=24 * days)

    found = find_warmup(ward, "beds_busy", n=10, seed=1)
    assert found.length % 24 == 0
    assert np.exp(-found.length / 48) < 0.02  # what is left of the empty start
    assert found.level == pytest.approx(24, abs=1)
    with pytest.raises(desim.InputError, match="only 5 whole periods"):
        find_warmup(ward, "beds_busy", {"days": 5}, n=5)


def test_what_cannot_be_followed():
    for model, name, message in [
        (lambda streams: clinic(streams, horizon=5), "desk_queu", 'Did you mean "desk_queue"'),
        (lambda streams: 1.0, "value", "cannot be followed through time"),
        (models.seven_node_network(5, "simpy"), "wait", "its own warm-up"),
    ]:
        with pytest.raises(desim.InputError, match=message):
            find_warmup(model, name)


@pytest.mark.slow
def test_little_bias_is_left_in_a_queue_and_few_false_alarms_are_raised():
    def present(streams, load):
        events = streams["a"].poisson(1 + load, 3000).cumsum()
        walk = np.where(streams["a"].random(events[-1]) < load / (1 + load), 1, -1).cumsum()
        return {"n": (walk - np.minimum.accumulate(walk).clip(max=0))[events - 1]}

    def lengths(load):
        return [find_warmup(present, "n", {"load": load}, seed=seed).length for seed in range(200)]

    found = [each for each in lengths(0.8) if each is not None]
    assert len(found) / 200 >= least_share(0.98, 200)
    rates = np.diag(np.full(199, 0.8), 1) + np.diag(np.ones(199), -1)
    chances = scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) * np.median(found))[0]
    assert chances @ np.arange(200) == pytest.approx(4, rel=0.05)
    assert not any(lengths(1.0))
