"""Turn a model's results, as it keeps them, into named numbers.

Nested dicts are flattened, with their keys joined by "_". A table with a row for each customer
gives statistics of its columns. A frequency table gives its entries, and statistics of its values.
"""

import inspect
import sys
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from desim.adapting import nesting
from desim.adapting.tables import StatisticRequest, WeightedSample
from desim.errors import InputError, ModelError, unknown_name
from desim.outputs import ANY_ENTRY, UNDEFINED
from desim.outputs.returned import named_values

_MOST_LEVELS = 20  # of a column of text, whose shares are then outputs
_MOST_CELLS = 5000  # of a table of numbers that is also kept whole, in case its size is fixed
_MOST_DEPTH = 6
_USUAL_PERCENTILE = 90
_NUMBERS = (float, int, np.bool_, Real)  # the abstract class is the slowest to test
_ABSENT = object()


class FlatResults:
    """values: the outputs. optional: those that a replication may lack, as in `RecordedOutputs`.

    samples: each column or frequency table by its name. skipped: what is neither of these.
    """

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.optional: set[str] = set()
        self.samples: dict[str, WeightedSample] = {}
        self.skipped: list[str] = []

    def add(self, name: str, value: Any, depth: int = 0) -> None:
        """The whole of what a model has returned has no `name`."""
        if isinstance(value, _NUMBERS) or value is None:
            self._put(name or "value", UNDEFINED if value is None else value, depth > 1)
        elif depth > _MOST_DEPTH:
            self.skipped.append(name)
        elif (counts := _frequencies(value)) is not None:
            self._add_frequencies(name, counts)
            self._keep_whole(name, value)
        elif (rows := _labelled_rows(value)) is not None:
            for label, row in rows.items():
                self.add(_joined(name, label), row, depth + 1)
            self._keep_whole(name, value)
        elif _is_register(value):
            self.add(name, list(value.values()), depth)
        elif (named := named_values(value)) is not None:
            for key, each in named.items():
                self.add(_joined(name, key), each, depth + 1)
            self.optional.update(getattr(value, "averages", ()))
        elif not _is_array(value) and (columns := _columns(value)) is not None:
            self._add_table(name, columns, len(value))
            if all(map(_is_numeric, columns.values())):
                self._keep_whole(name, value)
        elif _is_numeric(value):
            # A list may be emptied after the call.
            self._put(
                name or "value",
                list(value) if isinstance(value, list | deque) else value,
                depth > 1,
            )
        elif isinstance(value, tuple):
            for position, each in enumerate(value):
                self.add(_joined(name or "value", position), each, depth + 1)
        else:
            self.skipped.append(name or "value")

    def _put(self, name: str, value: Any, is_optional: bool = True) -> None:
        if name in self.values:
            raise ModelError(f'The model has two results called "{name}". Choose with outputs=.')
        self.values[name] = value
        self.optional.update([name] * is_optional)

    def _keep_whole(self, name: str, table: Any) -> None:
        """As an array, which a Run drops if its size changes."""
        if _is_pandas(table) and named_values(table) is None and _is_numeric(cells := table.values):
            whole = np.array(cells, float)
            is_kept = whole.size <= _MOST_CELLS and np.isfinite(whole).all()
            self._put(name or "value", whole if is_kept else np.zeros(0))

    def _add_table(self, name: str, columns: Mapping[str, Any], rows: int) -> None:
        self._put(_joined(name, "rows"), rows)
        for title, column in columns.items():
            own, sample = _joined(name, title), WeightedSample.of(column)
            if sample is None:
                self.skipped.append(own)
                continue
            self.samples[own] = sample
            if not sample.is_text:
                self._add_statistics(own, sample)
            elif len(levels := set(sample.values.tolist())) <= min(_MOST_LEVELS, rows - 1):
                self.optional.add(_joined(own, ANY_ENTRY))
                for level in sorted(levels):
                    share = _joined(own, level)
                    self._put(share, sample.mean(share, (sample.values == level).astype(float)))

    def add_column(self, name: str, sample: WeightedSample) -> None:
        """The statistics of a column that was chosen whole, in case its length changes."""
        self.optional.add(_joined(name, "rows"))
        self._add_statistics(name, sample)

    def _add_frequencies(self, name: str, counts: Mapping[Any, Any]) -> None:
        self.optional.add(_joined(name, ANY_ENTRY))
        for key, count in counts.items():
            self._put(_joined(name, key), count)
        sample = WeightedSample.of(np.array(list(counts), object), list(counts.values()))
        if name and sample is not None:
            self.samples[name] = sample
            if len(counts) and not sample.is_text:
                self._add_statistics(name, sample)

    def _add_statistics(self, name: str, sample: WeightedSample) -> None:
        self._put(f"{name}_mean", sample.mean(f"{name}_mean"))
        percentile = f"{name}_p{_USUAL_PERCENTILE}"
        if not sample.is_flag and percentile not in self.values:
            self._put(percentile, sample.percentile(percentile, _USUAL_PERCENTILE))


def chosen(
    names: Sequence[str], found: Mapping[str, Any], result: Any, returned: Any
) -> FlatResults:
    """The results with these `names`. `found` has the variables among which the model left them."""
    flat, parts = FlatResults(), _Parts(found, result, returned)
    columns = _columns(returned) or {}
    for name in names:
        if name in flat.values:
            continue  # among the statistics of an earlier name
        if (value := parts.look_up(name)) is not _ABSENT:
            value = value() if inspect.ismethod(value) else value
            flat.add(name, value, 1)
            if name in flat.skipped:
                raise ModelError(
                    f'"{name}" is a {type(value).__name__}, and not a number, a table or a dict of '
                    f'them. Name a part of it, as in "{name}.wait", or give outputs= a function.'
                )
            if (
                name in columns
                and f"{name}_mean" not in names
                and (own := WeightedSample.of(value))
            ):
                flat.add_column(name, own)
        else:
            flat.add(name, parts.statistic(name), 2)
    return flat


class _Parts:
    """Finds a name among a model's variables, or within one of them."""

    def __init__(self, found: Mapping[str, Any], result: Any, returned: Any) -> None:
        self._found, self._result, self._returned = found, result, returned
        self._flattened: dict[str, FlatResults] = {}

    def look_up(self, name: str) -> Any:
        if name in self._found:
            return self._found[name]
        first, *path = name.split(".")
        value = self._found[first] if first in self._found else _part(self._result, first)
        for key in path:
            value = value if value is _ABSENT else _part(value, key)
        return value

    def statistic(self, name: str) -> Any:
        """An entry of a nested result, or a statistic of a list, a column or a frequency table."""
        flats, request = self._flats(name), StatisticRequest.parse(name)
        for flat in flats:
            if name in flat.values:
                return flat.values[name]
        rows = request and request.statistic == "count" and self.look_up(request.column)
        if isinstance(rows, list | deque) and WeightedSample.of(rows) is None:
            return len(rows)
        if request and (sample := self._sample(request.column, flats)) is not None:
            if (value := request.of(sample)) is None:
                kind = "text" if sample.is_text else "numbers"
                raise InputError(f'"{name}" cannot be worked out, as "{request.column}" is {kind}.')
            return value
        for flat in flats:
            if any(name.startswith(k[:-1]) for k in flat.optional if k[1:].endswith(ANY_ENTRY)):
                return 0
            if any(
                v == 0 and name.startswith(k[:-4])
                for k, v in flat.values.items()
                if k.endswith("rows")
            ):
                return None  # an empty table may have no columns
        known = [*(k for k in self._found if k[:1] != "_"), *(k for f in flats for k in f.values)]
        raise unknown_name("name in outputs,", name, dict.fromkeys(known))

    def _sample(self, column: str, flats: Sequence[FlatResults]) -> WeightedSample | None:
        for flat in flats:
            if column in flat.samples:
                return flat.samples[column]
        lists = [self.look_up(column), *(flat.values.get(column) for flat in flats)]
        samples = (WeightedSample.of(each) for each in lists if each is not _ABSENT)
        return next((each for each in samples if each is not None), None)

    def _flats(self, name: str) -> list[FlatResults]:
        """Of each variable that the name begins with, and of what the model returned."""
        holders = {k: v for k, v in self._found.items() if name.startswith((f"{k}_", f"{k} "))}
        for end in (i for i, letter in enumerate(name) if letter in "_ " and "." in name[:i]):
            if (value := self.look_up(name[:end])) is not _ABSENT:
                holders[name[:end]] = value
        holders |= {} if self._returned is None else {"": self._returned}
        for key in holders.keys() - self._flattened.keys():
            self._flattened[key] = FlatResults()
            self._flattened[key].add(key, holders[key], bool(key))
        return [self._flattened[key] for key in holders]


def _part(whole: Any, key: str) -> Any:
    """An attribute or an item. That of a list of objects, or of rows, is the list of theirs."""
    if isinstance(whole, list) and whole and key.isdigit() and _is_of_plain_rows(whole):
        return [row[int(key)] for row in whole] if int(key) < len(whole[0]) else _ABSENT
    if isinstance(whole, Mapping | list | tuple) and key in (keys := nesting.children(whole)):
        return nesting.child(whole, keys[key])
    if _is_pandas(whole):
        return whole.get(key, _ABSENT)
    if isinstance(whole, list | tuple | deque) and not hasattr(whole, key):
        parts = [_part(each, key) for each in whole]
        return parts if parts and all(each is not _ABSENT for each in parts) else _ABSENT
    return getattr(whole, key, _ABSENT)


def _frequencies(value: Any) -> Mapping[Any, Any] | None:
    """A Counter, pandas' `value_counts`, or a dict from numbers to whole counts."""
    if _is_pandas(value):
        is_counted = value.ndim == 1 and value.name in ("count", "proportion")
        return dict(value.sort_index().items()) if is_counted else None
    if not isinstance(value, Mapping):
        return None
    is_tally = all(isinstance(k, Real) and isinstance(v, Integral) for k, v in value.items())
    if not (is_tally or isinstance(value, Counter)):
        return None
    return dict(sorted(value.items())) if is_tally else value


def _labelled_rows(value: Any) -> dict[str, Any] | None:
    """Of a summary table, whose few rows are named for different things and must not be pooled."""
    if not (_is_pandas(value) and value.ndim == 2 and 1 < len(value) <= _MOST_LEVELS):
        return None
    is_summary = value.index.is_unique and all(isinstance(each, str) for each in value.index)
    is_numbered = is_summary and len({each.rstrip("0123456789") for each in value.index}) == 1
    return dict(value.to_dict("index")) if is_summary and not is_numbered else None


def _is_register(value: Any) -> bool:
    """Whether it is a dict from whole numbers, such as customers' ids, to their records."""
    if not (isinstance(value, Mapping) and len(value) > _MOST_LEVELS):
        return False
    return all(isinstance(k, Integral) and named_values(v) is not None for k, v in value.items())


def _columns(value: Any) -> dict[str, Any] | None:
    """Of a DataFrame, or of a list of dicts, dataclasses or named tuples."""
    if _is_pandas(value):
        return {str(k): own.to_numpy() for k, own in value.items()} if value.ndim == 2 else None
    if not isinstance(value, list | deque) or not value or isinstance(value[0], Real):
        return None
    rows = [named_values(each) for each in value]
    if None in rows and _is_of_plain_rows(value):
        return {str(k): np.array(own, object) for k, own in enumerate(zip(*value, strict=True))}
    if None in rows:
        return None
    titles = dict.fromkeys(title for row in rows for title in row or ())
    return {k: np.fromiter((row.get(k) for row in rows if row is not None), object) for k in titles}


def _is_of_plain_rows(value: Any) -> bool:
    """A list of equally long lists or tuples, whose columns are then known by their positions."""
    are_rows = all(isinstance(each, list | tuple) for each in value)
    return are_rows and len(set(map(len, value))) == 1


def _is_array(value: Any) -> bool:
    return not _is_pandas(value) and _is_numeric(value)


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # a model that has not loaded it has not used it
    return bool(pandas and isinstance(value, pandas.DataFrame | pandas.Series))


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except (ValueError, TypeError):
        return False


def _joined(name: str, key: object) -> str:
    text = f"{key:g}" if isinstance(key, float) else str(key)
    return f"{name}_{text}" if name else text
