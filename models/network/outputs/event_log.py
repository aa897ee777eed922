"""The event log of one run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from desim.display.spreadsheets import csv_text
from desim.display.tables import Table, Tabular
from desim.files import FilePath, write_atomically
from models.network.structure.layout import NetworkLayout

_SHOWN = 20


class LogEntry(NamedTuple):
    """A server's own events have a `group` alone."""

    day: int
    time: float
    customer: int | None
    pair: int | None
    group: int | None
    event: str


class EventLog(Tabular):
    """A row for each event, as `QueueNetwork.event_log` returns it.

    Attributes:
        columns: "customer", "station", "event" and "time". A network with days that close, classes
            or pools adds "day", "class" or "pool".
        seed: That of the run.

    Example:
        >>> import models
        >>> models.seven_node_network(horizon=1).event_log(seed=1).records()[0]["event"]
        'arrives'
    """

    def __init__(
        self, entries: Sequence[LogEntry], layout: NetworkLayout, by_day: bool, seed: int
    ) -> None:
        self._entries, self._layout, self.seed = entries, layout, seed
        optional = {"day": by_day, "class": layout.classes, "pool": layout.pools}
        self.columns = ["customer", "station", "event", "time"]
        self.columns += [name for name in optional if optional[name]]

    def __len__(self) -> int:
        return len(self._entries)

    def records(self) -> list[dict[str, Any]]:
        """The rows, as dicts."""
        return list(map(self._record, self._entries))

    def table(self) -> Table:
        rows = [list(self._record(entry).values()) for entry in self._entries[:_SHOWN]]
        note = f"The first {len(rows)} of {len(self):,} events, seed {self.seed}."
        return Table(self.columns, rows, [note])

    def to_pandas(self) -> Any:
        frame = super().to_pandas().reindex(columns=self.columns)
        return frame.astype({"customer": "Int64"})  # a breakdown has none

    def to_csv(self, path: FilePath | None = None) -> str:
        """The rows as CSV text, which is also written to `path` if one is given."""
        text = csv_text(self.records())
        if path is not None:
            write_atomically(path, text)
        return text

    def _record(self, entry: LogEntry) -> dict[str, Any]:
        layout, pair, group = self._layout, entry.pair, entry.group
        is_pool = group is not None and group >= len(layout.stations)
        if pair is None:
            station = None if is_pool or group is None else layout.stations[group].name
        else:
            station = layout.names[pair // layout.n_classes]
        found = {
            "customer": entry.customer,
            "station": station,
            "event": entry.event,
            "time": float(entry.time),
            "day": entry.day + 1,
            "class": layout.classes[pair % layout.n_classes]
            if layout.classes and pair is not None
            else None,
            "pool": layout.groups[group].name if is_pool and group is not None else None,
        }
        return {name: found[name] for name in self.columns}
