"""`queue.Queue` and its subclasses do in machine code what they do in CPython."""

import queue
import threading
import time

import pytest
from compiling import always_checked, in_process, outcome, report_of, script, unchecked
from hypothesis import given, settings
from hypothesis import strategies as st

import desim

MODEL = script("""
import queue
class Shortest(queue.Queue):
    def __init__(self, maxsize):
        super().__init__(maxsize)
        self.taken = 0
    def _get(self):
        self.taken += 1
        item = min(self.queue)
        self.queue.remove(item)
        return item

env, log = simpy.Environment(), []
cls = getattr(queue, KIND, Shortest)
jobs = cls(SIZE) if IS_EARLY else None
def process():
    global jobs
    jobs = jobs or cls(maxsize=SIZE)
    for name, *given in CALLS:
        yield env.timeout(1)
        try:
            log.append(getattr(jobs, name)(*given))
        except (queue.Empty, queue.Full, ValueError) as error:
            log.append(error)
        log.append(list(jobs.queue))
env.process(process())
env.run()
with jobs.not_empty:
    shares_lock = jobs.mutex.locked() and not jobs.not_full.acquire(False)
left = [jobs.get() for _ in range(jobs.qsize())]
result = log, left, jobs.unfinished_tasks, sorted(vars(jobs)), shares_lock
""")
ITEMS = st.tuples(st.integers(0, 3), st.sampled_from("ab"))
WAITS = st.sampled_from([(False,), (False, 5), (True, 0), (True, -1)])
CALLS = st.one_of(
    st.tuples(st.sampled_from(["get_nowait", "qsize", "empty", "full", "task_done"])),
    st.tuples(st.just("put_nowait"), ITEMS),
    st.builds(lambda item, wait: ("put", item, *wait), ITEMS, WAITS),
    WAITS.map(lambda wait: ("get", *wait)),
)
KINDS = ["Queue", "LifoQueue", "PriorityQueue", "Shortest"]


@settings(max_examples=100)
@given(st.sampled_from(KINDS), st.integers(-1, 3), st.booleans(), st.lists(CALLS, max_size=20))
def test_any_calls_give_pythons_results(kind, size, is_early, calls):
    case = {"KIND": kind, "SIZE": size, "IS_EARLY": is_early, "CALLS": calls}
    with unchecked():
        assert outcome(desim.compiled(MODEL, strict=True), **case) == outcome(MODEL, **case)


@pytest.mark.parametrize("is_early", [True, False])
def test_the_check_against_simpy_agrees(is_early):
    calls = [("put", 2), ("put", 1), ("get",), ("task_done",), ("task_done",), ("join",)]
    with always_checked():
        report = report_of(MODEL, KIND="PriorityQueue", SIZE=2, IS_EARLY=is_early, CALLS=calls)
    assert (report.runs, report.fallback, report.difference) == (1, None, None)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("jobs.get(); jobs.get(timeout=0.001)", "get_nowait"),
        ("jobs.put(2, True, 0.001)", "put_nowait"),
    ],
)
def test_a_wait_falls_back(line, advice):
    before = "import queue\njobs = queue.Queue(1)\njobs.put(1)"
    model = in_process(f"try: {line}", "except (queue.Empty, queue.Full): pass", before=before)
    assert advice in report_of(model).fallback.reason


def test_a_waiting_thread_is_woken():
    jobs, taken = queue.Queue(), []
    thread = threading.Thread(target=lambda: taken.append(jobs.get(timeout=60)))
    thread.start()
    while not jobs.not_empty._waiters:
        time.sleep(0.001)
    report = report_of(in_process("jobs.put(1)"), jobs=jobs)
    thread.join()
    assert taken == [1]
    assert "another thread" in report.fallback.reason
