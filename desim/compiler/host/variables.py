"""Globals and class attributes. Compiled code keeps each in a cell, and commit stores it back."""

import builtins
import sys
from array import array
from typing import Any, NamedTuple

from desim.compiler.host.marshalling import native
from desim.compiler.ir import NOTHING
from desim.compiler.layout.objects import Cell


class Variable(NamedTuple):
    """owner: a class, or a module's globals."""

    owner: Any
    name: str
    cell: Cell


class VariableCells(dict[tuple[int, str], Variable]):
    """By the owner's id and the name. `cells` and `_initial` have a word for each, in order."""

    def __init__(self) -> None:
        self.cells, self._initial = array("q"), array("q")
        self._retained: set[tuple[int, str]] = set()

    def cell(self, owner: Any, name: str, *, is_retained: bool) -> Cell:
        key = id(owner), name
        if key not in self:
            value = _value_of(owner, name)
            cell = Cell(native.new_variable(id(value)))
            self[key] = Variable(owner, name, cell)
            self.cells.append(cell)
            self._initial.append(cell.value)
        if is_retained:
            self._retained.add(key)
        return self[key].cell

    def changed(self) -> list[Variable]:
        now = self._read()
        pairs = zip(self.values(), now, self._initial, strict=True) if now != self._initial else ()
        return [variable for variable, value, initial in pairs if value != initial]

    def load(self) -> None:
        """Fill the retained cells, for a new run."""
        values = [_value_of(owner, name) for owner, name, _ in self.values()]
        native.load_variables(self.cells.buffer_info()[0], id(values))
        self._initial = self._read()

    def forget_the_rest(self) -> None:
        if len(self._retained) < len(self):
            for key in self.keys() - self._retained:
                del self[key]
            self.cells = array("q", [each.cell for each in self.values()])

    def _read(self) -> "array[int]":
        found = self.cells[:]
        native.read_variables(self.cells.buffer_info()[0], found.buffer_info()[0], len(found))
        return found


def _value_of(owner: Any, name: str) -> Any:
    if type(owner) is not dict:
        return owner.__dict__.get(name, NOTHING)
    if name in owner:
        is_lazy_import = type(owner[name]).__name__ == "lazy_import"  # from Python 3.15
        if is_lazy_import and owner["__name__"].partition(".")[0] in sys.stdlib_module_names:
            owner[name] = owner[name].resolve()
        return owner[name]
    is_lazy = "__getattr__" in owner and not hasattr(builtins, name)
    return getattr(
        sys.modules.get(owner.get("__name__", "")) if is_lazy else builtins, name, NOTHING
    )
