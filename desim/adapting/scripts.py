"""The adapter for a script that builds and runs its model at the top level.

Each call executes it in a fresh module, with the assignments of its constants rewritten in the AST.
So whatever it computes from them follows, and nothing is left over for the next call.
"""

import ast
import inspect
import sys
import tokenize
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, ClassVar, Self

from desim.adapting import nesting
from desim.adapting.binding_analysis import DYNAMIC_LOOKUPS
from desim.adapting.patching import keywords_among, patched
from desim.errors import InputError, unknown_name
from desim.files import FilePath
from desim.streams import Streams

_SETTINGS = "__desim_settings__"

Assignment = ast.Assign | ast.AnnAssign


@dataclass(frozen=True)
class Script:
    """Journals store this class's name and `source`. The path is no field, so the file may move."""

    source: str = field(repr=False)
    takes_streams: ClassVar[bool] = False

    @classmethod
    def read(cls, path: FilePath) -> Self:
        try:
            with tokenize.open(path) as file:
                script = cls(file.read())
            vars(script)["_path"] = str(Path(path).resolve())
            _constants(script.source)
        except (OSError, SyntaxError, ValueError) as error:
            raise InputError(f"{path} cannot be read as a Python script: {error}") from None
        return script

    @property
    def names(self) -> list[str]:
        return list(_constants(self.source))

    @property
    def defaults(self) -> dict[str, Any]:
        """The constants that are written as plain literals."""
        found = {}
        for name, node in _assignments(ast.parse(self.source).body):
            with suppress(ValueError, TypeError):
                found[name] = ast.literal_eval(node.value or "")
        return found

    def check(self, names: Collection[str], what: str) -> None:
        constants = _constants(self.source)
        for key in (_key_of(self.source, name) for name in names):
            name = key.rpartition(".")[2]
            if key not in (*constants, *_qualified(self.source)):
                raise unknown_name(what, key, _qualified(self.source) if "." in key else constants)
            if len(lines := constants[name]) > 1 and key == name:
                raise InputError(
                    f'The script assigns to "{name}" at lines {", ".join(map(str, lines))}, so it '
                    "is not clear which of them a setting should replace."
                )
            if name not in _read_names(self.source):
                raise InputError(f'The script never reads "{name}", so setting it has no effect.')

    @contextmanager
    def running(self, streams: Streams, settings: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
        """Yields None, which is all that a script returns, and its module."""
        path, module = vars(self)["_path"], ModuleType("__main__")
        with ExitStack() as stack:
            changes = _Changes(self.source, settings, stack)
            vars(module).update({"__file__": path, _SETTINGS: changes})
            with _as_program(path):
                try:
                    exec(_compiled(self.source, path, *changes.targets), vars(module))
                except SystemExit as stop:
                    if stop.code:
                        raise RuntimeError(f"The script exited with {stop.code!r}.") from stop
            yield None, module

    @property
    def homes(self) -> list[Any]:
        return []  # it makes all its variables anew

    def holder_values(self) -> dict[str, Any]:
        return {}


class _Changes(dict[str, Any]):
    """The settings, for the rewritten script. targets: the constants to replace, and to change."""

    def __init__(self, source: str, settings: Mapping[str, Any], stack: ExitStack) -> None:
        super().__init__(settings)
        self._stack = stack
        self._within = {name: key for name in settings if (key := _key_of(source, name)) != name}
        self.targets = frozenset(settings) - {*self._within}, frozenset(self._within.values())

    def changed(self, key: str, value: Any, given: Collection[str] = ()) -> Any:
        """The constant's value, with its parts set."""
        skipped = key.count(".") + 1
        for name in (k for k, own in self._within.items() if own == key and k not in given):
            if isinstance(value, tuple):
                value = nesting.copy_with(value, name.split(".")[skipped:], name, self[name])
            else:
                self._stack.enter_context(nesting.setting_on(value, name, self, None, skipped))
        return value

    def built(self, key: str, factory: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """Settings go to a constructor's own arguments, so that what it derives follows them."""
        try:
            bound = inspect.signature(factory).bind(*arguments, **keywords)
        except (TypeError, ValueError):
            return self.changed(key, factory(*arguments, **keywords))
        own = keywords_among(bound.signature.parameters.values())
        given = {f"{key}.{each}": each for each in own if f"{key}.{each}" in self._within}
        bound.apply_defaults()
        bound.arguments.update({argument: self[name] for name, argument in given.items()})
        made = factory(*bound.args, **bound.kwargs) if given else factory(*arguments, **keywords)
        return self.changed(key, made, given)


@contextmanager
def _as_program(path: str) -> Iterator[None]:
    """Let it import its neighbours, and keep it from reading our own command line."""
    folder = str(Path(path).parent)
    sys.path.insert(0, folder)
    try:
        with patched(sys, "argv", [path]):
            yield
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


@lru_cache(maxsize=32)
def _constants(source: str) -> dict[str, list[int]]:
    """The names that can be set, each with every line at which it is given a value."""
    tree, lines = ast.parse(source), defaultdict(list)
    settable = dict(_assignments(tree.body))
    classes = {each.name for each in tree.body if isinstance(each, ast.ClassDef)}
    for name, line in _bindings(tree, None, classes):
        if name in settable:
            lines[name].append(line)
    return dict(lines)


@lru_cache(maxsize=32)
def _read_names(source: str) -> Collection[str]:
    """All that it may read. That is every constant, if it looks names up as it goes."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Name(name, ast.Load()) | ast.Attribute(attr=name, ctx=ast.Load()):
                found.add(name)
            case ast.AugAssign(ast.Name(name) | ast.Attribute(attr=name)):
                found.add(name)
    return found if found.isdisjoint(DYNAMIC_LOOKUPS) else _constants(source)


@lru_cache(maxsize=32)
def _compiled(
    source: str, path: str, replaced: frozenset[str], changed: frozenset[str]
) -> CodeType:
    tree, settings = ast.parse(source, path), ast.Name(_SETTINGS, ast.Load())
    for name, node in [*_assignments(tree.body), *_class_attributes(tree.body)]:
        key, value = ast.Constant(name), node.value
        assert value is not None
        if name in replaced:
            value = ast.Subscript(settings, key, ast.Load())
        if name in changed and isinstance(value, ast.Call):
            built = ast.Attribute(settings, "built", ast.Load())
            value = ast.Call(built, [key, value.func, *value.args], value.keywords)
        elif name in changed:
            value = ast.Call(ast.Attribute(settings, "changed", ast.Load()), [key, value], [])
        node.value = value if value is node.value else ast.copy_location(value, node)
    return compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)


def _key_of(source: str, name: str) -> str:
    """The constant that a setting is, or lies within: "BEDS", or "g.beds" in a class g."""
    first, *rest = name.split(".")
    is_in_class = rest and any(each.startswith(f"{first}.") for each in _qualified(source))
    return f"{first}.{rest[0]}" if is_in_class else first


@lru_cache(maxsize=32)
def _qualified(source: str) -> list[str]:
    return [name for name, _ in _class_attributes(ast.parse(source).body)]


def _class_attributes(body: Sequence[ast.stmt]) -> Iterator[tuple[str, Assignment]]:
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield from ((f"{node.name}.{name}", own) for name, own in _assignments(node.body))


def _assignments(body: Sequence[ast.stmt]) -> Iterator[tuple[str, Assignment]]:
    """Each `name = value` at the top level, in an `if` there, or in a class's body."""
    for node in body:
        match node:
            case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name), value=ast.expr()):
                yield name, node
            case ast.ClassDef():
                yield from _assignments(node.body)
            case ast.If():
                yield from _assignments([*node.body, *node.orelse])


def _bindings(
    node: ast.AST, declared: set[str] | None, classes: set[str]
) -> Iterator[tuple[str, int]]:
    """Wherever a global, or an attribute of a global, is given a value outright.

    declared: within a function, the names that it has declared global.
    """
    match node:
        case ast.FunctionDef() | ast.Lambda():
            statements = (each for each in ast.walk(node) if isinstance(each, ast.Global))
            declared = {name for each in statements for name in each.names}
        case ast.AugAssign() | ast.comprehension() | ast.AnnAssign(value=None):
            return  # these start from the setting, or bind no global
        case ast.Name(name, ast.Store()) if declared is None or name in declared:
            yield name, node.lineno
        case ast.Attribute(ast.Name(of), name, ast.Store()) if declared is None or of in classes:
            yield name, node.lineno
    for child in ast.iter_child_nodes(node):
        yield from _bindings(child, declared, classes)
