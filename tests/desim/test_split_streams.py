"""`split_streams=True`: a stream for each place in the source that draws."""

import random
from functools import partial

import numpy as np
import pytest
import simpy
from scipy import stats

import desim
from desim import Streams, adapt
from optimizers import Problem, Real, solve

pytestmark = pytest.mark.filterwarnings("ignore::desim.SimulationWarning")

SHARED = np.random.default_rng(1)
HELD = partial(random.expovariate, 1)
SOURCES = {
    "random": lambda seed: lambda: random.expovariate(1),
    "numpy": lambda seed: lambda: np.random.exponential(),  # noqa: NPY002
    "Generator": lambda seed: np.random.default_rng(seed).exponential,
    "Random": lambda seed: partial(random.Random(seed).expovariate, 1),
    "held Generator": lambda seed: SHARED.exponential,
    "held partial": lambda seed: HELD,
    "scipy": lambda seed: stats.expon().rvs,
}


def two_callers(seed, source, extra):
    draw = SOURCES[source](seed)

    def helper():
        return draw()

    first = [helper() for _ in range(1 + extra)]
    second = helper()
    return {"first": first[0], "second": second}


@pytest.mark.parametrize("source", SOURCES)
def test_more_draws_in_one_place_leave_another_alone(source):
    model = adapt(two_callers, seed_argument="seed", split_streams=True)
    few, many = (model(Streams(1), source=source, extra=extra) for extra in (0, 5))
    assert few == many
    assert few["first"] != few["second"]
    assert few != model(Streams(1, 1), source=source, extra=0)
    assert random.expovariate.__self__ is vars(random)["_inst"]
    assert type(SHARED) is np.random.Generator


def queue(service=0.5):
    env, waits = simpy.Environment(), []
    server = simpy.Resource(env)

    def time(mean):
        return random.expovariate(1 / mean)

    def serve():
        yield env.timeout(time(service))

    def customer():
        arrived = env.now
        with server.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield from serve()

    def source():
        while True:
            yield env.timeout(time(1) if np.random.random() < 2 else 0)  # noqa: NPY002
            env.process(customer())

    env.process(source())
    env.run(until=300)
    return {"wait": np.mean(waits)}


def test_split_streams_pair_the_runs_and_keep_the_mean():
    scenarios = {"now": {}, "faster": {"service": 0.45}}
    whole, split = (
        desim.compare(adapt(queue, split_streams=own), scenarios, n=40, seed=1)
        for own in (False, True)
    )
    wide, narrow = (
        stats.iqr(each["now"].samples["wait"] - each["faster"].samples["wait"])
        for each in (whole, split)
    )
    assert narrow < wide / 1.5  # the standard deviations are in a ratio of 2.7
    wait = split["now"]["wait"]
    assert abs(wait.mean - 0.5) < 2 * wait.half_width  # M/M/1, at four standard errors
    assert any("split_streams=True" in text for text in whole.warnings)
    assert not split.warnings


def test_a_search_suggests_it():
    def shuffled(x):
        return (x - 1) ** 2 + [random.gauss() for _ in range(1 + int(997 * x) % 50)][-1]

    problem = Problem(adapt(shuffled), {"x": Real(0, 3)}, minimize="value")
    assert "weak_pairing" in [each.code for each in solve(problem, budget=600, seed=1).diagnostics]


def test_compiled_runs_give_the_same_numbers():
    model = adapt(queue, split_streams=True)
    fast = desim.compiled(model, strict=True)
    assert [fast(Streams(1, i)) for i in range(3)] == [model(Streams(1, i)) for i in range(3)]


def test_a_comment_or_a_moved_line_keeps_the_streams(tmp_path):
    lines = [
        "import random",
        "a = random.random()",
        "b = random.random()",
        "c = random.gauss(0, 1)",
    ]
    edited = ["# a comment", lines[0], "", lines[3], lines[2] + "  # another", lines[1]]
    found = []
    for number, text in enumerate([lines, edited]):
        (script := tmp_path / f"{number}.py").write_text("\n".join(text))
        found.append(adapt(script, outputs=["a", "b", "c"], split_streams=True)(Streams(1)))
    assert found[0] == found[1]
    assert found[0]["a"] != found[0]["b"]


def test_workers_give_the_same_numbers():
    model = adapt(queue, split_streams=True)
    here, there = (desim.replicate(model, n=4, seed=1, workers=own) for own in (1, 2))
    assert np.array_equal(here.samples["wait"], there.samples["wait"])


def test_a_model_that_restores_a_state_is_refused():
    with pytest.raises(desim.InputError, match="sets a generator's state"):
        adapt(lambda: random.setstate(random.getstate()), split_streams=True)(Streams(1))
