"""`del` of an attribute, on objects that were made before a run or during it."""

from compiling import always_checked, outcome, report_of, script, unchecked
from hypothesis import given, settings
from hypothesis import strategies as st

import desim

MODEL = script("""
class Plain:
    b = "shared"
    def __init__(self): self.a, self.b = 1, 2
class Slotted:
    __slots__ = ("a", "b", "c")
    def __init__(self): self.a, self.b = 1, 2
class Row(Plain, list): pass

env, log, cls = simpy.Environment(), [], {"plain": Plain, "slotted": Slotted, "row": Row}[KIND]
objects = [cls(), cls()]
objects[1].c = 3
def process():
    objects.append(cls())
    for index, name in TOGGLES:
        yield env.timeout(1)
        obj = objects[index]
        if hasattr(obj, name) if cls is Slotted else name in vars(obj): delattr(obj, name)
        else: setattr(obj, name, env.now)
        log.append([getattr(each, key, None) for each in (obj, copy.copy(obj)) for key in "abc"])
        log.append(cls is Slotted or sorted(vars(obj)))
env.process(process())
env.run()
result = log, [[getattr(each, key, None) for key in "abc"] for each in objects]
""")
TOGGLES = st.lists(st.tuples(st.integers(0, 2), st.sampled_from("abc")), max_size=12)


@settings(max_examples=60)
@given(st.sampled_from(["plain", "slotted", "row"]), TOGGLES)
def test_attributes_come_and_go_as_in_python(kind, toggles):
    case = {"KIND": kind, "TOGGLES": toggles}
    with unchecked():
        assert outcome(desim.compiled(MODEL, strict=True), **case) == outcome(MODEL, **case)
    with always_checked():
        assert report_of(MODEL, **case).difference is None
