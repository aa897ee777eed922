"""Run a script both in SimPy and in machine code, and describe all that it leaves behind."""

import contextlib
import io
import linecache
import random
import re
import textwrap
import warnings
from collections import deque
from types import ModuleType
from unittest import mock

import numpy as np
import simpy

import desim
from desim.compiler import interception
from desim.compiler.coverage import CheckedCoverage
from desim.compiler.report import CallReport

HEADER = """
import bisect, collections, copy, dataclasses, datetime, enum, fractions, functools, heapq
import itertools, logging, math, operator, random, statistics, types, typing
import numpy as np, simpy, desim
from collections import Counter, defaultdict, deque, namedtuple
"""


@contextlib.contextmanager
def unchecked():
    """Otherwise SimPy would make the first run of new code, and there would be nothing to test."""
    with mock.patch.object(CheckedCoverage, "covers", return_value=True):
        yield


@contextlib.contextmanager
def always_checked():
    with mock.patch.object(CheckedCoverage, "covers", return_value=False):
        yield


def script(source):
    """A model that runs this source with its settings as globals, and returns `result`."""
    name, text = f"/models/script_{abs(hash(source))}.py", HEADER + source
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    code = compile(text, name, "exec")

    def run(**settings):
        random.seed(1)
        np.random.seed(2)  # noqa: NPY002
        module = ModuleType("script")
        vars(module).update(settings)
        exec(code, vars(module))
        return module.result

    return run


def report_of(model, *arguments, **settings):
    report = CallReport()
    with interception.intercepting_runs(report):
        model(*arguments, **settings)
    return report


def in_process(*lines, before=""):
    body = textwrap.indent("\n".join(lines), "    ")
    return script(
        f"env, log = simpy.Environment(), []\n{before}\ndef process():\n    yield env.timeout(1)\n"
        f"    log.append(random.random())\n    print('once')\n{body}\n"
        "env.process(process())\nenv.run()\nresult = log"
    )


def outcome(model, **settings):
    """What it returns or raises, what it prints, and the final state of the global generators."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            result = model(**settings)
        except desim.InputError:
            raise
        except Exception as error:
            result = "raised", error
    state = np.random.get_state(legacy=False)  # noqa: NPY002
    return (
        snapshot(result),
        printed.getvalue(),
        hash(random.getstate()[1]),
        random._inst.gauss_next,
        snapshot(state),
    )


def both_ways(source, strict=True, **settings):
    model = script(source)
    with unchecked(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return outcome(desim.compiled(model, strict=strict), **settings), outcome(model, **settings)


def snapshot(value, seen=None):
    """Plain data that is equal only for values of the same classes, contents and sharing."""
    seen = {} if seen is None else seen
    kind = type(value).__name__
    if isinstance(value, np.ndarray):
        return kind, str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple):
        return kind, [snapshot(each, seen) for each in value]
    if isinstance(value, np.random.Generator):
        return snapshot(value.bit_generator.state, seen)
    if isinstance(value, np.random.RandomState):
        return snapshot(value.get_state(legacy=False), seen)
    if isinstance(value, random.Random):
        return hash(value.getstate()[1]), value.gauss_next
    is_model = type(value).__module__.startswith(("script", "simpy", "types")) and not hasattr(
        value, "_name_"
    )
    if not is_model and not isinstance(value, list | deque | dict | BaseException):
        return kind, repr(value)
    if id(value) in seen:
        return "as", seen[id(value)][0]
    seen[id(value)] = len(seen), value
    return kind, [snapshot(each, seen) for each in _parts(value)]


def _parts(value):
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | deque):
        return [*value, getattr(value, "maxlen", None)]
    if isinstance(value, BaseException):  # SimPy's messages quote a process, with its address
        return [re.sub(r" at 0x\w+", "", a) if isinstance(a, str) else a for a in value.args]
    if isinstance(value, simpy.Environment):
        return [
            value.now,
            [(time, priority, event) for time, priority, _, event in sorted(value._queue)],
        ]
    attributes = {name: getattr(value, name, "unset") for name in getattr(value, "__slots__", ())}
    attributes |= getattr(value, "__dict__", {})
    if isinstance(value, simpy.Event):
        callbacks = value.callbacks and [each.__name__ for each in value.callbacks]
        attributes |= {"callbacks": callbacks, "_generator": None}
    return sorted((name, each) for name, each in attributes.items() if not callable(each))
