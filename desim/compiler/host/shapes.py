"""Create the shapes (hidden classes) of a model: for instances, classes and modules."""

from array import array
from collections import deque
from functools import cache, lru_cache
from types import CellType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from desim.compiler.dialect import WORD, Struct, zeros
from desim.compiler.host.classes import ClassLayout, layout_of
from desim.compiler.host.guards import Guards
from desim.compiler.host.marshalling import native
from desim.compiler.layout import objects
from desim.compiler.layout.shapes import (
    SHAPE_WORDS,
    Hint,
    Kind,
    Shape,
    ShapeEntry,
    Shapes,
    name_entry,
)
from desim.compiler.layout.values import Value
from desim.compiler.library.helpers import VarsView
from desim.compiler.proxies import IteratorProxy

_WITH_ITEMS = (
    Kind.TUPLE, Kind.STR, Kind.STORAGE, Kind.GENERATOR, Kind.RANGE, Kind.SLICE,
    Kind.VIEW, Kind.VARS,
)  # fmt: skip
_BY_CLASS = {
    tuple: Shapes.TUPLE, list: Shapes.LIST, deque: Shapes.DEQUE, dict: Shapes.DICT,
    str: Shapes.STR, CellType: Shapes.CELL, IteratorProxy: Shapes.CURSOR,
}  # fmt: skip
_INTERNAL: tuple[tuple[Shape, type, int, type[objects.Object]], ...] = (
    (Shapes.NUMPY_FLOAT, np.float64, Kind.NUMPY_FLOAT, objects.NumpyFloat),
    (Shapes.STORAGE, object, Kind.STORAGE, objects.Sequence),
    (Shapes.HASH_TABLE, object, Kind.STORAGE, objects.Sequence),
    (Shapes.CODE, object, Kind.CODE, objects.Code),
    (Shapes.FUNCTION, FunctionType, Kind.FUNCTION, objects.Function),
    (Shapes.PY_FUNCTION, FunctionType, Kind.PY_FUNCTION, objects.Object),
    (Shapes.METHOD, MethodType, Kind.METHOD, objects.BoundMethod),
    (Shapes.PROPERTY, property, Kind.PROPERTY, objects.Property),
    (Shapes.GENERATOR, GeneratorType, Kind.GENERATOR, objects.GeneratorFrame),
    (Shapes.RANGE, range, Kind.RANGE, objects.Thunk),
    (Shapes.SLICE, slice, Kind.SLICE, objects.Thunk),
    (Shapes.VIEW, type({}.keys()), Kind.VIEW, objects.Thunk),
    (Shapes.VARS, dict, Kind.VARS, objects.Thunk),
)
_made: list[Shape] = []
_free_list: list[Shape] = []  # their tables are large, so they are used again


class LookupScope(NamedTuple):
    """Where a shape's members are looked up: a class, or a module's globals.

    after: for `super`, the class after which the search starts.
    """

    kind: int
    source: Any
    after: type | None = None
    class_layout: ClassLayout | None = None


class ShapeTable:
    """Making one discards all that the runtime has retained.

    class_names: of the classes whose instances have been used, as the keys of a `Coverage`.
    """

    def __init__(self) -> None:
        self.scopes: dict[int, LookupScope] = {}
        self.guards, self.class_names = Guards(), dict[str, int]()
        self._known: dict[tuple[int, int], Shape] = {}
        self._temporary: list[Shape] = []
        discard_retained()
        for shape, cls, names, scope, template in _built_in():
            native.initialize_shape(shape, id(cls), id(names), template.buffer_info()[0], True)
            self.scopes[shape] = scope
        self.guards.add_class(IteratorProxy)

    def release(self) -> None:
        """Free the shapes that are not retained."""
        if self._temporary:
            for shape in self._temporary:
                del self.scopes[shape]
            self._known = {key: each for key, each in self._known.items() if each in self.scopes}
            _free_list.extend(reversed(self._temporary))
            self._temporary = []

    def of_instances(self, cls: type, example: Any) -> Shape:
        if cls in _BY_CLASS:
            return _BY_CLASS[cls]
        if (0, id(cls)) not in self._known:
            class_layout = layout_of(cls, example)
            scope = LookupScope(class_layout.kind, cls, None, class_layout)
            self._known[0, id(cls)] = self._new(scope, cls, class_layout)
            self.class_names[cls.__qualname__] = 1
        return self._known[0, id(cls)]

    def of_kind(self, kind: int, source: Any, struct: type[objects.Object]) -> Shape:
        """The shape of a class itself, of a module, or of an object that the host unboxes."""
        if (kind, id(source)) not in self._known:
            cls = {Kind.CLASS: type(source), Kind.MODULE: ModuleType}.get(kind, source)
            shape = self._new(LookupScope(kind, source), cls, ClassLayout(kind, kind, struct))
            self._known[kind, id(source)] = shape
        return self._known[kind, id(source)]

    def of_super(self, after: type, owners: Shape) -> Shape:
        scope = self.scopes[owners]._replace(after=after)
        return self._new(scope, super, ClassLayout(Kind.SUPER, Kind.SUPER, objects.Cell))

    def invalidate(self, name: str) -> None:
        """Invalidate every class's cached lookup of this name."""
        for shape, scope in self.scopes.items():
            entry = ShapeEntry(shape + name_entry(name))
            if scope.kind != Kind.MODULE:
                entry.member = Value(0)
                if entry.offset <= 0:
                    entry.load_offset = 0
                    entry.offset = Hint.OVERFLOW if entry.offset == Hint.OVERFLOW else 0

    def _new(self, scope: LookupScope, cls: type, class_layout: ClassLayout) -> Shape:
        add = self.guards.add_module if scope.kind == Kind.MODULE else self.guards.add_class
        is_retained = add(scope.source) and (not scope.after or self.guards.add_class(scope.after))
        if not _free_list:
            _made.append(Shape(zeros(WORD * SHAPE_WORDS)))
            _free_list.append(_made[-1])
        shape = _free_list.pop()
        if not is_retained:
            self._temporary.append(shape)
        self.scopes[shape] = scope
        template = _template(class_layout).buffer_info()[0]  # type: ignore[arg-type]
        native.initialize_shape(shape, id(cls), id(class_layout.names), template, is_retained)
        return shape


def discard_retained() -> None:
    native.end_run(False, 0, 0)
    _free_list[:] = reversed(_made)


@cache
def _built_in() -> list[tuple[Shape, type, Any, LookupScope, "array[int]"]]:
    described = [(shape, cls, layout_of(cls, None)) for cls, shape in _BY_CLASS.items()]
    described += [(shape, cls, ClassLayout(n, n, struct)) for shape, cls, n, struct in _INTERNAL]
    built_in = []
    for shape, cls, it in described:
        scope = LookupScope(it.kind, VarsView if shape == Shapes.VARS else cls, None, it)
        built_in.append((shape, cls, it.names, scope, _template(it)))  # type: ignore[arg-type]
    return built_in


@lru_cache(maxsize=1024)
def _template(it: ClassLayout) -> "array[int]":
    """For `initialize_shape`: the header, and then each word's attribute entry, or 0."""
    fixed = len(it.struct.fields)
    size = len(it.names) or fixed
    header = it._asdict() | {"size": size, "has_items": it.base in _WITH_ITEMS, "names": 0}
    header |= {"raw_mask": _raw_words(it.struct), "eager_words": fixed * any(it.names[:fixed])}
    entries = [name_entry(name) if name else 0 for name in it.names or [None] * size]
    return array("q", [header.get(field, 0) for field in Shape.fields] + entries)


def _raw_words(struct: type[objects.Object]) -> int:
    fields = ((index, Struct.classes.get(name, int)) for index, name in struct.fields.values())
    return sum(1 << index for index, cls in fields if not issubclass(cls, Value))
