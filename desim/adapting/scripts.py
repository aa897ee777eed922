"""The adapter for a script that builds and runs its model at the top level.

Each call executes it in a fresh module, with the assignments of its constants rewritten in the AST.
So whatever it computes from them follows, and nothing is left over for the next call.
"""

import ast
import sys
import tokenize
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, ClassVar, Self

from desim.adapting.binding_analysis import DYNAMIC_LOOKUPS
from desim.adapting.patching import patched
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
        for name in names:
            if name not in constants:
                raise unknown_name(what, name, constants)
            if len(lines := constants[name]) > 1:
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
        vars(module).update({"__file__": path, _SETTINGS: settings})
        with _as_program(path):
            try:
                exec(_compiled(self.source, path, frozenset(settings)), vars(module))
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"The script exited with {stop.code!r}.") from stop
        yield None, module

    def holder_values(self) -> dict[str, Any]:
        return {}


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
def _compiled(source: str, path: str, names: frozenset[str]) -> CodeType:
    tree = ast.parse(source, path)
    for name, node in _assignments(tree.body):
        if name in names:
            setting = ast.Subscript(ast.Name(_SETTINGS, ast.Load()), ast.Constant(name), ast.Load())
            node.value = ast.copy_location(setting, node)
    return compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)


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
