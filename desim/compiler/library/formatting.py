"""String conversion of objects and collections, and printing."""

import re
import string
import sys
from collections import deque
from functools import lru_cache
from typing import Any

from desim.compiler import stdout_buffer
from desim.compiler.library import (
    as_sequence,
    find_special,
    is_data,
    is_quiet,
    python_call,
    replaces,
    unavailable_string,
    unsupported,
)

_COLLECTIONS = (list, tuple, dict, deque)


def _is_all_data(value: Any) -> bool:
    if not is_data(value):
        return isinstance(value, tuple) and all(map(_is_all_data, value))
    if isinstance(value, dict):
        return all(map(_is_all_data, value.items()))
    return not isinstance(value, _COLLECTIONS) or all(map(_is_all_data, value))


def _convert_data(convert: Any, value: Any) -> Any:
    is_discarded = is_quiet() and isinstance(value, (list, dict, deque))
    if is_discarded or not _is_all_data(value):
        return unavailable_string()
    return python_call(convert, value)


@replaces(repr)
def _repr(value: Any) -> Any:
    if isinstance(value, _COLLECTIONS):
        can_copy = is_data(value) or isinstance(value, tuple)
        return _convert_data(repr, value) if can_copy else unavailable_string()
    method = find_special(value, "__repr__")
    return method(value) if method else _convert_data(repr, value)


@replaces(str)
def _str(value: Any = "") -> Any:
    if method := find_special(value, "__str__"):
        return method(value)
    return _convert_data(str, value) if is_data(value) else repr(value)


@replaces(BaseException.__str__)
def _exception_str(error: BaseException) -> str:
    return str(error.args[0] if len(error.args) == 1 else error.args or "")


@replaces(KeyError.__str__)
def _missing_key(error: KeyError) -> str:
    return repr(error.args[0]) if len(error.args) == 1 else _exception_str(error)


@replaces(format)
def format_object(value: Any, spec: str = "") -> Any:
    if method := find_special(value, "__format__"):
        return method(value, spec)
    if not spec and (not is_data(value) or isinstance(value, _COLLECTIONS)):
        return str(value)
    return python_call(format, value, spec)


@lru_cache(maxsize=256)
def _plain_fields(template: str, is_percent: bool) -> tuple[bool, ...]:
    """For each field in turn, whether it only takes `str` of its value."""
    if is_percent:
        fields = re.findall(r"%(?:%|[^a-zA-Z]*[a-zA-Z])", template)
        return tuple(bool(re.fullmatch(r"%[-\d.]*s", each)) for each in fields if each != "%%")
    parts = [each[1:] for each in string.Formatter().parse(template) if each[1] is not None]
    return tuple(each in (("", "", None), ("", "", "s")) for each in parts)


def _stringified(template: str, values: Any, is_percent: bool) -> tuple[Any, ...]:
    plain, converted = python_call(_plain_fields, template, is_percent), list(values)
    for index, value in enumerate(converted):
        if len(plain) == len(converted) and plain[index]:
            converted[index] = str(value) if is_percent else format(value, "")
    return tuple(converted)


def _are_scalars(values: Any) -> bool:
    return all(each is None or type(each) in (int, float, str, bool) for each in values)


def percent_format(template: str, values: Any) -> Any:
    if isinstance(values, dict):
        return python_call(str.__mod__, template, values)
    converted = _stringified(template, values if isinstance(values, tuple) else (values,), True)
    args = converted if isinstance(values, tuple) else converted[0]  # the error messages differ
    if len(converted) < 10 and _are_scalars(converted):
        return template % args
    return python_call(str.__mod__, template, args)


def _format_with(template: str, values: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    return template.format(*values, **kwargs)


@replaces(str.format)
def _format(template: str, /, *values: Any, **kwargs: Any) -> Any:
    converted = _stringified(template, values, False)
    if not kwargs and len(converted) < 10 and _are_scalars(converted):
        return template.format(*converted)
    return python_call(_format_with, template, converted, kwargs)


@replaces(str.join)
def _join(separator: str, parts: Any) -> Any:
    return python_call(str.join, separator, as_sequence(parts))


@replaces(print)
def _print(*values: Any, sep: Any = " ", end: Any = "\n", file: Any = None, flush: Any = 0) -> None:
    is_stdout = file is None or file is sys.stdout
    if not is_stdout and file is not sys.stderr:
        unsupported("prints to a file. Collect a list, and write it after env.run()")
    strings = [str(each) for each in values]
    if not (is_stdout and is_quiet()):
        python_call(stdout_buffer.write, strings, sep, end, is_stdout)
