"""`copy.copy` and `copy.deepcopy`.

Python copies an object by way of the pickle protocol, and remembers by `id` what it has copied.
Here an object is made blank and then filled in, which comes to the same unless its class has its
own `__reduce__`. Values that live in Python, such as arrays and sets, are copied there.
"""

import copy
import copyreg
import random
from collections import Counter, defaultdict, deque
from types import BuiltinFunctionType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from desim.compiler.library import UNSET, find_special, is_data, python_call, replaces, unsupported
from desim.compiler.runtime import copies

blank_instance: Any = copies.blank_instance
copy_attributes: Any = copies.copy_attributes
identity: Any = copies.identity
is_plain_instance: Any = copies.is_plain_instance

_CONSTANTS, _FUNCTIONS = (str, np.float64, type), (FunctionType, BuiltinFunctionType)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# The objects whose own `__deepcopy__` is running. Only these have an `id`, for use in the memo.
_being_copied: list[Any] = []


@replaces(copy.copy)
def _copy(x: Any) -> Any:
    cls = type(x)
    if method := find_special(x, "__copy__"):
        return method(x)
    if is_plain_instance(x):
        return _copy_instance(x, None, None)
    if cls is list or cls is dict or cls is deque:
        return x.copy()
    return x if cls is tuple or _is_constant(x) else _copy_in_python(copy.copy, x)


@replaces(defaultdict.copy, vars(defaultdict)["__copy__"])
def _copy_defaults(self: Any) -> Any:
    return type(self)(self.default_factory, self)


@replaces(copy.deepcopy)
def _deepcopy(x: Any, memo: Any = None) -> Any:
    if memo is not None and not _being_copied:
        unsupported("gives deepcopy a memo of its own. Give the class a __deepcopy__ instead")
    memo = {} if memo is None else memo

    def deep(original: Any) -> Any:
        if _is_constant(original):
            return original
        result = memo.get(identity(original), UNSET)
        if result is UNSET:
            result = _copy_deeply(original, deep, memo)
            _remember(memo, original, result)
        return result

    return deep(x)


@replaces(id)
def _id(obj: Any, /) -> Any:
    if identity(obj) not in [identity(each) for each in _being_copied]:
        unsupported("calls id, which does not compile. Use the object itself, or give it a number")
    return identity(obj)


def _is_constant(x: Any) -> bool:
    if identity(x) is None:
        return True
    return isinstance(x, _CONSTANTS if is_data(x) else _FUNCTIONS)


def _remember(memo: Any, original: Any, result: Any) -> None:
    """The original is kept too, so that nothing else can take its identity."""
    if memo is not None:
        memo[identity(original)] = result
        memo.setdefault(identity(memo), []).append(original)


def _copy_deeply(x: Any, deep: Any, memo: Any) -> Any:
    if isinstance(x, MethodType):
        unsupported("deep-copies a bound method. Give the object that holds it a __deepcopy__")
    cls = type(x)
    if cls is tuple:
        return _copy_tuple(x, deep, memo)
    if cls is list or cls is dict or cls is deque:
        result: Any = deque(maxlen=x.maxlen) if cls is deque else cls()
        _remember(memo, x, result)
        return _fill(result, x, deep)
    if not is_plain_instance(x):
        return _copy_in_python(copy.deepcopy, x)
    method = getattr(x, "__deepcopy__", None)
    if method is None:
        return _copy_instance(x, deep, memo)
    _being_copied.append(x)
    try:
        return method(memo)
    finally:
        _being_copied.pop()


def _copy_tuple(x: Any, deep: Any, memo: Any) -> Any:
    items = [deep(item) for item in x]
    if identity(x) in memo:  # one of its items contains it
        return memo[identity(x)]
    is_same = [identity(item) for item in items] == [identity(item) for item in x]
    return x if is_same else tuple(items)


def _fill(result: Any, x: Any, deep: Any) -> Any:
    if isinstance(x, dict):
        for key, value in x.items():
            new_key = deep(key) if deep else key
            result[new_key] = deep(value) if deep else value
    elif isinstance(x, (list, deque)):
        for item in x:
            result.append(deep(item) if deep else item)
    return result


def _copy_instance(x: Any, deep: Any, memo: Any) -> Any:
    """deep: None for a shallow copy, and otherwise the function that copies each part."""
    cls = type(x)
    is_reduced = find_special(x, "__reduce__") or find_special(x, "__reduce_ex__")
    if is_reduced and cls is not SimpleNamespace and cls is not Counter and cls is not defaultdict:
        _refuse(cls, "__reduce__")
    if cls in copyreg.dispatch_table:
        _refuse(cls, "function in copyreg")
    if find_special(x, "__getnewargs_ex__"):
        _refuse(cls, "__getnewargs_ex__")
    get_state = find_special(x, "__getstate__")
    state = get_state(x) if get_state else None
    result = _new(x, deep)
    _remember(memo, x, result)
    if get_state:
        _restore(result, deep(state) if deep else state)
    elif find_special(x, "__setstate__") or find_special(x, "__getattr__"):
        _refuse(cls, "__setstate__" if find_special(x, "__setstate__") else "__getattr__")
    elif cls is not Counter and not isinstance(x, tuple):
        copy_attributes(x, result, deep)
    return _fill(result, x, deep)


def _new(x: Any, deep: Any) -> Any:
    cls = type(x)
    if get_arguments := find_special(x, "__getnewargs__"):
        return cls.__new__(cls, *[deep(each) if deep else each for each in get_arguments(x)])
    return cls.__new__(cls) if isinstance(cls.__new__, FunctionType) else blank_instance(x)


def _restore(result: Any, state: Any) -> None:
    if state is None:
        return
    if hasattr(result, "__setstate__"):
        result.__setstate__(state)
    elif isinstance(state, dict):
        vars(result).update(state)
    else:
        _refuse(type(result), "__getstate__")


def _refuse(cls: type, hook: str) -> None:
    unsupported(
        f"copies a {cls.__name__}, which has its own {hook}. Give it a __copy__ or a __deepcopy__"
    )


def _copy_in_python(function: Any, x: Any) -> Any:
    is_set = function is copy.deepcopy and isinstance(x, (set, frozenset))
    if not (is_data(x) or type(x) in _GENERATORS) or (is_set and not python_call(_is_flat, x)):
        unsupported(f"copies a {type(x).__name__}, which does not compile. Copy only what changes")
    return python_call(function, x)


def _is_flat(value: Any) -> bool:
    """Whether it holds none of the model's objects, which Python would see as they once were."""
    if type(value) in (set, frozenset, tuple):
        return all(map(_is_flat, value))
    return value is None or type(value) in (int, float, bool, str) or isinstance(value, np.number)
