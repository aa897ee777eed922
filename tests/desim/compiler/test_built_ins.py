"""Every built-in that the compiler replaces does what CPython's does.

Arguments may be one and the same object. Callbacks, iterators and items note each use of themselves
and may raise or change a collection, so the order of calls must match too.
"""

import bisect
import collections
import functools
import heapq
import itertools
import math
import operator
import statistics
import warnings
from collections import defaultdict, deque
from types import SimpleNamespace

import pytest
from compiling import outcome, script, unchecked
from hypothesis import given
from hypothesis import strategies as st

import desim
from desim.compiler.intrinsics import INTRINSICS
from desim.compiler.jit import jit
from desim.compiler.library import REPLACEMENTS

MODEL = script("""
log = []
def plain(value): return value.value if type(value) is Item else value

class Item:
    def __init__(self, value): self.value = value
    def note(self, name, other):
        log.append((name, self.value, plain(other)))
        if self.value == 7: raise ValueError(name)
        return plain(other)
    def __lt__(self, other): return self.value < self.note("<", other)
    def __gt__(self, other): return self.value > self.note(">", other)
    def __le__(self, other): return self.value <= self.note("<=", other)
    def __ge__(self, other): return self.value >= self.note(">=", other)
    def __eq__(self, other): return self.value == self.note("==", other)
    def __add__(self, other): return self.value + self.note("+", other)
    def __radd__(self, other): return self.note("r+", other) + self.value / 10
    def __bool__(self): return self.note("bool", 0) < self.value
    def __str__(self): return f"item {self.note('str', 0)}"
    def __repr__(self): return f"Item({self.value})"

class Source:
    # It ends at each None and fails at each 7, and then goes on.
    def __init__(self, items): self.items = items
    def __iter__(self):
        log.append("iter")
        return self
    def __next__(self):
        log.append("next")
        item = self.items.pop(0) if self.items else None
        if item is None: raise StopIteration
        if plain(item) == 7: raise KeyError(item)
        return item

def generated(items):
    for item in items:
        log.append(("yield", plain(item)))
        yield item

def callback(kind):
    def call(*given):
        log.append(("call", [plain(each) for each in given]))
        first = plain(given[0]) if given else 0
        if kind == "grow" and len(log) < 4: shared.append(1)
        if kind == "fail" and len(log) % 3 == 0: raise KeyError(first)
        return first % 3 if type(first) in (int, float) else len(log)
    return call

def built(kind, content):
    if kind == "as it is": return content
    if kind == "first": return arguments[0] if arguments else shared
    if kind == "shared": return shared
    if kind == "callback": return callback(content)
    if kind == "item": return Item(content)
    items = [built(*each) for each in content]
    if kind == "dict": return {plain(each): each for each in items if each == each}
    if kind == "defaultdict": return defaultdict(callback("key"), {k: k for k in range(len(items))})
    if kind == "bounded": return deque(items, 4)
    if kind == "pairs": return [(k % 3, each) for k, each in enumerate(items)]
    return {"list": list, "tuple": tuple, "deque": deque, "source": Source, "generator": generated}[kind](items)

def attempt(function, *given, **named):
    try:
        return function(*given, **named)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, StopIteration, TypeError, ValueError) as error:
        return type(error), [plain(each) for each in error.args]

def used(value):
    if isinstance(value, types.GeneratorType | collections.abc.Iterator):
        steps = [isinstance(value, KIND)]
        for step in range(9):
            steps.append(attempt(next, value))
            if KIND is itertools.groupby and isinstance(steps[-1][1], collections.abc.Iterator):
                key, group = steps.pop()
                steps.append([key, [attempt(next, group) for _ in range(step % 4)]])
            if step in (1, 6): shared.append(step)
        return steps
    if isinstance(value, (collections.abc.KeysView, collections.abc.ValuesView, collections.abc.ItemsView, set, frozenset)):
        return list(value)
    if not callable(value) or isinstance(value, type): return value
    found = attempt(value, shared)
    return "a method" if callable(found) else found

def process():
    yield env.timeout(1)
    for each in GIVEN: arguments.append(built(*each))
    named = {name: built(*each) for name, each in NAMED.items()}
    del log[:]
    function = getattr(*FUNCTION) if type(FUNCTION) is tuple else FUNCTION
    found.append(used(attempt(function, *arguments, **named)))

env, arguments, found, shared = simpy.Environment(), [], [], [3, 1, 2]
env.run(env.process(process()))
result = found, log, shared, [each for each in arguments if isinstance(each, list | deque | dict)]
""")


def as_it_is(values):
    return values.map(lambda value: ("as it is", value))


def of_kinds(*kinds, items=None, most=6):
    return st.tuples(
        st.sampled_from(kinds), st.lists(ITEM if items is None else items, max_size=most)
    )


NUMBER = as_it_is(st.integers(-2, 8) | st.sampled_from([0.1, 0.7, 1e16, -1e16, 2.5, True, 2**62]))
ITEM = NUMBER | st.tuples(st.just("item"), st.integers(0, 7))
ALIAS = st.sampled_from([("first", None), ("shared", None)])
# What each letter of a signature stands for.
ARGUMENTS = {
    "x": ITEM,
    "f": as_it_is(st.floats(-1e17, 1e17) | st.sampled_from([0.0, 2.5, 0.125, math.inf])) | NUMBER,
    "n": as_it_is(st.integers(-7, 7)),
    "p": as_it_is(st.integers(0, 3)),
    "b": as_it_is(st.booleans()),
    ":": as_it_is(st.builds(slice, *[st.none() | st.integers(-7, 7)] * 2, st.sampled_from([None, None, 2, -1]))),
    "t": as_it_is(st.sampled_from(["value", "append", "missing", "{}", "{0}-{0!r}", ">5", ""])),
    "c": st.tuples(st.just("callback"), st.sampled_from(["key", "grow", "fail"])),
    "L": of_kinds("list") | st.just(("shared", None)),
    "M": of_kinds("list", most=90),
    "T": of_kinds("tuple"),
    "Q": of_kinds("deque", "bounded"),
    "D": of_kinds("dict", items=NUMBER),
    "E": of_kinds("defaultdict"),
    "P": of_kinds("pairs", "dict", items=NUMBER) | ALIAS,
    "I": of_kinds("list", "tuple", "deque", "generator", "source")
    | of_kinds("source", items=ITEM | as_it_is(st.none()))
    | ALIAS,
    "N": of_kinds("list", "generator", "dict", items=NUMBER),
    "S": of_kinds("list", "generator", items=of_kinds("list", "source", most=3) | NUMBER),
    "R": of_kinds("list", "tuple", "deque", "dict") | as_it_is(st.builds(range, st.integers(-1, 5))) | ALIAS,
    "=": ALIAS,
    "k": as_it_is(st.sampled_from([list, int, (tuple, float), collections.abc.Sized])),
}  # fmt: skip
COMPARISONS = "__lt__ __le__ __eq__ __ne__ __gt__ __ge__"
# For each owner: names, and the signatures to try. After a space come keywords.
SIGNATURES = {
    "builtins": {
        "sum": "I|Ix|N|Nf", "min max": "I|xxx|I key=c|I default=x|xx key=c",
        "sorted": "I|M|M key=c reverse=b|I key=c reverse=b|M reverse=b",
        "any all list tuple iter len": "I|D", "set frozenset": "N", "reversed": "R",
        "enumerate": "I|In", "zip": "II|I=|II strict=b|", "map": "cI|cII", "filter": "cI",
        "next": "I|Ix", "range": "n|nn|nnn", "abs float int": "f", "round": "f|fp", "bool": "x|L",
        "str repr print": "x|L|D", "format": "ft", "isinstance": "xk|Ik", "type callable": "x|L|c",
        "getattr": "xt|xtx", "hasattr": "xt", "setattr": "xtx", "vars": "x",
    },
    list: {
        "append remove count __contains__": "Lx", "index": "Lx|Lxn|Lxnn", "insert": "Lnx",
        "pop": "L|Ln", "clear copy reverse __len__ __iter__": "L", "extend __init__ __iadd__": "LI",
        "__getitem__ __delitem__": "Ln|L:", "__setitem__": "Lnx|L:I", f"__add__ {COMPARISONS}": "LL|L=|LT",
        "__mul__ __rmul__ __imul__": "Ln", "sort": "M|L key=c reverse=b|M key=c|M reverse=b",
    },
    tuple: {
        "count __contains__": "Tx", "index": "Tx|Txn", "__len__ __iter__": "T", "__getitem__": "Tn|T:",
        f"__add__ {COMPARISONS}": "TT|T=|TL", "__mul__ __rmul__": "Tn",
    },
    deque: {
        "append appendleft remove count __contains__": "Qx", "index": "Qx|Qxn", "insert": "Qnx",
        "pop popleft clear copy reverse __len__ __iter__": "Q", "extend extendleft __iadd__": "QI",
        "__init__": "QI|QIp", "rotate": "Q|Qn", "__getitem__ __delitem__": "Qn", "__setitem__": "Qnx",
        COMPARISONS: "QQ|Q=",
    },
    dict: {
        "get pop setdefault": "Dn|Dnx", "__getitem__": "Dn|En", "__contains__ __delitem__": "Dn",
        "__setitem__": "Dnx", "clear copy popitem keys values items __len__ __iter__": "D",
        "update __init__": "DP|DP a=x|DS", "__or__ __eq__ __ne__": "DD|D=|DE", "__ior__": "DP",
        "fromkeys": "N|Nx",
    },
    defaultdict: {"__init__": "Ec|EcP", "__missing__": "En", "copy __copy__": "E"},
    collections: {"_count_elements": "DN"},
    itertools: {
        "count": "|f|fn", "repeat": "x|xn", "chain": "II|I=|Ix", "cycle": "I", "islice": "Ip|Ipp|Ippp",
        "accumulate": "I|Ic|I initial=x", "product": "II|I repeat=p", "combinations permutations": "Ip",
        "pairwise": "I", "starmap": "cS", "takewhile": "cI", "zip_longest": "II|I=|III fillvalue=x|",
        "groupby": "I|Ic",
    },
    itertools.chain: {"from_iterable": "S"},
    functools: {"reduce": "cI|cIx", "partial": "cx|c"},
    operator: {"itemgetter": "n|nn|:", "attrgetter": "t", "index": "f"},
    heapq: {
        "heappush heappushpop heapreplace": "Lx", "heappop heapify": "L|M",
        " ".join(n for n in dir(heapq) if n.endswith("_max") and ("push" in n or "replace" in n)): "Lx",
        " ".join(n for n in dir(heapq) if n.endswith(("heappop_max", "heapify_max")) and "push" not in n): "L",
    },
    bisect: {"bisect_left bisect_right insort_left insort_right": "Lx|Lxp|Lx key=c"},
    math: {"log exp sqrt sin cos floor ceil trunc isfinite": "f", "fsum": "N"},
    statistics: {"mean fmean median stdev": "N"},
    str: {"format": "tx|tL", "join": "tI"},
    int: {"bit_length": "n"},
}  # fmt: skip


def cases():
    for owner, table in SIGNATURES.items():
        members = vars(__import__(owner) if isinstance(owner, str) else owner)
        for names, signatures in table.items():
            for name in names.split():
                label = f"{getattr(owner, '__name__', owner)}.{name}"
                yield pytest.param(members[name], signatures.split("|"), id=label)


def calls(signature):
    letters, *keywords = signature.split(" ")
    named = {name: ARGUMENTS[letter] for name, letter in (each.split("=") for each in keywords)}
    return st.tuples(
        st.tuples(*(ARGUMENTS[each] for each in letters)), st.fixed_dictionaries(named)
    )


@pytest.mark.parametrize(("function", "signatures"), list(cases()))
def test_it_does_what_cpythons_does(function, signatures):
    in_machine_code = []
    is_class_method = type(function).__name__ == "classmethod_descriptor"
    callee = (function.__objclass__, function.__name__) if is_class_method else function

    @given(st.sampled_from(signatures).flatmap(calls))
    def holds(call):
        settings = {"FUNCTION": callee, "GIVEN": call[0], "NAMED": call[1]}
        settings["KIND"] = function if isinstance(function, type) else tuple
        with unchecked(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert outcome(desim.compiled(MODEL), **settings) == outcome(MODEL, **settings)
        in_machine_code.append(not any("SimPy" in str(each.message) for each in caught))

    holds()
    assert any(in_machine_code)


def test_no_replaced_built_in_is_left_out():
    """Those of SimPy, numpy and `random`, and those that only syntax calls, have other tests."""
    jit()  # it loads the whole runtime
    elsewhere = {
        "super", "delattr", "__build_class__", "id", "__next__", "__new__", "__setattr__",
    }  # fmt: skip
    tested = {id(each.values[0]) for each in cases()}
    left_out = []
    for original, _ in (*REPLACEMENTS.values(), *INTRINSICS.values()):
        owner = getattr(original, "__objclass__", original)
        is_syntax = isinstance(owner, type) and issubclass(owner, BaseException | SimpleNamespace)
        package = str(getattr(owner, "__module__", None)).partition(".")[0]
        is_foreign = package in ("simpy", "numpy", "random", "_random", "desim", "None")
        is_foreign |= package in ("queue", "copy", "logging", "pandas")
        if not (id(original) in tested or is_foreign or is_syntax or owner is object):
            left_out += [original] * (original.__name__ not in elsewhere)
    assert not left_out


def test_a_large_heap_is_built_in_pythons_order():
    items = [("item", 8 + number * 7919 % 3001) for number in range(3001)]
    settings = {"FUNCTION": heapq.heapify, "GIVEN": [("list", items)], "NAMED": {}, "KIND": tuple}
    with unchecked():
        assert outcome(desim.compiled(MODEL, strict=True), **settings) == outcome(MODEL, **settings)
