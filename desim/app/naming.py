"""The labels and units that a user gives to outputs and settings, for a report to show."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from desim.app.units import with_unit
from desim.display.tables import Table

_ENTRY = re.compile(r"(.+?)(\[[^\]]*\])")
_AXIS_WIDTH, _TICK_WIDTH = 36, 24  # characters


@dataclass(frozen=True)
class Naming:
    """An entry, such as "wait[till]", takes its array's. A name that has neither stays as it is."""

    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list({**self.labels, **self.units})

    def label(self, name: str, otherwise: str | None = None) -> str:
        array, entry = self._parts(name)
        if array in self.labels:
            return f"{self.labels[array]} {entry}".strip()
        return name if otherwise is None else otherwise

    def unit(self, name: str) -> str:
        return self.units.get(self._parts(name)[0], "")

    def heading(self, name: Any, otherwise: str | None = None) -> Any:
        """The label, and then the unit. A table's cell that is no text is left alone."""
        if not isinstance(name, str):
            return name
        return with_unit(self.label(name, otherwise), self.unit(name))

    def in_rows(self, table: Table) -> Table:
        """For a table with names in its first column, and in the headings of its details."""
        rows = [[self.heading(name), *cells] for name, *cells in table.rows]
        return replace(table, rows=rows, details=list(map(self.in_columns, table.details)))

    def in_columns(self, table: Table) -> Table:
        return replace(table, columns=list(map(self.heading, table.columns)))

    def in_text(self, text: str) -> str:
        """A warning has names in double quotes."""
        return re.sub(r'"([^"]+)"', lambda found: f'"{self.label(found[1])}"', text)

    def in_expression(self, text: str) -> str:
        """With its labels, and then with spaces around its signs, as labels are words."""
        named = re.sub(r"""(["'])(.*?)\1|\w+""", lambda f: self.label(f[2] or f[0], f[0]), text)
        return text if named == text else re.sub(r"(?<=[\w)])([+*/])(?=[\w(])", r" \1 ", named)

    def in_axes(self, ax: Any) -> None:
        """Replace each axis label and each tick label that is a name."""
        from desim.display.plots import literal

        headings = {literal(name): name for name in self.names}

        def shown(text: str, width: int) -> str:
            heading = self.heading(name := headings.get(text, text))
            return text if heading == name else literal(textwrap.fill(heading, width))

        for axis in (ax.xaxis, ax.yaxis):
            axis.set_label_text(shown(axis.get_label_text(), _AXIS_WIDTH))
            ticks = [each.get_text() for each in axis.get_ticklabels()]
            if (renamed := [shown(each, _TICK_WIDTH) for each in ticks]) != ticks:
                axis.set_ticks(axis.get_ticklocs(), renamed)

    def _parts(self, name: str) -> tuple[str, str]:
        found = None if name in self.names else _ENTRY.fullmatch(name)
        return (found[1], found[2]) if found else (name, "")
