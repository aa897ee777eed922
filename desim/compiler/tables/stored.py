"""What a stand-in caches of its real table. This module is compiled, as a model is."""

from typing import Any

from desim.compiler.library import python_call, scalar_kind
from desim.compiler.library.stand_ins import Handle, target_of
from desim.compiler.tables import backing
from desim.compiler.tables.backing import MOVES

# In place of a position: the label is certainly not there; or pandas must say.
ABSENT, UNKNOWN = -1, -2


class Axis:
    """An index. Its labels are `start`, `start + 1` and so on, unless it has `positions`."""

    def __init__(self, handle: Handle, name: str) -> None:
        self.length, self.keys, self.start, labels = python_call(backing.axis, handle, name)
        self.positions = None if labels is None else {label: k for k, label in enumerate(labels)}

    def find(self, label: Any) -> int:
        if not scalar_kind(label) & self.keys:
            return UNKNOWN
        if self.positions is not None:
            return self.positions.get(label, ABSENT)
        position: int = int(label) - self.start
        return position if 0 <= position < self.length else ABSENT


class Stored:
    """Each part is loaded on its first use. A change that pandas makes needs a new `Stored`.

    selections: the columns and rows that have been read whole, by accessor and key.
    plans: for new rows, by their signature.
    """

    def __init__(self, handle: Handle) -> None:
        self.handle = handle
        self._index: Axis | None = None
        self._columns: Axis | None = None
        self._accepted: list[int] | None = None
        self._classes: list[Any] = []
        self._arrays: dict[int, Any] = {}
        self._moves = MOVES[0]
        self._attributes: dict[str, Any] = {}
        self.writable: dict[int, Any] = {}
        self.selections: dict[Any, Stored | None] = {}
        self.plans: dict[Any, Any] = {}

    def index(self) -> Axis:
        if self._index is None:
            self._index = Axis(self.handle, "index")
        return self._index

    def columns(self) -> Axis:
        if self._columns is None:
            self._columns = Axis(self.handle, "columns")
        return self._columns

    def attribute(self, name: str) -> Any:
        if name not in self._attributes:
            self._attributes[name] = python_call(target_of, self.handle, name)
        return self._attributes[name]

    def accepts(self, column: int, value: Any) -> bool:
        """Whether the column stores this value without changing its dtype."""
        if self._accepted is None:
            self._accepted, self._classes = python_call(backing.accepted, self.handle)
        return bool(scalar_kind(value) & self._accepted[column])

    def as_read(self, column: int, value: Any) -> Any:
        """A buffered value as pandas would give it back: in a column of numbers, as numpy's."""
        self.accepts(column, value)
        cls = self._classes[column]
        return value if cls is None else cls(value)

    def read(self, row: int, column: int) -> Any:
        if self._moves != MOVES[0]:
            self._arrays, self._moves = {}, MOVES[0]
        array = self._arrays.get(column)
        if array is None:
            array = self._arrays[column] = python_call(backing.column, self.handle, column)
        return array[row]

    def write(self, row: int, column: int, value: Any) -> None:
        array = self.writable.get(column)
        if array is None:
            self.prepare_to_write()
            array = self.writable[column] = python_call(backing.column, self.handle, column)
        array[row] = value

    def prepare_to_write(self) -> None:
        self.selections.clear()
        python_call(backing.prepare_to_write, self.handle)

    def detach(self) -> None:
        python_call(backing.detach, self.handle)
        for cache in (self._arrays, self.writable, self.selections):
            cache.clear()

    def select(self, accessor: str, key: Any) -> "Stored | None":
        if (accessor, key) not in self.selections:
            handle = python_call(backing.select, self.handle, accessor, key)
            self.selections[accessor, key] = None if handle is None else Stored(handle)
            self.writable.clear()  # it may share their memory
        return self.selections[accessor, key]
