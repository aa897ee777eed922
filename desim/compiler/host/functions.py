"""Make the runtime's functions of Python's: as a twin, from bytecode, or as a call of Python."""

import ctypes
import inspect
import struct
import sys
from functools import cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from desim.compiler.host import trust
from desim.compiler.host.classes import Template
from desim.compiler.host.shapes import Shapes
from desim.compiler.library import REPLACEMENTS, containers, functions, helpers, simulation  # noqa: F401
from desim.compiler.linking import linker, native
from desim.compiler.lowering import takes_any
from desim.compiler.runtime import calls, layout
from desim.compiler.runtime.layout import Code, Function, Shape, Value
from desim.compiler.runtime.twins import TWINS

# desim's own tests check what these compile to.
_TESTED = {"desim", "simpy", *sys.stdlib_module_names}
_CODE = struct.Struct("8q")


class Origin(NamedTuple):
    code: CodeType
    names: dict[str, Any]


class Functions:
    """origins: what each `Code` was made from, by its number. used: the model's compilations."""

    def __init__(self, shapes: Shapes) -> None:
        self._shapes = shapes
        self._codes: dict[tuple[int, int], Code] = {}
        self._twins: dict[int, Value] = {}
        self.origins: list[Origin] = []
        self.used: set[str] = set()

    def best(self, callee: Any) -> Value | None:
        """The quickest way to call it, or None if there is none."""
        return self.twin(callee) or self.second_best(callee)

    def twin(self, original: Any) -> Value | None:
        if id(original) not in TWINS:
            return None
        if id(original) not in self._twins:
            entry, names, defaults, takes = _signature(TWINS[id(original)][1])
            code = _new_code(entry, 0, names, len(names), _unnamed(id(original)), takes, -1)
            made = _new_function(code, original)
            if defaults:
                native.with_defaults(
                    made, native.tuple_of(ctypes.addressof(defaults), len(defaults))
                )
            self._twins[id(original)] = Value(native.keep(made))
        return self._twins[id(original)]

    def second_best(self, callee: Any) -> Value | None:
        if id(callee) in REPLACEMENTS:
            return self.compiled(REPLACEMENTS[id(callee)][1], callee)
        if trust.is_trusted(callee):
            return trusted(callee)
        if type(callee) is not FunctionType or trust.is_foreign_library(callee):
            return None
        marks = vars(callee)
        function = helpers.refusing(marks["refusal"]) if "refusal" in marks else callee
        return self.compiled(marks.get("plainly", function), callee)

    def compiled(self, function: FunctionType, origin: Any) -> Function:
        made = _new_function(self.code(function.__code__, function.__globals__), origin)
        if function.__defaults__:
            native.with_defaults(made, native.bring_empty(id(function.__defaults__), False))
        if function.__kwdefaults__:
            made.keyword_defaults = layout.Dict(native.bring_empty(id(function.__kwdefaults__), 0))
        if function.__closure__:
            made.closure = layout.Sequence(native.bring_empty(id(function.__closure__), False))
        return made

    def code(self, code: CodeType, names: dict[str, Any]) -> Code:
        if (id(code), id(names)) not in self._codes:
            takes = layout.TAKES_REST * bool(code.co_flags & inspect.CO_VARARGS)
            takes += layout.TAKES_KEYWORDS * bool(code.co_flags & inspect.CO_VARKEYWORDS)
            self._codes[id(code), id(names)] = _new_code(
                _unlinked(), self.namespace(names),
                code.co_varnames[: code.co_argcount + code.co_kwonlyargcount],
                code.co_argcount, code.co_posonlyargcount, takes, len(self.origins),
            )  # fmt: skip
            self.origins.append(Origin(code, names))
        return self._codes[id(code), id(names)]

    def namespace(self, names: dict[str, Any]) -> Shape:
        return self._shapes.of_kind(layout.MODULE, names, layout.Object)

    def link(self, code: Code) -> None:
        compilation = linker().compilation(self.origins[code.number].code)
        constants = tuple(Template(c) if type(c) is CodeType else c for c in compilation.constants)
        code.constants = layout.Sequence(native.bring_empty(id(constants), False))
        code.entry = compilation.entry
        if self.origins[code.number].names.get("__name__", "").partition(".")[0] not in _TESTED:
            self.used.add(compilation.digest)

    def resume_of(self, code: Code) -> int:
        if code.entry == _unlinked():
            self.link(code)
        return linker().compilation(self.origins[code.number].code).resume


def trusted(callee: Any) -> Value:
    return Value(native.wrap(layout.TRUSTEDS, id(callee), 0))


def _new_function(code: Code, origin: Any) -> Function:
    return Function(native.own(native.function_from(code), id(origin)))


def _new_code(entry: int, names: int, parameters: tuple[str, ...], *counts: int) -> Code:
    code = Code(native.keep(native.wrap(layout.CODES, 0, 0)))
    fields = _CODE.pack(entry, names, 0, native.bring_empty(id(parameters), False), *counts)
    ctypes.memmove(code + 16, fields, len(fields))
    return code


@cache
def _unnamed(original_id: int) -> int:
    """How many of a twin's first parameters its original does not take as keywords."""
    original, twin = TWINS[original_id]
    if getattr(original, "__qualname__", "").startswith(tuple(k.__name__ for k in trust.SOURCES)):
        return 1
    try:
        theirs = list(inspect.signature(original).parameters.values())
    except ValueError:
        theirs = []
    named = {(k, p.name) for k, p in enumerate(theirs) if p.kind is p.POSITIONAL_OR_KEYWORD}
    return max(
        (k + 1 for k, name in enumerate(_signature(twin)[1]) if (k, name) not in named), default=0
    )


@cache
def _unlinked() -> int:
    return linker().address(calls.link_and_enter.__name__)


@cache
def _signature(twin: FunctionType) -> tuple[int, tuple[str, ...], Any, int]:
    entry, defaults = linker().address(twin.__name__, as_twin=True), twin.__defaults__ or ()
    if takes_any(twin):
        return entry, (), (), layout.IS_TWIN | layout.TAKES_ANY
    names = twin.__code__.co_varnames[: twin.__code__.co_argcount]
    return entry, names, (ctypes.c_int64 * len(defaults))(*defaults), layout.IS_TWIN
