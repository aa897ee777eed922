"""The parts of SimPy, numpy's generators and desim that cannot be compiled as they are written."""

from typing import Any

import numpy as np
import simpy
from simpy.core import BoundClass

from desim.compiler.library import (
    find_special,
    is_data,
    python_call,
    replaces,
    unavailable_string,
    unsupported,
)
from desim.compiler.runtime import numpy_random

_FEW = 8
choice_index: Any = numpy_random.choice_index
is_vector: Any = numpy_random.is_vector
choice_number: Any = numpy_random.choice_number


@replaces(BoundClass.bind_early)
def _bind_late(instance: Any) -> None:
    """Early binding is only an optimization for the interpreter."""


@replaces(simpy.Event.__repr__)
def _event_repr(event: Any) -> Any:
    """It includes an address, which only a Python object has."""
    return unavailable_string()


def _choose(rng: Any, a: Any, size: Any, replace: Any, p: Any) -> Any:
    return rng.choice(a, size, replace, p)


@replaces(np.random.Generator.choice, np.random.RandomState.choice)
def _choice(rng: Any, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
    pick = _picker(a) if replace is True else None
    is_few = size is not None and type(size) is int and 0 < size <= _FEW
    is_few = is_few and (pick is _index or pick is choice_number)
    if pick is not None and (size is None or is_few):
        count = a if pick is _index else len(a)
        index = choice_index(rng, count, p)
        if index is not None and size is None:
            return pick(a, index)
        if index is not None:
            more = [pick(a, choice_index(rng, count, p)) for _ in range(size - 1)]
            is_long = pick is _index and type(rng) is numpy_random.RandomState  # int32 on Windows
            return np.array([pick(a, index), *more], "long" if is_long else None)
    return python_call(_choose, rng, a, size, replace, p)


def _picker(options: Any) -> Any:
    """A function that gives `np.array(options)[index]`, or None if numpy must be called."""
    cls = type(options)
    if cls is list or cls is tuple:
        if not options:
            return None
        if choice_number(options, 0) is not None:
            return choice_number
        if all(type(each) is str for each in options):
            return _string_at
        are_objects = not any(is_data(each) or find_special(each, "__len__") for each in options)
        return _item_at if are_objects else None
    if cls is int:
        return _index if 0 < options < 10**9 else None
    return _item_at if is_vector(options) and len(options) else None


def _index(_: Any, index: int) -> int:
    return index


def _item_at(options: Any, index: int) -> Any:
    return options[index]


def _string_at(options: Any, index: int) -> Any:
    return np.str_(options[index])


@replaces(np.random.Generator.shuffle, np.random.RandomState.shuffle)
def _shuffle(rng: Any, x: Any) -> None:
    if isinstance(x, np.ndarray):
        python_call(type(rng).shuffle, rng, x)
        return
    if type(x) is not list:
        unsupported("shuffles something that is not a list or an array")
    x[:] = [x[index] for index in rng.permutation(len(x))]
