"""Static analysis of early binding: would patching this parameter have any effect on the model?

Not if the model copied it on import: into a default argument, another constant or another module.
A search would then find that the setting changes nothing, and confidently pick the cheapest.
"""

import ast
import linecache
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from desim.adapting import patching
from desim.cpython.bytecode import instructions
from desim.execution.bytecode import nested_code
from desim.execution.fingerprint.fingerprinter import Fingerprinter
from desim.execution.ownership import Namespace, Ownership

DYNAMIC_LOOKUPS = {"getattr", "vars", "globals", "eval", "exec", "__dict__", "asdict", "astuple"}
KNOWN_LIBRARIES = {
    *sys.stdlib_module_names,
    *("desim", "matplotlib", "numpy", "pandas", "scipy", "simpy"),
}
_ADVICE = "or adapt the whole script by its path, so that its constants are worked out afresh."
_IN_DEFAULT = (
    '"{0}" was copied on import into a default argument of {1} (line {2}), which a setting would '
    "not reach. Adapt a function that passes that argument, " + _ADVICE
)
_IN_CONSTANT = (
    '"{1}" was worked out from "{0}" on import (line {2}), and would not follow a setting. Set '
    '"{1}" instead or as well, ' + _ADVICE
)
_IN_MODULE = (
    'The module {1} imported its own copy of "{0}", which a setting would not reach. Give '
    "settings_on a list with both modules."
)


class BindingHazard(NamedTuple):
    """Why a setting would have no effect. Setting the parameter `copy` as well removes it."""

    text: str
    copy: str | None = None


class BindingAnalysis:
    """Of the user's code that is reachable from a function, and the holders of its parameters."""

    def __init__(self, function: Any, holders: Sequence[Any]) -> None:
        self._holders, owner = holders, Ownership(function)
        reached = Fingerprinter(function, {}, sampled=True).fingerprint().objects.values()
        functions = [
            each
            for each in reached
            if isinstance(each, FunctionType) and owner.is_user_code(each.__globals__)
        ]
        self._user_functions = functions
        self._functions = {each.__name__ for each in functions}
        self._mentioned = {name for each in functions for name in _mentioned(each.__code__)}
        self._code_namespaces = {id(each.__globals__): each.__globals__ for each in functions}
        self._instances = [each for each in reached if not isinstance(each, type)]
        self._holder_namespaces = list(filter(None, map(_defined_in, holders)))
        # Code in an installed library is not followed, so nothing can be said of what it reads.
        libraries = {_library_of(each, owner) for each in reached} - {None}
        self._is_complete = bool(functions) and libraries <= KNOWN_LIBRARIES

    @property
    def attributes_read(self) -> set[str] | None:
        """The names of all attributes that the model may read; None if that cannot be known."""
        if not (self._is_complete and self._mentioned.isdisjoint(DYNAMIC_LOOKUPS)):
            return None
        codes = (code for each in self._user_functions for code in nested_code(each.__code__))
        return {
            i.value
            for code in codes
            for i in instructions(code)
            if i.name.startswith(("LOAD_ATTR", "LOAD_METHOD"))
        }

    def hazards(self, parameters: Sequence[Sequence[str]]) -> dict[str, list[BindingHazard]]:
        found: defaultdict[str, list[BindingHazard]] = defaultdict(list)
        namespaces = self._code_namespaces | {id(each): each for each in self._holder_namespaces}
        sources = [(each, _source(each)) for each in namespaces.values()]
        for holder, names in zip(self._holders, parameters, strict=True):
            for namespace, body in sources:
                for name, hazard in self._copies(body, namespace, holder):
                    found[name].append(hazard)
            for name in names:
                found[name] += self._shadows(holder, name)
        return {name: each for name, each in found.items() if each}

    def _shadows(self, holder: Any, name: str) -> Iterator[BindingHazard]:
        is_class = isinstance(holder, type)
        instances = [each for each in self._instances if is_class and isinstance(each, holder)]
        if any(name in getattr(each, "__dict__", ()) for each in instances):
            yield BindingHazard(
                f'The model uses a {holder.__name__} that already has its own "{name}", so setting '
                "it on the class would have no effect. Pass that object as settings_on."
            )
        is_unread = self._is_complete and self._mentioned.isdisjoint({name, *DYNAMIC_LOOKUPS})
        if is_unread and (is_class or _is_namespace(holder)):
            yield BindingHazard(
                f'Nothing reads "{name}" while the model runs, so setting it would have no effect. '
                f"Set what the model does read, {_ADVICE}"
            )

    def _copies(
        self, body: Sequence[ast.stmt], namespace: Namespace, holder: Any, in_holder: bool = False
    ) -> Iterator[tuple[str, BindingHazard]]:
        """Parameters that these statements copy. `in_holder`: they are the body of the `holder`."""
        read_in = partial(_reads, namespace=namespace, holder=holder, in_holder=in_holder)
        for node in body:
            line = node.lineno
            match node:
                case ast.FunctionDef(function, arguments) if function in self._functions:
                    for default in filter(None, [*arguments.defaults, *arguments.kw_defaults]):
                        for name in read_in(default):
                            yield name, BindingHazard(_IN_DEFAULT.format(name, function, line))
                case ast.ClassDef(kind):
                    is_holder = namespace.get(kind) is holder
                    yield from self._copies(node.body, namespace, holder, in_holder=is_holder)
                case ast.Assign(value=value) | ast.AnnAssign(value=ast.expr() as value):
                    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                    for copy in self._mentioned.intersection(_assigned(targets)):
                        for name in set(read_in(value)) - {copy}:
                            yield name, BindingHazard(_IN_CONSTANT.format(name, copy, line), copy)
                case ast.ImportFrom(module, names) if self._is_copied(module, namespace, holder):
                    imported = [alias.name for alias in names]
                    for name in patching.parameters(holder) if "*" in imported else imported:
                        yield name, BindingHazard(_IN_MODULE.format(name, namespace["__name__"]))

    def _is_copied(self, module: str | None, namespace: Namespace, holder: Any) -> bool:
        """Whether an import is from the `holder`, into a module that does not get settings too."""
        if not _is_namespace(holder) or any(is_same(each, namespace) for each in self._holders):
            return False
        return f".{patching.members(holder)['__name__']}".endswith(f".{module}")


def _library_of(value: Any, owner: Ownership) -> str | None:
    """The installed package that a module, function or class belongs to, if any."""
    if isinstance(value, ModuleType):
        return None if owner.is_user_code(vars(value)) else value.__name__.partition(".")[0]
    is_function = isinstance(value, FunctionType) and not owner.is_user_code(value.__globals__)
    is_class = isinstance(value, type) and not owner.is_user_class(value)
    return str(value.__module__).partition(".")[0] if is_function or is_class else None


def _reads(node: ast.AST, namespace: Namespace, holder: Any, in_holder: bool) -> Iterator[str]:
    """The parameters of `holder` that an expression reads at once, and not later in a lambda."""
    match node:
        case ast.Lambda():
            return
        case ast.Name(name) if in_holder or is_same(holder, namespace):
            yield name
        case ast.Attribute(ast.Name(owner), name) | ast.Subscript(
            ast.Name(owner), ast.Constant(str() as name)
        ) if is_same(namespace.get(owner), holder):
            yield name
    for child in ast.iter_child_nodes(node):
        yield from _reads(child, namespace, holder, in_holder)


def _assigned(targets: Sequence[ast.AST]) -> Iterator[str]:
    for target in targets:
        match target:
            case ast.Name(name) | ast.Attribute(attr=name):
                yield name
            case ast.Tuple(parts):
                yield from _assigned(parts)


def _mentioned(code: CodeType) -> Iterator[str]:
    for each in nested_code(code):
        yield from each.co_names
        yield from (constant for constant in each.co_consts if isinstance(constant, str))


def is_same(first: object, second: object) -> bool:
    """A module and its globals count as the same."""
    first, second = (vars(x) if isinstance(x, ModuleType) else x for x in (first, second))
    return first is second


def _is_namespace(holder: object) -> bool:
    return isinstance(holder, ModuleType) or (isinstance(holder, dict) and "__builtins__" in holder)


def _defined_in(holder: Any) -> Namespace | None:
    if _is_namespace(holder):
        return vars(holder) if isinstance(holder, ModuleType) else holder
    module = sys.modules.get(holder.__module__) if isinstance(holder, type) else None
    return vars(module) if module else None


def _source(namespace: Namespace) -> list[ast.stmt]:
    """The statements of a module's file; or in a notebook, of the cells that have been run."""
    if "get_ipython" in namespace:
        cells = namespace.get("In", ())
    else:
        file = namespace.get("__file__")
        cells = ["".join(linecache.getlines(file, dict(namespace)))] if file else []
    statements = []
    for cell in cells:
        with suppress(SyntaxError):  # such a cell never ran
            statements += ast.parse(cell).body
    return statements
