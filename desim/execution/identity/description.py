"""Describe a model, with everything of the user's that it reaches, as named parts.

Each global, attribute and function gets a part of its own, such as "global g.nurses". So an error
can name what differs, and a counter that the model moves can be told from the rate beside it.
"""

import sys
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np

from desim.execution.identity.anatomy import (
    CODE,
    SCALARS,
    Anatomy,
    Global,
    Piece,
    Unidentifiable,
    digest,
)
from desim.execution.ownership import Ownership
from desim.execution.process_state import GENERATORS, process_names
from desim.outputs import Model

MODEL, GLOBAL = "model's ", "global "
_ROOT = "model's definition"
_DEEPEST = 6
_LONG = 200
_GLANCE_STEPS = 5000


@dataclass
class Snapshot:
    """parts: a text for each name. unidentified: the type that defeats a part, by the part's name.

    objects: by id, those that the model reaches by itself, and not through its settings.
    """

    parts: dict[str, str] = field(default_factory=dict)
    unidentified: dict[str, str] = field(default_factory=dict)
    objects: dict[int, object] = field(default_factory=dict)

    def changed_in(self, later: "Snapshot") -> list[str]:
        names = self.parts | later.parts
        return [name for name in names if self.parts.get(name) != later.parts.get(name)]


class Describer:
    """Describes one model and its task. A `glance` samples large values, and so is always quick."""

    def __init__(self, model: Model, task: Mapping[str, object], *, glance: bool = False) -> None:
        self._model, self._task, self.glance = model, task, glance
        self._owner = Ownership(model)
        self.anatomy = Anatomy(self._owner, glance)
        # The model's own module has no prefix, as it may be run as a script or imported.
        self._prefixes: dict[int, str] = {id(self._owner.home): ""}
        self._numbers: dict[int, tuple[int, object]] = {}

    def snapshot(self, skip: Collection[str] = ()) -> Snapshot:
        """The parts as they are now. Those in `skip` are not read, if they have none below them."""
        found = Snapshot()
        pending: deque[tuple[str, object, int]] = deque([(_ROOT, self._model, 0)])
        leaves: deque[tuple[str, object]] = deque()
        names: dict[int, str] = {}

        def follow(reads: Collection[Global]) -> None:
            pending.extend((self.name(each), each.namespace[each.name], 0) for each in reads)

        def record(name: str, value: object, reading: _Reading) -> None:
            found.parts[name] = reading.read(value)
            if reading.unidentified:
                found.unidentified[name] = reading.unidentified
            follow(reading.reads)

        for name, value in self._task.items():
            record(name, _in_order(value), _Reading(self, {}))
        # Objects are named before any is read whole, so that a log which comes to hold one of
        # them does not change its name.
        while pending or leaves:
            if not pending:
                name, value = leaves.popleft()
                if name not in skip:
                    reading = _Reading(self, names, defining=self._binding_name(value) == name)
                    record(name, value, reading)
                    found.objects |= reading.objects
                continue
            name, value, depth = pending.popleft()
            if name in found.parts:
                continue
            found.parts[name] = ""
            piece = None if id(value) in names else self._named_piece(name, value, depth)
            if piece is None:
                leaves.append((name, value))
                continue
            names[id(value)], found.objects[id(value)] = name, value
            found.parts[name] = _short(f"{piece.head}({', '.join(piece.parts)})")
            depth += _DEEPEST // 2 if type(value) in (list, dict) else 1  # tables have many cells
            pending.extend((_below(name, k), part, depth) for k, part in piece.parts.items())
            follow(piece.reads)
        return found

    def setting(self, value: object) -> str:
        """A text that no other value has: here even 1 and 1.0 differ."""
        return _Reading(self, {}, exact=True).read(value)

    def _named_piece(self, name: str, value: object, depth: int) -> Piece | None:
        if type(value) in SCALARS or issubclass(type(value), GENERATORS) or depth >= _DEEPEST:
            return None
        if name != _ROOT and self._binding_name(value) not in (None, name):
            return None
        try:
            piece = self.anatomy.take_apart(value)
        except Exception:  # reading it whole will say so
            return None
        return piece if piece.named else None

    def binding(self, value: Any) -> Global | None:
        """The global under which the user defined this function or class, if it still holds it."""
        if type(value) is FunctionType:
            namespace = value.__globals__
        elif issubclass(type(value), type):
            namespace = getattr(sys.modules.get(value.__module__), "__dict__", {})
        else:
            return None
        is_bound = namespace.get(value.__name__) is value and self._owner.is_users(namespace)
        return Global(namespace, value.__name__) if is_bound else None

    def _binding_name(self, value: object) -> str | None:
        binding = self.binding(value)
        return None if binding is None else self.name(binding)

    def name(self, place: Global) -> str:
        if id(place.namespace) not in self._prefixes:
            prefix = f"{place.namespace.get('__name__')}."
            while prefix in self._prefixes.values():
                prefix = f"another {prefix}"
            self._prefixes[id(place.namespace)] = prefix
        return f"{GLOBAL}{self._prefixes[id(place.namespace)]}{place.name}"

    def number(self, value: object) -> int:
        """Values that are not read are numbered in the task's order, to keep their calls apart."""
        return self._numbers.setdefault(id(value), (len(self._numbers) + 1, value))[0]


class _Reading:
    """One value, read whole. `names` are the objects that have parts of their own."""

    def __init__(
        self,
        describer: Describer,
        names: Mapping[int, str],
        *,
        exact: bool = False,
        defining: bool = False,
    ) -> None:
        self._describer, self._names = describer, names
        self._exact, self._defining = exact, defining
        self._order: dict[int, int] = {}
        self.objects: dict[int, object] = {}
        self.reads: list[Global] = []
        self.unidentified = ""

    def read(self, value: object) -> str:
        try:
            return self._text(value)
        except Exception as error:
            too_deep = isinstance(error, RecursionError)
            self.unidentified = type(value).__name__ + " that is nested too deeply" * too_deep
            return self._stand_in(value)

    def _text(self, value: Any) -> str:
        if isinstance(value, np.generic) and type(value.item()) in SCALARS - {type(None)}:
            kind = f"{value.dtype} " * (self._exact or value.dtype.kind in "mM")
            return kind + self._text(value.item())
        if type(value) in SCALARS:
            is_whole = type(value) is float and value.is_integer() and abs(value) < 2**53
            return _short(repr(int(value) if is_whole and not self._exact else value))
        binding = None if self._defining else self._describer.binding(value)
        self._defining = False
        if binding is not None:
            self.reads.append(binding)
            return self._describer.name(binding)
        if id(value) in self._names:
            return f"the {self._names[id(value)]}"
        if id(value) in self._order:
            return f"object {self._order[id(value)]} again"
        if self._is_generator(value):
            return self._stand_in(value)
        if self._describer.glance and len(self.objects) > _GLANCE_STEPS:
            return "..."
        self.objects[id(value)] = value  # held, so that its id is not given to another
        try:
            piece = self._describer.anatomy.take_apart(value)
        except RecursionError:
            raise
        except Exception as error:
            is_told = isinstance(error, Unidentifiable)
            self.unidentified = str(error) if is_told else type(value).__name__
            return self._stand_in(value)
        if piece.parts and _may_hold_itself(value):
            self._order[id(value)] = len(self._order)
        self.reads += piece.reads
        if not piece.ordered:
            return _short(f"{piece.head}({', '.join(self._members(piece.parts.values()))})")
        is_sequence = type(value) in (list, tuple)
        texts = [
            f"{label}=" * (not is_sequence) + self._text(p) for label, p in piece.parts.items()
        ]
        return _short(f"{piece.head}({', '.join(texts)})" if texts else piece.head)

    def _is_generator(self, value: object) -> bool:
        """A scenario often holds unseeded generators, which the model replaces in each call.

        Their state is left to the reruns, since it matters to every call or to none.
        """
        is_own = issubclass(type(value), GENERATORS) and id(value) not in process_names()
        return is_own and not self._describer.glance

    def _stand_in(self, value: object) -> str:
        return f"a {type(value).__name__}" + f" {self._describer.number(value)}" * self._exact

    def _members(self, members: Collection[object]) -> list[str]:
        """A set's order differs between processes, so no member's text may rest on another's."""
        before, texts = self._order, []
        for member in members:
            self._order = before if type(member) in SCALARS else dict(before)
            texts.append(self._text(member))
        self._order = before
        return sorted(texts)


def same_settings(first: Mapping[str, object], second: Mapping[str, object]) -> bool:
    describer = Describer(print, {})
    return describer.setting(dict(first)) == describer.setting(dict(second))


def spoken(name: str) -> str:
    """A part's name as a user would say it."""
    if name == MODEL + CODE[1:]:
        return "the model's code"
    if name.endswith(CODE):
        return f"the code of {name.removesuffix(CODE).removeprefix(GLOBAL)}"
    return f"the {name}"


def is_code(name: str) -> bool:
    return name.endswith(CODE[1:])


def _below(name: str, label: str) -> str:
    return MODEL + label.removeprefix(".") if name == _ROOT else name + label


def _may_hold_itself(value: object) -> bool:
    """Whether equal immutable values are one object or two is an accident, and must not show."""
    is_frozen = getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False)
    has_state = type(value) in (list, dict, deque) or object.__getstate__(value) is not None
    return (has_state and not is_frozen) or isinstance(value, type | FunctionType)


def _in_order(value: object) -> object:
    """The order in which settings or scenarios are listed does not make a task another."""
    if not isinstance(value, Mapping):
        return value
    return {key: value[key] for key in sorted(value, key=str)}


def _short(text: str) -> str:
    return text if len(text) <= _LONG else digest(text.encode(errors="backslashreplace"))
