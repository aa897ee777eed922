"""adapt, on small models in the styles that modelers write."""

import importlib
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from textwrap import dedent

import numpy as np
import pytest
import simpy
from support import clinic

import desim
import optimizers
from desim import Streams, adapt

CLINIC = """
import random
import simpy

class g:
    nurses = 1
    gap = 2.0

DAY = 200
waits = []

class Clinic:
    def __init__(self, rep):
        random.seed(rep)
        self.env = simpy.Environment()
        self.nurse = simpy.Resource(self.env, g.nurses)

    def patient(self):
        came = self.env.now
        with self.nurse.request() as turn:
            yield turn
            waits.append(self.env.now - came)
            print("seen")
            yield self.env.timeout(random.expovariate(1 / 3))

    def source(self):
        while True:
            self.env.process(self.patient())
            yield self.env.timeout(random.expovariate(1 / g.gap))

    def run(self):
        self.env.process(self.source())
        self.env.run(until=DAY)
        self.mean_wait = sum(waits) / len(waits)

def run_once(rep):
    clinic = Clinic(rep)
    clinic.run()
    return {"wait": clinic.mean_wait, "seen": len(waits), "rep": rep}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Save a module, and import it."""
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def write(source, name="their_model"):
        (tmp_path / f"{name}.py").write_text(dedent(source))
        importlib.invalidate_caches()
        names.append(name)
        return importlib.import_module(name)

    yield write
    for name in names:
        sys.modules.pop(name, None)


def test_a_call_is_the_models_own_run_with_the_values_typed_in(write, capsys):
    their = write(CLINIC)
    model = adapt(their.run_once, settings_on=[their.g, their], seed_argument="rep", quiet=True)
    state = random.getstate()
    found = model(Streams(1), nurses=3, DAY=50)
    assert (their.g.nurses, their.DAY, their.waits, random.getstate()) == (1, 200, [], state)
    assert not capsys.readouterr().out
    assert model(Streams(1), nurses=3, DAY=50) == found
    assert model(Streams(1, 1))["rep"] != found["rep"] == model(Streams(1), nurses=2)["rep"]
    their.g.nurses, their.DAY = 3, 50
    assert their.run_once(found["rep"]) == found


def test_a_class_is_run_and_its_resources_are_watched(write):
    their = write(CLINIC)
    model = adapt(
        their.Clinic,
        settings_on=[their.g, their],
        seed_argument="rep",
        quiet=True,
        outputs=["mean_wait"],
        watch={"nurse": {"wait_limit": 1}},
    )
    run = desim.replicate(model, {"nurses": 3}, n=12, seed=1)
    assert run.samples["nurse_wait"] == pytest.approx(run.samples["mean_wait"])
    assert not run.warnings
    problem = optimizers.Problem(
        model, {"nurses": optimizers.Integer(1, 6)}, minimize="nurses + 4*mean_wait"
    )
    # By Erlang's formula, 2, 3 and 4 nurses cost 17.4, 4.9 and 4.4, and 5 cost 5.1.
    assert optimizers.solve(problem, budget=100, seed=1).x == {"nurses": 4}


def test_workers_threads_and_journals_give_the_same(write, tmp_path):
    their = write(CLINIC)
    their.g.gap = 2.5
    options = {"seed_argument": "rep", "quiet": True, "watch": "nurse", "outputs": "mean_wait"}
    model = adapt(their.Clinic, settings_on=[their.g, their], **options)

    def run(**where):
        found = desim.replicate(model, {"nurses": 3, "DAY": 300}, n=4, seed=1, **where)
        return dict(found), found.warnings

    here, journal = run(), tmp_path / "clinic.db"
    assert run(workers=2, journal=journal) == here
    with ThreadPoolExecutor(2) as threads:
        assert run(executor=threads) == here
    their.note = "a global that the model does not use"
    assert run(journal=journal) == here
    their.g.gap = 3
    with pytest.raises(desim.InputError, match="g.gap"):
        run(journal=journal)


def test_a_misspelling_is_refused_before_anything_runs(write):
    their = write(CLINIC)
    model = adapt(their.run_once, settings_on=their.g, seed_argument="rep")
    for attempt, hint in [
        (
            lambda: optimizers.Problem(model, {"nurse": optimizers.Integer(1, 3)}, minimize="wait"),
            "nurses",
        ),
        (lambda: model(Streams(1), nurse=2), "nurses"),
        (lambda: adapt(their.run_once, seed_argument="reps"), "rep"),
        (lambda: adapt(their.run_once, watch={"nurse": {"wait_limt": 1}}), "wait_limit"),
    ]:
        with pytest.raises(desim.InputError, match=f'Did you mean "{hint}"'):
            attempt()
    assert not their.waits
    for keywords, hint in [({"watch": "nurses"}, "nurse"), ({"outputs": "mean_wiat"}, "mean_wait")]:
        with pytest.raises(desim.InputError, match=f'Did you mean "{hint}"'):
            adapt(their.Clinic, seed_argument="rep", quiet=True, **keywords)(Streams(1))


def test_everything_is_put_back_after_an_error():
    class Base:
        size = 1

    class Child(Base):
        pass

    def failing():
        raise KeyError(Child.size)

    before = sys.stdout, random.seed, simpy.Resource.__init__
    with pytest.raises(KeyError, match="7"):
        adapt(failing, settings_on=Child, quiet=True, watch="desk")(Streams(1), size=7)
    assert "size" not in vars(Child)
    assert (sys.stdout, random.seed, simpy.Resource.__init__) == before


def test_dicts_frozen_objects_and_dataclasses_hold_settings():
    @dataclass(frozen=True, slots=True)
    class Frozen:
        a: int = 1

    @dataclass
    class Defaults:
        b: int = 1
        c: int = 5

    frozen, table = Frozen(), {"call rate": 1}

    def run(d=1):
        return [frozen.a, Defaults().b, Defaults().c, table["call rate"], d]

    model = adapt(run, settings_on=[frozen, Defaults, table])
    assert model(Streams(1), a=2, b=3, d=6, **{"call rate": 4}) == [2, 3, 5, 4, 6]
    assert run() == [1, 1, 5, 1, 1]
    with pytest.raises(desim.InputError, match='Did you mean "call rate"'):
        desim.replicate(model, {"call_rate": 4})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            "N = 2\ndef make(n=N): return n\ndef run(): return make() + N",
            "default argument of make",
        ),
        ("N = 2\nHALF = N / 2\ndef run(): return HALF + N", '"HALF" was worked out from "N"'),
        ("class g:\n N = 2\n M = N + 1\ndef run(): return g.M + g.N", '"M" was worked out'),
        ("class g: N = 2\nM = g.N\ndef run(): return M + g.N", '"M" was worked out'),
        ("N = 2\ndef run(): return 2", 'Nothing reads "N"'),
        (
            "import dataclasses\n@dataclasses.dataclass\nclass g: N: int = 2\np = g()\n"
            "def run(): return p.N",
            "already has its own",
        ),
    ],
)
def test_a_setting_that_would_not_arrive_is_refused(write, source, message):
    their = write(source)
    with pytest.raises(desim.InputError, match=message):
        desim.replicate(adapt(their.run, settings_on=getattr(their, "g", their)), {"N": 4})


def test_the_remedies_that_those_errors_name(write):
    parameters = write("N = 2\nHALF = N / 2", "their_parameters")
    their = write("from their_parameters import N, HALF\ndef run(): return N + HALF")
    with pytest.raises(desim.InputError, match="both modules"):
        adapt(their.run, settings_on=parameters)(Streams(1), HALF=4)
    assert adapt(their.run, settings_on=[parameters, their])(Streams(1), N=8, HALF=4) == 12


def test_a_model_that_overwrites_a_setting_is_said_to(write):
    their = write("N = 2\ndef run():\n global N\n N = 3\n return N")
    with pytest.warns(desim.SimulationWarning, match='itself assigns to "N"'):
        adapt(their.run, settings_on=their)(Streams(1), N=9)
    assert their.N == 2


def test_a_model_that_seeds_itself():
    def run(rep=0):
        np.random.seed(42)  # noqa: NPY002
        return {"fixed": np.random.random(), "free": random.random()}  # noqa: NPY002

    for seed_argument in (None, "rep"):
        with pytest.raises(desim.InputError, match=r"numpy.random.seed\(42\)"):
            desim.replicate(adapt(run, seed_argument=seed_argument))
    for rule, distinct in [("ignore", 3), ("keep", 1)]:
        samples = desim.replicate(adapt(run, own_seeds=rule), n=3, seed=1).samples
        assert (len(set(samples["fixed"])), len(set(samples["free"]))) == (distinct, 3)


def test_cycles_pass_through():
    settings = {"regenerative": True, "horizon": 20}
    plain, adapted = (
        desim.replicate(each, settings, n=2, seed=1) for each in (clinic, adapt(clinic))
    )
    assert dict(adapted) == dict(plain)


def test_a_forgotten_seed_argument_is_noticed():
    def run(seed=None):
        return np.random.default_rng(seed).random()

    assert "seed_argument" in desim.replicate(adapt(run), n=3).warnings[0]
    assert not desim.replicate(adapt(run, seed_argument="seed"), n=3).warnings


SCRIPT = """
import random, sys
import simpy
from their_helper import job

SEED = 42
HOURS = 2
END = HOURS * 60
class Staff:
    tills: int = 1
done = 0

def shop(env, end=END):
    global done
    tills = simpy.Resource(env, Staff.tills)
    while env.now < end:
        env.process(job(env, tills, random.uniform(9, 11)))
        yield env.timeout(10)
        done += 1

if __name__ == "__main__":
    random.seed(SEED)
    env = simpy.Environment()
    env.process(shop(env))
    env.run()
    print(done)
    sys.exit(len(sys.argv) - 1)
"""
HELPER = """
def job(env, tills, time):
    with tills.request() as turn:
        yield turn
        yield env.timeout(time)
"""


def test_a_script_is_run_afresh_with_its_constants_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "shop.py").write_text(SCRIPT)
    (tmp_path / "their_helper.py").write_text(HELPER)
    options = {"seed_argument": "SEED", "quiet": True, "outputs": ["done"], "watch": ["tills"]}

    def run(**where):
        model = adapt(path, terminating=True, **options)
        return desim.replicate(model, {"HOURS": 5, "tills": 2}, n=4, seed=1, **where)

    try:
        here = run()
        assert here.samples["done"].tolist() == [30] * 4
        assert here["tills_utilization"].mean == pytest.approx(0.5, abs=0.02)
        assert len(set(here.samples["tills_busy"])) == 4
        assert dict(run(workers=2, journal=tmp_path / "shop.db")) == dict(here)
        path.write_text(SCRIPT.replace("9, 11", "8, 12"))
        with pytest.raises(desim.InputError, match="belongs to another run"):
            run(journal=tmp_path / "shop.db")
    finally:
        sys.modules.pop("their_helper", None)


def test_what_a_script_cannot_be_asked(tmp_path):
    (path := tmp_path / "twice.py").write_text(
        "import simpy\nN = 1\nM = 1\nfor N in (1, 2):\n"
        "    desk = simpy.Resource(simpy.Environment())"
    )
    for attempt, message in [
        (lambda: adapt(path, outputs=["M"])(Streams(1), N=3), "at lines 2, 4"),
        (lambda: adapt(path, outputs=["M"])(Streams(1), M=3), 'never reads "M"'),
        (lambda: adapt(path, watch="desk")(Streams(1)), "several runs"),
        (lambda: adapt(tmp_path / "absent.py"), "cannot be read"),
        (lambda: adapt(path, settings_on=random), "Leave out settings_on"),
    ]:
        with pytest.raises(desim.InputError, match=message):
            attempt()
    with pytest.raises(desim.ModelError, match="outputs="):
        adapt(path)(Streams(1))


def test_resources_are_known_by_the_names_that_the_model_gives_them():
    class Bay(simpy.PriorityResource):
        def __init__(self, env):
            super().__init__(env, 2)

    class Site:
        def __init__(self, env):
            self.parts = self
            self.parts.shelf = simpy.FilterStore(env)

    def run():
        env = simpy.Environment()
        bay = Bay(env)
        sites = [Site(env) for _ in range(20)]  # often enough for Python to speed up the call
        tanks = {"oil": simpy.Container(env, init=3)}
        rota = desim.ScheduledResource(env, desim.Schedule([1, 3], every=1))
        bay.request(), rota.request(), sites[1].shelf.put(tanks)
        env.run(until=2)

    watch = {"bay": {}, "shelf": {}, "container": {"name": "oil"}, "rota": {}}
    found = adapt(run, watch=watch)(Streams(1))
    names = "bay_utilization", "shelf_level", "shelf_2_level", "shelf_20_level", "oil_level"
    assert [found[name] for name in (*names, "rota_utilization")] == [0.5, 0, 1, 0, 3, 0.5]


@pytest.mark.parametrize(
    "watch", [["resource_2"], ["resource", "resource_2"], {"resource": {"name": "a"}, "a_2": {}}]
)
def test_watch_takes_the_numbered_names_of_its_own_outputs(watch):
    def run():
        env = simpy.Environment()
        pair = [simpy.Resource(env), simpy.Resource(env)]
        pair[1].request()
        env.run(until=1)

    outputs = adapt(run, watch=watch)(Streams(1))
    assert outputs[f"{list(watch)[-1]}_busy"] == 1
    assert outputs.get(f"{next(iter(watch)).removesuffix('_2')}_busy", 0) == 0
    assert adapt(run, watch="resource")(Streams(1))["resource_2_busy"] == 1
