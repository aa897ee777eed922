"""`logging`. A message is formatted during the run, and goes to its handlers when that commits.

That gives the same output, but for its clock time, if no code of the model's sees the record on
its way and no format shows where it came from. Otherwise the run falls back.
"""

import io
import logging
import re
import sys
from functools import lru_cache
from types import MethodType
from typing import Any

import numpy as np

from desim.compiler import stdout_buffer
from desim.compiler.dialect import Unsupported
from desim.compiler.library import is_data, python_call, replaces, unsupported

_OR_SILENCE = "or raise the logger's level"
_HANDLERS = (logging.StreamHandler, logging.FileHandler, type(logging.lastResort))
_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_KNOWN_FIELDS = _RECORD_FIELDS - {
    "pathname", "filename", "module", "lineno", "funcName", "msg", "args",
}  # fmt: skip
_FIELD_PATTERNS = {
    logging.PercentStyle: r"%\((\w+)",
    logging.StrFormatStyle: r"{(\w+)",
    logging.StringTemplateStyle: r"\${?(\w+)",
}


def _at(level: int) -> Any:
    def method(self: Any, msg: Any, *args: Any, **options: Any) -> None:
        if python_call(_is_enabled, self, level):
            _log(self, level, msg, args, **options)

    return method


class Logger:
    """The members of a `logging.Logger` that compile. `self` is the real one."""

    debug, info, warning = _at(logging.DEBUG), _at(logging.INFO), _at(logging.WARNING)
    error, critical, fatal = _at(logging.ERROR), _at(logging.CRITICAL), _at(logging.CRITICAL)
    name = property(lambda self: python_call(getattr, self, "name"))
    level = property(lambda self: python_call(getattr, self, "level"))

    def exception(self, msg: Any, *args: Any, exc_info: Any = True, **options: Any) -> None:
        self.error(msg, *args, exc_info=exc_info, **options)

    def log(self, level: int, msg: Any, *args: Any, **options: Any) -> None:
        if not isinstance(level, int):
            unsupported("logs at a level that is not an integer")
        if python_call(_is_enabled, self, level):
            _log(self, level, msg, args, **options)

    def isEnabledFor(self, level: int) -> Any:
        return python_call(_is_enabled, self, level)

    def getEffectiveLevel(self) -> Any:
        return python_call(logging.Logger.getEffectiveLevel, self)

    def getChild(self, suffix: str) -> Any:
        return python_call(logging.Logger.getChild, self, suffix)


@replaces(logging.getLogger)
def _get_logger(name: Any = None) -> Any:
    """A logger that this creates outlives a rollback, but SimPy's run would create it too."""
    return python_call(logging.getLogger, name)


def _on_root(name: str) -> Any:
    def function(*args: Any, **kwargs: Any) -> None:
        getattr(python_call(_configured_root), name)(*args, **kwargs)

    return function


for _name in ("debug", "info", "warning", "error", "critical", "fatal", "exception", "log"):
    replaces(getattr(logging, _name))(_on_root(_name))


def _log(
    logger: Any,
    level: int,
    msg: Any,
    args: Any,
    exc_info: Any = None,
    extra: Any = None,
    stack_info: Any = False,
    stacklevel: Any = 1,
) -> None:
    outputs = python_call(_count_outputs, logger, level, extra)
    if not outputs:
        return
    if exc_info or stack_info:
        unsupported(f"logs a traceback. Log the error's message, {_OR_SILENCE}")
    message = _message(msg, args)
    if not is_data(msg) or not all(map(is_data, args)):
        for _ in range(outputs - 1):  # each handler calls an object's `__str__` again
            if _message(msg, args) != message:
                unsupported("logs an object whose str changes each time")
    python_call(_buffer, logger, level, message, extra)


def _message(msg: Any, args: Any) -> Any:
    is_mapping = len(args) == 1 and isinstance(args[0], dict) and args[0]
    try:
        return str(msg) % (args[0] if is_mapping else args) if args else str(msg)
    except Exception:
        return unsupported("logs a message that cannot be formatted")


# The rest runs in Python.


def _buffer(logger: logging.Logger, level: int, message: str, extra: Any) -> None:
    stdout_buffer.defer(MethodType(_emit, logger), int(level), message, extra and dict(extra))


def _emit(logger: logging.Logger, level: int, message: str, extra: Any) -> None:
    logger.handle(logger.makeRecord(logger.name, level, "", 0, message, (), None, None, extra))


def _configured_root() -> logging.Logger:
    """The module's functions give the root a handler if it has none, whatever their level."""
    if not logging.root.handlers and not stdout_buffer.is_deferred(logging.basicConfig):
        stdout_buffer.defer(logging.basicConfig)
    return logging.root


def _is_enabled(logger: logging.Logger, level: int) -> bool:
    cls = type(logger)
    if cls is not logging.Logger and cls is not logging.RootLogger:
        own = (each for each in cls.__mro__ if each.__module__ not in ("logging", "builtins"))
        names = (name for each in own for name in vars(each) if not name.startswith("__"))
        if any(hasattr(logging.Logger, name) for name in names):
            raise Unsupported(f"logs to a {cls.__name__}. Use a plain logging.Logger")
    return logger.isEnabledFor(level)


def _count_outputs(logger: logging.Logger, level: int, extra: Any) -> int:
    """How many handlers would write this record. Raises if one might write it differently later."""
    if logging.getLogRecordFactory() is not logging.LogRecord:
        raise Unsupported(f"logs through a record factory of your own. Remove it, {_OR_SILENCE}")
    for name, value in (extra or {}).items():
        is_scalar = value is None or type(value) in (int, float, bool, str)
        if name in _RECORD_FIELDS or not (is_scalar or isinstance(value, np.generic)):
            raise Unsupported(f"logs {name!r} in `extra`, which takes only new numbers and strings")
    _check_filters(logger)
    count = 0
    for handler in _handlers(logger):
        if level >= handler.level and type(handler) is not logging.NullHandler:
            _check_handler(handler, extra or ())
            count += 1
    return count


def _handlers(logger: Any) -> list[logging.Handler]:
    found = []
    while logger:
        found += logger.handlers
        if logger is logging.root and stdout_buffer.is_deferred(logging.basicConfig):
            found.append(logging.StreamHandler())
        logger = logger.propagate and logger.parent
    return found or ([logging.lastResort] if logging.lastResort else [])


def _check_filters(owner: logging.Filterer) -> None:
    if owner.filters and any(type(each) is not logging.Filter for each in owner.filters):
        raise Unsupported(
            f"logs through a filter of your own. Pass what it adds as `extra`, {_OR_SILENCE}"
        )


def _check_handler(handler: Any, extra: Any) -> None:
    cls, formatter = type(handler), handler.formatter
    is_rotating = cls.__module__ == "logging.handlers" and issubclass(cls, logging.FileHandler)
    if cls not in _HANDLERS and not is_rotating:
        raise Unsupported(
            f"logs to a {cls.__name__}. Use a StreamHandler or a FileHandler, {_OR_SILENCE}"
        )
    stream = handler.stream
    if stream not in (None, sys.stdout, sys.stderr) and not isinstance(stream, io.IOBase):
        raise Unsupported(f"logs to a {type(stream).__name__}. Use a file, {_OR_SILENCE}")
    _check_filters(handler)
    if formatter is None:
        return
    if type(formatter) is not logging.Formatter:
        raise Unsupported(
            f"logs through a {type(formatter).__name__}. Use a plain Formatter, {_OR_SILENCE}"
        )
    for name in _other_fields(formatter._style._fmt, _FIELD_PATTERNS[type(formatter._style)]):
        if name not in extra:
            raise Unsupported(f"logs in a format that shows {name}. Leave that out, {_OR_SILENCE}")


@lru_cache(maxsize=64)
def _other_fields(template: str, pattern: str) -> list[str]:
    """The fields of a format that a buffered record has no value for."""
    return [name for name in re.findall(pattern, template) if name not in _KNOWN_FIELDS]
