"""Host calls: the Python methods that the runtime invokes through `call_host` during a run."""

import ctypes
import re
from collections import deque
from collections.abc import Container
from functools import cache
from types import FunctionType
from typing import Any

from desim.compiler.coverage import Coverage, Probes
from desim.compiler.dialect import PROBES, WORD, Unsupported
from desim.compiler.host import allow_list, rng_state
from desim.compiler.host.classes import (
    INLINED_METHODS,
    OBSERVED_ATTRIBUTES,
    RESOURCE_METHODS,
    NestedCode,
    find_in_mro,
)
from desim.compiler.host.functions import FunctionTable, bound_method
from desim.compiler.host.marshalling import native, python_object_at, unbox
from desim.compiler.host.members import MemberResolver
from desim.compiler.host.shapes import ShapeTable, discard_retained
from desim.compiler.host.unboxer import Unboxer
from desim.compiler.host.undo_log import UndoLog
from desim.compiler.intrinsics import INTRINSICS
from desim.compiler.ir import NOTHING
from desim.compiler.jit import jit
from desim.compiler.layout import objects
from desim.compiler.layout.objects import Class, Code, Object
from desim.compiler.layout.shapes import (
    FastPath,
    Hint,
    Kind,
    Role,
    Shape,
    ShapeEntry,
    Unboxing,
    name_entry,
)
from desim.compiler.layout.values import INT_ZERO, NONE, immediate
from desim.compiler.library import helpers
from desim.compiler.library.functions import CLOSURE_CLASSES
from desim.compiler.proxies import cursor_class
from desim.compiler.runtime import sorting
from desim.cpython.objects import class_compared_by

_MAX_OBSERVED = 32  # attributes of one class
_MAX_CODES = 2000  # retained, by a model that keeps making new ones
_RUNTIME_PROBES = Probes(ctypes.addressof(PROBES), len(PROBES))
# Format fields that may fail for one value and not for another of the same type.
_VALUE_DEPENDENT = re.compile(r"%[^a-zA-Z]*[c*]|c}|c$|[\[.][^{}]*}(?<![feg%ds]})|{[^{}]*[{\[]")


class Host:
    """Each host call takes a Python object and a word, and returns a word or None.

    excluded: as for `FunctionTable`.
    is_finished: the run has ended without falling back. is_committed: its changes are to be kept.
    """

    def __init__(self, excluded: Container[int]) -> None:
        self.shapes, self.undo_log = ShapeTable(), UndoLog()
        self.functions = FunctionTable(self.shapes, self.undo_log, excluded)
        self.members = MemberResolver(self.shapes, self.functions)
        self.unboxer = Unboxer(self.shapes, self.functions, self.undo_log)
        self.is_finished = self.is_committed = self._is_outdated = False

    def begin_run(self) -> None:
        self.is_finished = self.is_committed = False
        self.undo_log.begin_run()
        self.members.variables.load()

    def end_run(self) -> bool:
        """Free all that is the run's own. Returns whether this host may serve another."""
        self.undo_log.clear()
        self.unboxer = Unboxer(self.shapes, self.functions, self.undo_log)
        if self.is_finished and not self._is_outdated and len(self.functions.sources) < _MAX_CODES:
            self.members.variables.forget_the_rest()
            if native.end_run(True, *self.members.variables.cells.buffer_info()):
                self.functions.release()
                self.shapes.release()
                _RUNTIME_PROBES.take()
                return True
        self.take_coverage()
        discard_retained()
        return False

    def take_coverage(self) -> Coverage:
        """Return the run's coverage, and clear the probes, which the next run shares."""
        coverage = {digest: probes.take() for digest, probes in self.functions.probes.items()}
        coverage["runtime"] = _RUNTIME_PROBES.take()
        return coverage | self.functions.built_ins | self.shapes.class_names

    def check_copies(self) -> None:
        """A run's copies of the globals must not have diverged from what Python was shown."""
        for scope in self.shapes.scopes.values():
            if scope.kind == Kind.MODULE and native.was_unboxed(id(scope.source)):
                raise Unsupported("uses the dict of a module's globals. Use the names themselves")
        for owner, name, _ in self.members.variables.changed():
            if (id(owner), name) in self.functions.read_by_python:
                raise Unsupported(f"changes `{name}`, which a function that a library calls reads")

    # Control

    def poll(self, _: None, __: int) -> None:
        """Python handles signals and switches threads whenever it runs any code."""

    def unsupported(self, reason: str, _: int) -> None:
        raise Unsupported(reason)

    def uncallable(self, callee: Any, _: int) -> None:
        named = callee if hasattr(callee, "__qualname__") else type(callee)
        raise Unsupported(allow_list.unsupported_reason(named, "calls"))

    def can_defer(self, template: str, _: int) -> int:
        return not _VALUE_DEPENDENT.search(template)

    # Classes and names

    def intern(self, name: str, _: int) -> int:
        if not isinstance(name, str):
            raise Unsupported("uses an object with an attribute whose name is not a string")
        return name_entry(name)

    def shape_of(self, cls: type, example: int) -> int:
        self.functions.allow_validators(cls)
        return self.shapes.of_instances(cls, python_object_at(example))

    def super_shape(self, after: type, owners: int) -> int:
        if not issubclass(self.shapes.scopes[owners].source, after):
            raise Unsupported("calls super() for an object of another class")
        return self.shapes.of_super(after, Shape(owners))

    def apparent_class(self, _: None, value: int) -> int:
        """The id of the class that this value would have in Python."""
        shape = Object(value).shape
        if shape.kind == Kind.CURSOR:
            cursor = objects.Cursor(value)
            mode = cursor.mode - INT_ZERO
            return id(cursor_class(mode, cursor.number != NONE, cursor.stop != NONE))
        if shape.kind == Kind.VIEW:
            return id(type(python_object_at(objects.Thunk(value).callee)({})))
        if shape.kind == Kind.FUNCTION:
            code = self.functions.sources[objects.Function(value).code.number].code
            return id(CLOSURE_CLASSES.get(id(code), FunctionType))
        return id(python_object_at(shape.type).original)

    def check_classes(self, classes: Any, _: int) -> None:
        if not allow_list.uses_issubclass(classes):
            raise Unsupported("calls isinstance with a class that has its own __instancecheck__")

    def sort_key_class(self, _: None, __: int) -> int:
        return id(_sort_key_class())

    def member(self, name: str, shape: int) -> None:
        self.members.resolve(Shape(shape), name)
        native.finish_unboxing()

    def make_assignable(self, name: str, cls: int) -> None:
        self._is_outdated = True
        self.members.make_assignable(python_object_at(Class(cls).origin), Class(cls).shape, name)

    def add_attribute(self, name: str, address: int) -> None:
        """Store an attribute in the overflow dict. The next run's shape will have a word for it."""
        shape, cls = Shape(address), self.shapes.scopes[address].source
        entry = ShapeEntry(native.entry_to_fill(shape, name_entry(name)))
        entry.offset, entry.load_offset = Hint.OVERFLOW, 0
        if name in INLINED_METHODS.get(shape.role, ()):
            shape.fast_path = 0
        if name in RESOURCE_METHODS:
            shape.fast_path = min(shape.fast_path, FastPath.GENERIC)
        if shape.role in (Role.ENVIRONMENT, Role.PROCESS) and name in ("schedule", "_resume"):
            raise Unsupported(f"replaces SimPy's {name}")
        observed = OBSERVED_ATTRIBUTES[cls.__module__, cls.__qualname__]
        is_descriptor = hasattr(type(find_in_mro(cls, name)[1]), "__get__")
        if not is_descriptor and len(observed) < _MAX_OBSERVED and name not in observed:
            observed[name], self._is_outdated = None, True

    # Unboxing

    def unbox(self, obj: Any, references: int) -> int:
        return self.unboxer.unbox(obj, references)

    def in_tuple(self, holder: tuple[Any, ...], index: int) -> None:
        """Note that the tuple holds a generator at this index."""
        self.unboxer.in_tuples[id(holder[index])] = holder, index

    def save_state(self, obj: Any, _: int) -> None:
        self.undo_log.save_state(obj)

    def deque_items(self, queue: deque[Any], result: int) -> int:
        objects.List(result).hidden_maxlen = immediate(queue.maxlen) or NONE
        return _returned(list(deque.__iter__(queue)))

    def refill(self, sampler: Any, result: int) -> None:
        blocks = rng_state.blocks_behind(sampler)
        assert blocks is not None
        rng_state.load_block(objects.Sampler(result), blocks.draw())

    # Calls

    def compile(self, _: None, code: int) -> None:
        self.functions.compile(Code(code))
        native.finish_unboxing()

    def nested_code(self, template: NestedCode, parent: int) -> int:
        code = self.functions.code(template.code, self.functions.sources[Code(parent).number].names)
        native.finish_unboxing()
        return code

    def name_of(self, origin: Any, function: int) -> int:
        name = getattr(origin, "__name__", None)
        name = name or self.functions.sources[objects.Function(function).code.number].code.co_name
        return unbox(name)

    def fallback(self, original: Any, _: int) -> int:
        """The function for the calls that an intrinsic declines."""
        found = self.functions.resolve_fallback(original)
        if found is None and isinstance(original, type) and original.__module__ != "builtins":
            shape = self.shapes.of_kind(Kind.CLASS, original, Class)
            found = Class(native.wrap(shape, id(original), 0))
            self._prepare_instances(original, found)
        if found is None:
            raise Unsupported(f"calls {original.__qualname__} in a way that does not compile")
        native.finish_unboxing()
        return found

    def prepare_class(self, cls: type, result: int) -> None:
        """A class is called for the first time."""
        if factory := self.functions.resolve(cls):
            Class(result).factory = factory
        else:
            self._prepare_instances(cls, Class(result))
        native.finish_unboxing()

    def _prepare_instances(self, cls: type, result: Class) -> None:
        shape = Shape(native.shape_of(id(cls), id(None)))
        is_unusual = type(cls).__call__ is not type.__call__ or shape.unboxing != Unboxing.DIRECT
        is_unusual |= bool(getattr(cls, "__abstractmethods__", ()))
        if is_unusual or shape.kind not in (Kind.INSTANCE, Kind.DICT, Kind.DEQUE):
            raise Unsupported(allow_list.unsupported_reason(cls, "calls"))
        if shape.base != Kind.TUPLE and not isinstance(cls.__new__, FunctionType):
            result.instances = shape
        else:
            result.factory = bound_method(unbox(helpers.construct), result)

    # Boxing

    def temporary_copy(self, items: Any, address: int) -> int:
        shape = Object(address).shape
        cls = python_object_at(shape.type)
        if shape.base == Kind.TUPLE and not allow_list.has_own_operators(cls):
            return _returned(tuple.__new__(cls, items))
        if shape.kind == Kind.DEQUE:
            return _returned(deque(items, _maxlen(address)))
        if shape.kind == Kind.OPAQUE:
            raise Unsupported(allow_list.unsupported_reason(cls))
        raise Unsupported(
            f"gives a {cls.__name__} to a set, or to a function or an operator that runs in "
            "Python. Those take only numbers, strings, arrays and collections of them. In place of "
            "a set of objects, use a list or the keys of a dict"
        )

    def named_tuple(self, items: Any, address: int) -> int:
        return _returned(tuple.__new__(python_object_at(Object(address).shape.type), items))

    def empty_instance(self, cls: Any, address: int) -> int:
        shape = Object(address).shape
        if shape.kind == Kind.SUPER:
            raise Unsupported("keeps the result of super() across a yield")
        factory = next(each for each in cls.__mro__ if not isinstance(each.__new__, FunctionType))
        result = factory.__new__(cls)
        if shape.base == Kind.DEQUE:
            deque.__init__(result, (), _maxlen(address))
        return _returned(result)

    def python_function(self, parts: tuple[Any, ...], function: int) -> int:
        defaults, cells, keyword_defaults = (None if each is NOTHING else each for each in parts)
        code, names = self.functions.sources[objects.Function(function).code.number]
        result = FunctionType(code, names, None, defaults, cells)
        result.__kwdefaults__ = keyword_defaults
        return _returned(result)

    def callback(self, parts: tuple[Any, ...], function: int) -> int:
        """A temporary copy of a function, for a library to call."""
        if address := Object(function).origin:
            origin = python_object_at(address)
            if allow_list.is_allowed(origin) or origin in (len, sum, min, max, sorted, any, all):
                return address
            if type(origin) is not FunctionType or id(origin) in INTRINSICS:
                raise Unsupported(allow_list.unsupported_reason(origin, "passes on"))
        result = self.python_function(parts, function)
        self.functions.allow_callback(python_object_at(result))
        return result


@cache
def _sort_key_class() -> Any:
    address = jit().address(sorting.compare_sort_keys.__name__)
    return class_compared_by(address, WORD * len(sorting.SortKey.fields))


def _returned(obj: Any) -> int:
    return native.hold_new_reference(id(obj))


def _maxlen(queue: int) -> int | None:
    maxlen = objects.List(queue).hidden_maxlen
    return maxlen - INT_ZERO if maxlen >= INT_ZERO else None
