"""What one run keeps for the next never shows: a model sees each change that Python has made."""

import gc
import sys
import weakref
from types import ModuleType
from unittest import mock

import pytest
from compiling import unchecked
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
from desim.compiler.host.host_calls import Host

SOURCE = """
import dataclasses, functools, random, simpy
RATE, TABLE = 2, [1, 2]

class Base:
    size, made = 1, 0
    def __init__(self):
        Base.made += 1
    def cost(self, extra=1, *, scale=1.5): return (self.size + extra) * scale
    @property
    def label(self): return "base"

class Other:
    def cost(self, extra=1): return -1

class Part(Base):
    def __init__(self):
        super().__init__()
        self.age = 0
    def cost(self): return super().cost() + 1

def counter():
    count = 0
    def step():
        nonlocal count
        count += 1
        return count
    return step

def remember(item, seen=[]):
    seen.append(item)
    return len(seen)

def delay(x=1): return x / RATE

tick, spare, half = counter(), Part(), functools.partial(delay, x=0.5)

def process(env, log):
    global total
    for _ in range(3):
        yield env.timeout(delay() + half())
        part = Part()
        total = part.cost() + spare.cost()
        log.append((env.now, total, part.label, Base.made, tick(), remember(1), len(TABLE)))
        log.append((getattr(part, "colour", None), abs(-RATE), type(part).__name__))

def run():
    env, log = simpy.Environment(), []
    env.process(process(env, log))
    env.run()
    return log, total
"""
CHANGES = [
    "pass",
    "RATE += 1",
    "RATE = 2.5",
    "TABLE = [*TABLE, 3]",
    "TABLE.append(4)",
    "Base.size += 1",
    "Part.size = 7",
    "Base.made = 0",
    "Base.colour = 'red'",
    "Part.colour = property(lambda self: self.age)",
    "Base.label = 'plain'",
    "Base.label = property(lambda self: 'computed')",
    "Part.cost = lambda self: 40",
    "Part.__name__ = 'Piece'",
    "spare.cost = lambda: 5",
    "spare = Part()",
    "spare = Other()",
    "delay.__defaults__ = (3,)",
    "delay.__code__ = (lambda x=1: 2 * x).__code__",
    "Base.cost.__kwdefaults__['scale'] += 1",
    "def delay(x=1): return x + 4",
    "half = functools.partial(delay, 2)",
    "tick = counter()",
    "remember.__defaults__[0].clear()",
    "abs = lambda x: 'shadowed'",
    "globals().pop('abs', None)",
    "class Part(Other):\n    label = age = 'new'",
]


def results(changes, wrap):
    module = ModuleType(f"retained_{results.count}")
    results.count += 1
    with mock.patch.dict(sys.modules, {module.__name__: module}):
        exec(CODE, vars(module))
        model = wrap(module.run)
        found = [model()]
        for change in changes:
            exec(change, vars(module))
            found.append(model())
    return found


results.count, CODE = 0, compile(SOURCE, "/models/retained.py", "exec")


def compiled(model):
    return desim.compiled(model, strict=True)


@pytest.fixture(autouse=True)
def in_machine_code():
    with unchecked():
        compiled(lambda: results([], lambda model: model))()  # it imports all that it needs
        yield


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_runs_is_seen(change):
    changes = ["pass", change, "pass"]
    assert results(changes, compiled) == results(changes, lambda model: model)


@settings(max_examples=15)
@given(st.lists(st.sampled_from(CHANGES), max_size=8))
def test_any_sequence_of_changes_is_seen(changes):
    assert results(changes, compiled) == results(changes, lambda model: model)


def test_classes_are_described_once():
    counts = []
    with mock.patch.object(Host, "shape_of", autospec=True, side_effect=Host.shape_of) as spy:

        def counted(model):
            return lambda: (compiled(model)(), counts.append(spy.call_count))

        results(["RATE += 1", "Base.size += 1", "TABLE = []"], counted)
    assert counts[0] > 10
    assert counts[1:] == counts[:1] * 3


def test_a_runs_objects_are_not_kept_alive():
    references = []

    def forgetting(model):
        def call():
            compiled(model)()
            references.append(weakref.ref(model.__globals__.pop("spare")))
            gc.collect()
            assert references[-1]() is None

        return call

    results(["spare = Part()"], forgetting)
    assert len(references) == 2
