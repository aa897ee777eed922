"""Which attributes a constructor works out from others, by data-flow analysis of its source.

After `self.run_length = warm + period`, a later change to `period` leaves `run_length` stale.
"""

import ast
import inspect
import textwrap
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

_CONSTRUCTORS = ("__init__", "__post_init__")
_MUTATORS = ("update", "append", "extend", "add", "insert", "setdefault")
_MOST_DEPTH = 5

Path = tuple[str, ...]
_Origins = frozenset[Path]  # one that starts with "(x)" is from the constructor's argument x


class Derivation(NamedTuple):
    """`is_early`: it is worked out before the constructor looks at its further keywords.

    `is_default`: it is worked out in the class's body, so not even an argument changes it.
    """

    target: str
    sources: _Origins
    is_early: bool
    is_default: bool

    def depends_on(self, path: Path) -> bool:
        return self.target != path[0] and any(
            path[: len(each)] == each[: len(path)] for each in self.sources
        )


@lru_cache(maxsize=256)
def derivations(cls: type) -> list[Derivation]:
    """Empty if the class has no source to read."""
    flow = _DataFlow(cls)
    for owner in reversed(cls.__mro__[:-1]):
        flow.run_class_body(owner)
    for name in _CONSTRUCTORS:
        for owner in reversed(cls.__mro__):
            if name in vars(owner):
                flow.run(vars(owner)[name], None, 0)
    return [
        Derivation(
            target, flow.as_attributes(origins), target not in flow.late, target in flow.defaults
        )
        for target, origins in flow.attributes.items()
    ]


class _DataFlow:
    """attributes: the origins of each. late: those assigned after the keywords are used."""

    def __init__(self, cls: type) -> None:
        self._cls, self._has_keywords = cls, False
        self.attributes: dict[str, _Origins] = {}
        self.late: set[str] = set()
        self.defaults: set[str] = set()
        self._stored_as: dict[str, set[str]] = {}  # by argument, the attributes that are just it

    def as_attributes(self, origins: _Origins) -> _Origins:
        return frozenset(
            (name, *rest)
            for first, *rest in origins
            for name in {first.strip("()"), *self._stored_as.get(first, ())}
        )

    def run_class_body(self, cls: type) -> None:
        """A default such as `cost = beds * 10` is worked out once, as the class is defined."""
        node = _definition(cls)
        for each in node.body if isinstance(node, ast.ClassDef) else ():
            match each:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                    ast.Name(name), _, ast.expr() as value
                ):
                    read = {part.id for part in ast.walk(value) if isinstance(part, ast.Name)}
                    self._store(name, frozenset((k,) for k in read & self.attributes.keys()))
                    self.defaults.add(name)

    def run(
        self,
        function: object,
        arguments: ast.Call | None,
        depth: int,
        outer: "_Scope | None" = None,
    ) -> None:
        node = _definition(function)
        if not isinstance(node, ast.FunctionDef) or depth > _MOST_DEPTH:
            return
        own, *names = [
            each.arg for each in (*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs)
        ] or [""]
        scope = _Scope(own, {}, node.args.kwarg.arg if node.args.kwarg else "", depth)
        if arguments and outer:
            given = [
                *zip(names, arguments.args, strict=False),
                *((k.arg or "", k.value) for k in arguments.keywords),
            ]
            scope.locals.update({name: self._origins(value, outer) for name, value in given})
        else:
            scope.locals.update({name: frozenset([(f"({name})",)]) for name in names})
        self._block(node.body, scope, frozenset())

    def _block(self, body: Iterable[ast.stmt], scope: "_Scope", conditions: _Origins) -> None:
        for node in body:
            self._has_keywords |= any(
                isinstance(each, ast.Name) and each.id == scope.keywords for each in ast.walk(node)
            )
            match node:
                case ast.Assign(targets, value):
                    self._assign(targets, value, scope, conditions)
                case ast.AnnAssign(target, _, ast.expr() as value) | ast.AugAssign(
                    target, _, value
                ):
                    self._assign([target], value, scope, conditions)
                case ast.For(target, value, inner):
                    self._assign([target], value, scope, conditions)
                    self._block(inner, scope, conditions)
                case ast.If(test, inner, other) | ast.While(test, inner, other):
                    self._block([*inner, *other], scope, conditions | self._origins(test, scope))
                case ast.With(_, inner) | ast.Try(inner):
                    self._block(inner, scope, conditions)
                case ast.Expr(ast.Call(ast.Attribute(owner, name), given) as call):
                    if _path(owner, scope) == ():
                        self.run(getattr(self._cls, name, None), call, scope.depth + 1, scope)
                    elif name == "__setattr__" and len(given) == 3:  # of a frozen dataclass
                        key = str(getattr(given[1], "value", ""))
                        self._assign([ast.Attribute(given[0], key)], given[2], scope, conditions)
                    elif name in _MUTATORS:
                        self._assign([ast.Attribute(owner, name)], call, scope, conditions)

    def _assign(
        self, targets: Sequence[ast.expr], value: ast.expr, scope: "_Scope", conditions: _Origins
    ) -> None:
        origins = self._origins(value, scope) | conditions
        for target in targets:
            match target:
                case ast.Tuple(parts) if isinstance(value, ast.Tuple) and len(value.elts) == len(
                    parts
                ):
                    for part, own in zip(parts, value.elts, strict=True):
                        self._assign([part], own, scope, conditions)
                case ast.Tuple(parts):
                    self._assign(parts, value, scope, conditions)
                case ast.Name(name) | ast.Subscript(ast.Name(name)):
                    scope.locals[name] = scope.locals.get(name, frozenset()) | origins
                case ast.Attribute(owner, name) if _path(owner, scope) == ():
                    self._store(name, origins)
                    if isinstance(value, ast.Name):
                        for first, *_ in self._origins(value, scope):
                            self._stored_as.setdefault(first, set()).update(
                                [name] * first.startswith("(")
                            )
                # A method that edits in place may be called again, which nothing would show.
                case ast.Attribute(owner) | ast.Subscript(owner) if not scope.depth and (
                    path := _path(owner, scope)
                ):
                    self._store(path[0], origins)

    def _store(self, name: str, origins: _Origins) -> None:
        if name in self.defaults:  # the constructor replaces it
            self.defaults.remove(name)
            del self.attributes[name]
        self.attributes[name] = self.attributes.get(name, frozenset()) | origins
        self.late.update([name] * self._has_keywords)

    def _origins(self, node: ast.AST, scope: "_Scope") -> _Origins:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            parts: Iterable[ast.AST] = [node.func.value, *node.args, *node.keywords]
        elif path := _path(node, scope):
            indirect = (
                each for each in self.attributes.get(path[0], ()) if each[0] != f"({path[0]})"
            )
            return frozenset([path, *indirect])
        elif isinstance(node, ast.Name):
            return scope.locals.get(node.id, frozenset())
        else:
            parts = ast.iter_child_nodes(node)
        return frozenset().union(*(self._origins(each, scope) for each in parts))


def _definition(code: object) -> ast.AST | None:
    try:
        return ast.parse(textwrap.dedent(inspect.getsource(code))).body[0]  # type: ignore[arg-type]
    except (OSError, TypeError, SyntaxError, ValueError, IndexError):
        return None


@lru_cache(maxsize=256)
def keys_derived_from(factory: object, key: str) -> list[str]:
    """In a function that fills in a dict or an object, the entries that it works out from one."""

    def key_of(node: ast.AST) -> object:
        if isinstance(node, ast.Subscript):
            return getattr(node.slice, "value", None)
        return getattr(node, "attr", None)

    node = _definition(factory)
    assignments = [each for each in ast.walk(node) if isinstance(each, ast.Assign)] if node else []
    return [
        target
        for each in assignments
        if isinstance(target := key_of(each.targets[0]), str)
        and target != key
        and key in map(key_of, ast.walk(each.value))
    ]


class _Scope(NamedTuple):
    """Of one method: its names for `self` and for further keywords, and its variables' origins."""

    own: str
    locals: dict[str, _Origins]
    keywords: str
    depth: int


def _path(node: ast.AST, scope: _Scope) -> Path | None:
    """Of `self.ward["beds"]` and the like. That of `self` is empty."""
    match node:
        case ast.Name(name) if name == scope.own:
            return ()
        case ast.Attribute(owner, key) | ast.Subscript(owner, ast.Constant(key)):
            path = _path(owner, scope)
            return None if path is None else (*path, str(key))
    return None
