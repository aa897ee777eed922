"""`copy` and the functions of `dataclasses` make in machine code what they make in CPython."""

import pytest
from compiling import always_checked, in_process, outcome, report_of, script, unchecked
from hypothesis import given, settings
from hypothesis import strategies as st

import desim

MODEL = script("""
log, copies = [], []
class Plain:
    def __init__(self, part): self.part, self.size = part, 1.5
class Slotted:
    __slots__ = ("part", "unset")
    def __init__(self, part): self.part = part
class Both(Slotted):
    def __init__(self, part): self.part = self.other = part
class Counted(Plain):
    def __new__(cls, *_):
        log.append("new")
        return object.__new__(cls)
    def __setattr__(self, name, value):
        log.append(name)
        object.__setattr__(self, name, value)
class Own(Plain):
    def __copy__(self): return Own([self.part])
    def __deepcopy__(self, memo):
        log.append("deep")
        result = memo[id(self)] = Own.__new__(Own)
        for name, value in self.__dict__.items(): setattr(result, name, copy.deepcopy(value, memo))
        return result
class Stateful(Plain):
    def __getstate__(self): return {"part": self.part}
class Restored(Stateful):
    def __setstate__(self, state): self.part, self.size = state["part"], 0
@dataclasses.dataclass
class Record:
    part: object
    size: int = 2
@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    part: object
class Row(list): pass
class Table(dict): pass
Pair = namedtuple("Pair", "part size")
Colour = enum.Enum("Colour", "RED")

def tagged(obj, part):
    obj.tag = part
    return obj
MAKERS = {
    "list": lambda p: [p, 2.5, p], "tuple": lambda p: (p, 1000), "dict": lambda p: {"a": p, (1, 2): 3},
    "deque": lambda p: deque([p], 3), "defaultdict": lambda p: defaultdict(list, a=p),
    "Counter": lambda p: Counter("aab"), "namespace": lambda p: types.SimpleNamespace(part=p),
    "Row": lambda p: tagged(Row([p]), p), "Table": lambda p: tagged(Table(a=p), 1),
    "Pair": lambda p: Pair(p, 1), "tagged": lambda p: tagged(Plain(1), p), "set": lambda p: {8, 0, (1, "a")},
    "array": lambda p: np.arange(3.0), "rng": lambda p: np.random.default_rng(1),
    "Random": lambda p: random.Random(1),
    "constants": lambda p: (None, "a", np.float64(2), np.int64(3), Colour.RED, 2**70, range(2)),
    "values": lambda p: [datetime.date(2020, 1, 1), fractions.Fraction(1, 3), len, Plain],
    "Plain": Plain, "Slotted": Slotted, "Both": Both, "Counted": Counted, "Own": Own,
    "Stateful": Stateful, "Restored": Restored, "Record": Record, "Frozen": Frozen,
}
def build():
    first = []
    made = [first]
    for kind, index in STEPS: made.append(MAKERS[kind](made[index % len(made)]))
    if IS_CYCLIC: first.append(made[-1])
    return made

env, made = simpy.Environment(), build() if IS_EARLY else None
def process():
    yield env.timeout(1)
    originals = made or build()
    copies.extend([originals, [copy.copy(each) for each in originals], copy.deepcopy(originals)])
    copies.append([copy.deepcopy(originals[-1])])
env.process(process())
env.run()
result = log, copies, [vars(each) for part in copies for each in part if isinstance(each, Row | Table)]
""")
KINDS = """list tuple dict deque defaultdict Counter namespace Row Table Pair tagged set array rng Random
constants values Plain Slotted Both Counted Own Stateful Restored Record Frozen""".split()  # noqa: SIM905
STEPS = st.lists(st.tuples(st.sampled_from(KINDS), st.integers(-1, 5)), min_size=1, max_size=6)
EVERY_KIND = [(kind, -1 if index % 3 else 0) for index, kind in enumerate([*KINDS, "list"])]


def assert_same(model, **case):
    with unchecked():
        assert outcome(desim.compiled(model, strict=True), **case) == outcome(model, **case)


@settings(max_examples=100)
@given(STEPS, st.booleans(), st.booleans())
def test_any_graph_is_copied_with_its_sharing_and_cycles(steps, is_early, is_cyclic):
    assert_same(MODEL, STEPS=steps, IS_EARLY=is_early, IS_CYCLIC=is_cyclic)


@pytest.mark.parametrize("is_early", [True, False])
def test_every_kind_agrees_with_simpy(is_early):
    case = {"STEPS": EVERY_KIND, "IS_EARLY": is_early, "IS_CYCLIC": False}
    assert_same(MODEL, **case)
    with always_checked():
        report = report_of(MODEL, **case)
    assert (report.runs, report.fallback, report.difference) == (1, None, None)


def test_copies_survive_garbage_collection():
    before = "class Job:\n    def __init__(self, k): self.a, self.b = [k], {'c': (k, [0.5])}"
    lines = "jobs = [Job(k) for k in range(50)]", "for _ in range(2000): jobs = copy.deepcopy(jobs)"
    model = in_process(*lines, "log.append(jobs)", before=before)
    with unchecked():
        jobs = desim.compiled(model, strict=True)()[1]
    assert [vars(job) for job in jobs] == [{"a": [k], "b": {"c": (k, [0.5])}} for k in range(50)]


def test_the_functions_of_dataclasses():
    before = """
@dataclasses.dataclass(frozen=True)
class Job:
    size: float
    parts: list = dataclasses.field(default_factory=list)
job = Job(1.5, [Job(2), {"a": (1, np.zeros(2))}])"""
    assert_same(
        in_process(
            "log.extend([dataclasses.replace(job, size=3), dataclasses.asdict(job)])",
            "log.extend([dataclasses.astuple(job), [f.name for f in dataclasses.fields(job)]])",
            "log.append(dataclasses.is_dataclass(job))",
            before=before,
        )
    )


@pytest.mark.parametrize(
    ("before", "line", "reason"),
    [
        ("class A:\n    def __reduce__(self): return list, ()", "copy.copy(A())", "own __reduce__"),
        ("class A:\n    def __setstate__(self, state): pass", "copy.copy(A())", "own __setstate__"),
        ("", "copy.copy(env.event())", "copies a Event"),
        ("class A: pass\nheld = {A()}", "copy.deepcopy(held)", "copies a set"),
        ("class A:\n    def f(self): pass", "copy.deepcopy([A().f])", "bound method"),
        ("", "copy.deepcopy([functools.partial(len, [])])", "copies a partial"),
        ("", "copy.deepcopy([], {})", "memo"),
        ("", "id(env)", "calls id"),
    ],
)
def test_what_could_differ_falls_back(before, line, reason):
    assert reason in report_of(in_process(line, before=before)).fallback.reason
