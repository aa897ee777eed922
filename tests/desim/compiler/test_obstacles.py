"""A refusal lists the other lines that would stop the compiler, and none that would not."""

import io
import re

import pytest
import random_programs
import simpy
from compiling import in_process, outcome, report_of, script, unchecked

import desim
from desim.compiler.host import obstacles

SETTING = """
import ctypes, os
ordered, sink, array, spare = collections.OrderedDict(), SINK, np.zeros(2), 1
class Box: pass
box, rec = Box(), desim.Recorder(env)
"""
REFUSED = [
    "open(os.devnull).close()",
    "log.append(eval('1'))",
    "class Late: pass",
    "global spare; del spare",
    "ordered['a'] = 1",
    "sink.write('a')",
    "print(1, file=sink)",
    "ctypes.c_int(1)",
    "array.dumps()",
    "rec.watch('a', simpy.Store(env))",
    "import os as system; system.getcwd()",
]


def fallback_of(model):
    with unchecked():
        return report_of(model, SINK=io.StringIO()).fallback


def quoted(fallback):
    return re.findall(r"^    (.*)", str(fallback), re.MULTILINE)


def listed(fallback):
    """The lines that the message gives after the one that the run met."""
    return quoted(fallback)[1:]


def test_each_line_is_listed_with_the_reason_that_a_run_gives_on_reaching_it():
    fallback = fallback_of(in_process(*REFUSED, before=SETTING))
    assert sorted(quoted(fallback)) == sorted(REFUSED)
    assert "if they are reached" in str(fallback)
    said = {
        str(line).splitlines()[1].strip(): r for r, lines in fallback.obstacles for line in lines
    }
    for line in REFUSED:
        alone = fallback_of(in_process(line, before=SETTING))
        # The same culprit and advice, though a run may name its method too.
        assert said[line].split()[1] in alone.reason
        assert said[line].rpartition(". ")[2] == alone.reason.rpartition(". ")[2]
        assert listed(alone) == []


def test_libraries_are_listed_only_for_what_they_cannot_do():
    before = f"{SETTING}import pandas, queue, scipy.stats\nline = queue.Queue()\n"
    before += "frame = pandas.DataFrame({'load': [1.0]})"
    lines = [
        "frame.loc[1, 'load'] = frame.load.sum() + frame['load'].iloc[0]",
        "log.append(len(pandas.concat([frame, pandas.DataFrame([{'load': 1.0}])])))",
        "line.put(copy.deepcopy(box)); queue.PriorityQueue().put(1)",
        "logging.getLogger('a').debug('%s', scipy.stats.expon.rvs())",
    ]
    model = in_process("eval('1')", *lines, "frame.to_json()", before=before)
    assert listed(fallback_of(model)) == ["frame.to_json()"]


CLINIC = """
import os
TRACE, LATE = False, False
def trace(text):
    if isinstance(text, dict):
        os.getcwd()
    if TRACE:
        print(text, file=SINK)
class Person:
    def __init__(self):
        self.key = id(self)  # found
class Patient(Person):
    def __init__(self, notes):
        super().__init__()
        self.notes = notes
    def discharge(self):
        self.notes.write("left")  # found
    @property
    def score(self):
        return eval("1")  # found
    def unused(self):
        os.getcwd()
class Clinic:
    def __init__(self):
        os.getcwd()
        self.env, self.verbose, self.sink = simpy.Environment(), False, SINK
        self.beds = simpy.Store(self.env)
    def source(self):
        globals()
        self.env.process(self.visit(Patient(self.sink)))
        self.env.timeout(1).callbacks.append(self.ring)
        yield self.env.timeout(1)
    def visit(self, patient):
        global LATE
        trace(f"{patient.score}" + " points")
        if self.verbose:
            os.getcwd()
        if LATE:
            os.getpid()  # found
        LATE = True
        yield self.beds.put(patient)
        (yield self.beds.get()).discharge()
        def inner():
            self.sink.flush()  # found
        inner()
    def ring(self, event):
        os.times()  # found
    def summary(self):
        return os.getcwd()
    def run(self):
        os.getcwd()
        self.env.process(self.source())
        self.env.run()
        return self.summary()
result = Clinic().run()
"""


def test_it_follows_what_processes_reach_and_leaves_out_set_up_summing_up_and_idle_traces():
    marked = [line.strip() for line in CLINIC.splitlines() if line.endswith("# found")]
    assert sorted(listed(fallback_of(script(CLINIC)))) == sorted(marked)
    tracing = script(CLINIC.replace("TRACE, LATE = False", "TRACE, LATE = True"))
    assert set(listed(fallback_of(tracing))) == {*marked, "print(text, file=SINK)"}


def test_a_process_that_an_earlier_run_left_suspended_is_scanned():
    source = """
env = simpy.Environment()
def process(sink):
    yield env.timeout(2)
    id(env)
    sink.write("a")
env.process(process(SINK)); env.run(1); env.run(3)
result = env.now"""
    assert listed(fallback_of(script(source))) == ['sink.write("a")']


@pytest.mark.parametrize("seed", range(8))
def test_programs_that_compile_have_no_obstacles(seed, monkeypatch):
    found, run = [], simpy.Environment.run

    def scanning(env, until=None):
        found.append(obstacles.scan(env, []))
        return run(env, until)

    monkeypatch.setattr("simpy.Environment.run", scanning)
    outcome(script(random_programs.program(seed)), **random_programs.calls(seed)[0])
    assert set(found) == {()}


def test_a_model_is_scanned_once_and_warned_of_once(monkeypatch):
    scans, scan = [], obstacles.scan
    monkeypatch.setattr(obstacles, "scan", lambda *given: scans.append(1) or scan(*given))
    model = in_process("id(env)", "eval('1')", "eval('2')")
    fast = desim.compiled(model)
    with pytest.warns(desim.SimulationWarning, match="Each of these lines calls eval") as caught:
        assert outcome(fast) == outcome(fast) == outcome(model)
    assert len(caught) == len(scans) == 1


def test_a_scan_that_fails_says_so_and_the_run_is_still_made(monkeypatch):
    monkeypatch.setattr(obstacles.refusals, "of_call", None)
    model = in_process("id(env)")
    with pytest.warns(desim.SimulationWarning, match="(?s)calls id.*could not be scanned"):
        assert outcome(desim.compiled(model)) == outcome(model)
