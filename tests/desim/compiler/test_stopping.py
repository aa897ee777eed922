"""A run that the model stops, or that ends in its exception, does what it does in SimPy."""

import warnings

import pytest
from compiling import always_checked, both_ways, outcome, report_of, script, unchecked

import desim

SOURCE = """
from simpy.core import StopSimulation
class Done(StopSimulation): pass
class Full(Exception): pass
env, log = simpy.Environment(), []
def ticker():
    for _ in range(9):
        yield env.timeout(1)
        log.append(env.now)
def stop(error):
    raise error
def stopper():
    yield env.timeout(2.5)
    {action}
    yield env.timeout(1)
def parent():
    yield env.process(stopper())
env.process(ticker())
process = env.process({process}())
for until in {untils}:
    try: log.append(("returned", env.run(until), env.now))
    except Exception as error: log.append((type(error).__name__, error.args, env.now))
result = log, env
"""


def source(action, process="stopper", untils="(8, None)"):
    return SOURCE.format(action=action, process=process, untils=untils)


STOPS = {
    "a process": source("raise StopSimulation(('full', 3))"),
    "a child": source("raise StopSimulation('child')", "parent"),
    "a subclass": source("raise Done(1, 2)", untils="(None, None)"),
    "no value": source("raise StopSimulation"),
    "the process that is awaited": source("raise StopSimulation(1)", untils="(process,)"),
    "a later run": source("raise StopSimulation(1)", untils="(1, 2, 8, 20)"),
    "a callback": source("env.timeout(1).callbacks.append(lambda _: stop(StopSimulation(2)))"),
    "a callback with no value": source("env.timeout(1).callbacks.append(lambda _: stop(Done()))"),
    "SimPy's callback": source("env.timeout(1, 7).callbacks.append(StopSimulation.callback)"),
    "a failed event": source("env.event().fail(StopSimulation(4))"),
}


@pytest.mark.parametrize("name", STOPS)
def test_stop_simulation_compiles(name):
    compiled, in_simpy = both_ways(STOPS[name])
    assert compiled == in_simpy
    with always_checked():
        report = report_of(script(STOPS[name]))
    assert report.fallback is report.difference is None


def test_a_recorders_last_cycle_does_not_swallow_a_stop():
    stopped = """
env = simpy.Environment()
rec = desim.Recorder(env)
def process():
    yield env.timeout(1)
    rec.regenerate()
    yield env.timeout(10)
    raise simpy.core.StopSimulation(1)
env.process(process())
rec.run(10)
result = env.now"""
    compiled, in_simpy = both_ways(stopped, strict=False)
    assert compiled == in_simpy
    assert "StopSimulation" in str(in_simpy)


def test_an_error_that_the_model_catches_is_named_once_with_the_line_that_raised_it():
    model = script(source("raise Full(N)", "parent"))
    fast = desim.compiled(model)
    with unchecked(), pytest.warns(desim.SimulationWarning) as caught:
        assert [outcome(fast, N=n) for n in (1, 2)] == [outcome(model, N=n) for n in (1, 2)]
    [message] = [str(each.message) for each in caught]
    assert "raise Full(N)\nThis line raises Full, which ends env.run()" in message


@pytest.mark.parametrize("strict", [False, True])
def test_an_error_that_nothing_catches_is_all_that_the_user_sees(strict):
    model = script(source("raise Full(3)", untils="()") + "env.run()")
    with warnings.catch_warnings(action="error"), pytest.raises(Exception, match="3") as caught:
        desim.compiled(model, strict=strict)()
    assert caught.typename == "Full"
    assert caught.value.__context__ is None
