"""The parts of SimPy, numpy's generators and desim that cannot be compiled as they are written."""

from typing import Any

import numpy as np
import simpy
from simpy.core import BoundClass

from desim.compiler.library import by_python, is_data, method_named, refuse, replaces, unspoken_text

_ALMOST_ONE, _FEW = 1e-10, 8


@replaces(BoundClass.bind_early)
def _bind_late(instance: Any) -> None:
    """It only saves Python some time."""


@replaces(simpy.Event.__repr__)
def _event_text(event: Any) -> Any:
    """It shows an address, which only Python's own object has."""
    return unspoken_text()


def _choose(source: Any, a: Any, size: Any, replace: Any, p: Any) -> Any:
    return source.choice(a, size, replace, p)


@replaces(np.random.Generator.choice, np.random.RandomState.choice)
def _choice(source: Any, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
    is_few = size is None or (type(size) is int and 0 < size <= _FEW)
    convert = _conversion(a) if is_few and replace is True else None
    if size is not None and convert not in (int, np.int64, np.float64):
        convert = None
    count = 0 if convert is None else a if type(a) is int else len(a)
    if convert is None or not count or (p is not None and not _are_chances(p, count)):
        return by_python(_choose, source, a, size, replace, p)
    if size is not None:
        return np.array([_choice(source, a, None, True, p) for _ in range(size)])
    if p is None:
        is_legacy = isinstance(source, np.random.RandomState)
        index = int(source.randint(0, count) if is_legacy else source.integers(0, count))
    else:
        index = _place_of(source.random(), p)
    return index if type(a) is int else convert(a[index])


def _conversion(options: Any) -> Any:
    """What making an array of them does to each, or None if numpy must be left to say."""
    if type(options) is int:
        return int if options > 0 else None
    if isinstance(options, np.ndarray):
        return _unchanged if options.ndim == 1 else None
    if type(options) not in (list, tuple) or not options:
        return None
    if not is_data(options[0]):
        are_objects = not any(is_data(each) or method_named(each, "__len__") for each in options)
        return _unchanged if are_objects else None
    first = type(options[0])
    for option in options:
        if type(option) is not first:
            return np.float64 if all(type(each) in (int, float) for each in options) else None
    if first is int or first is float:
        is_small = first is float or -1e14 < min(options) <= max(options) < 1e14
        return None if not is_small else np.int64 if first is int else np.float64
    return np.str_ if first is str else None


def _unchanged(option: Any) -> Any:
    return option


def _are_chances(chances: Any, count: int) -> bool:
    if type(chances) not in (list, tuple, np.ndarray) or len(chances) != count:
        return False
    total = 0.0
    for chance in chances:
        if type(chance) not in (float, int, np.float64) or not chance >= 0:
            return False
        total += float(chance)
    return abs(total - 1) < _ALMOST_ONE


def _place_of(draw: float, chances: Any) -> int:
    total = running = 0.0
    for chance in chances:
        total += float(chance)
    for index, chance in enumerate(chances):
        running += float(chance)
        if draw < running / total:
            return index
    return len(chances)


@replaces(np.random.Generator.shuffle, np.random.RandomState.shuffle)
def _shuffle(source: Any, x: Any) -> None:
    if isinstance(x, np.ndarray):
        by_python(type(source).shuffle, source, x)
        return
    if type(x) is not list:
        refuse("shuffles something that is no list and no array")
    x[:] = [x[index] for index in source.permutation(len(x))]
