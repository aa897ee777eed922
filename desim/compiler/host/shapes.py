"""The shapes of one run, for classes, their instances and modules."""

import ctypes
import struct
from array import array
from collections import deque
from functools import cache
from types import CellType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from desim.compiler.dialect import WORD, Record
from desim.compiler.host.classes import Description, describe
from desim.compiler.library.helpers import Attributes
from desim.compiler.linking import native
from desim.compiler.resumed import Cursor
from desim.compiler.runtime import layout
from desim.compiler.runtime.layout import Entry, Shape, Value, name_entry

_HEAD = struct.Struct(f"{len(Shape.fields)}q")
_ENTRY, _MEMORY = struct.Struct("4q"), ctypes.c_char * (WORD * layout.SHAPE_WORDS)
_TRAILED = (
    layout.TUPLE, layout.TEXT, layout.STORAGE, layout.FRAME, layout.RANGE, layout.SLICE,
    layout.VIEW, layout.ATTRIBUTES,
)  # fmt: skip
_BY_CLASS = {
    tuple: layout.TUPLES, list: layout.LISTS, deque: layout.DEQUES, dict: layout.DICTS,
    str: layout.TEXTS, CellType: layout.CELLS, Cursor: layout.CURSORS,
}  # fmt: skip
_OWN: tuple[tuple[Shape, type, int, type[layout.Object]], ...] = (
    (layout.NUMPY_FLOATS, np.float64, layout.NUMPY_FLOAT, layout.NumpyFloat),
    (layout.STORAGES, object, layout.STORAGE, layout.Sequence),
    (layout.TABLES, object, layout.STORAGE, layout.Sequence),
    (layout.CODES, object, layout.CODE, layout.Code),
    (layout.FUNCTIONS, FunctionType, layout.FUNCTION, layout.Function),
    (layout.TRUSTEDS, FunctionType, layout.TRUSTED, layout.Object),
    (layout.BOUNDS, MethodType, layout.BOUND, layout.Bound),
    (layout.PROPERTIES, property, layout.PROPERTY, layout.Property),
    (layout.FRAMES, GeneratorType, layout.FRAME, layout.Frame),
    (layout.RANGES, range, layout.RANGE, layout.Recipe),
    (layout.SLICES, slice, layout.SLICE, layout.Recipe),
    (layout.VIEWS, type({}.keys()), layout.VIEW, layout.Recipe),
    (layout.ATTRIBUTE_VIEWS, dict, layout.ATTRIBUTES, layout.Recipe),
)
_spare: list[Shape] = []
# Shapes are used again in the next run. Their tables are large, so only these entries are cleared.
_written = array("q")


class Subject(NamedTuple):
    """What a shape's members are looked up in: a class, or a module's names.

    after: for `super`, the class after which the search begins.
    """

    kind: int
    source: Any
    after: type | None = None
    description: Description | None = None


class Shapes:
    def __init__(self) -> None:
        self.subjects: dict[int, Subject] = {}
        self._known: dict[tuple[int, int], Shape] = {}
        self._borrowed: list[Shape] = []
        native.clear_entries(*_written.buffer_info())
        del _written[:]
        for shape, kind, description, head in _built_in():
            ctypes.memmove(shape, head, len(head))
            source = Attributes if shape == layout.ATTRIBUTE_VIEWS else kind
            self.subjects[shape] = Subject(description.kind, source, None, description)
        _give_places(layout.CURSORS, self.subjects[layout.CURSORS].description)

    def release(self) -> None:
        _spare.extend(reversed(self._borrowed))

    def of_instances(self, kind: type, example: Any) -> Shape:
        if kind in _BY_CLASS:
            return _BY_CLASS[kind]
        if (0, id(kind)) not in self._known:
            description = describe(kind, example)
            subject = Subject(description.kind, kind, None, description)
            self._known[0, id(kind)] = self._new(subject, kind, description)
        return self._known[0, id(kind)]

    def of_kind(self, kind: int, source: Any, record: type[layout.Object]) -> Shape:
        """For a class itself, a module's names, or one of the objects that the host adopts."""
        if (kind, id(source)) not in self._known:
            python_class = {layout.CLASS: type(source), layout.MODULE: ModuleType}.get(kind, source)
            shape = self._new(Subject(kind, source), python_class, Description(kind, kind, record))
            self._known[kind, id(source)] = shape
        return self._known[kind, id(source)]

    def of_super(self, after: type, owners: Shape) -> Shape:
        subject = self.subjects[owners]._replace(after=after)
        return self._new(subject, super, Description(layout.SUPER, layout.SUPER, layout.Cell))

    def forget(self, name: str) -> None:
        """What any class has under this name must be looked up again."""
        for shape, subject in self.subjects.items():
            entry = Entry(shape + name_entry(name))
            if subject.kind != layout.MODULE:
                entry.member = Value(0)
                if entry.place <= 0:
                    entry.place, entry.read = layout.IN_EXTRA * (entry.place == layout.IN_EXTRA), 0

    def _new(self, subject: Subject, kind: type, description: Description) -> Shape:
        shape = _spare.pop() if _spare else Shape(layout.zeros(WORD * layout.SHAPE_WORDS))
        self._borrowed.append(shape)
        self.subjects[shape] = subject
        ctypes.memmove(shape, _head(kind, description), _HEAD.size)
        _give_places(shape, description)
        return shape


@cache
def _built_in() -> list[tuple[Shape, type, Description, bytes]]:
    described = [(shape, kind, describe(kind, None)) for kind, shape in _BY_CLASS.items()]
    described += [(shape, kind, Description(n, n, record)) for shape, kind, n, record in _OWN]
    return [(shape, kind, each, _head(kind, each)) for shape, kind, each in described]


def entry_to_write(shape: Shape, name: str) -> Entry:
    _written.append(shape + name_entry(name))
    return Entry(_written[-1])


def _head(kind: type, it: Description) -> bytes:
    fixed = len(it.record.fields)
    return _HEAD.pack(
        it.kind, it.base, it.role, it.is_plain, it.sets_itself, len(it.names) or fixed,
        it.base in _TRAILED, _raw_words(it.record.__name__), fixed if any(it.names[:fixed]) else 0,
        it.declared, it.arrival, id(kind), id(it.names), 0,
    )  # fmt: skip


@cache
def _raw_words(record: str) -> int:
    kinds = (
        (place, Record.kinds.get(named, int))
        for place, named in Record.kinds[record].fields.values()
    )
    return sum(1 << place for place, kind in kinds if not issubclass(kind, Value))


def _give_places(shape: Shape, description: Description | None) -> None:
    memory = _MEMORY.from_address(shape)
    for index, name in enumerate(description.names if description else ()):
        if name:
            _written.append(shape + name_entry(name))
            _ENTRY.pack_into(memory, name_entry(name), WORD * index, 0, WORD * index, -1)
