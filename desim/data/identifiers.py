"""Columns of ids: who served, who called, and which case a row of an event log belongs to."""

import re
from collections import Counter

import numpy as np

from desim.arrays import IntArray
from desim.data import headers, inference, times
from desim.data.columns import SheetLayout, factorize, mostly
from desim.data.filters import normalize_cell

_PLACEHOLDER = re.compile(
    r"|\+?0+|-1|none|nobody|no(server|agent|one|id|callerid|number)|anon(ymous)?|unknown(caller)?"
    r"|withheld|private(number)?|restricted|blocked|unavailable|unassigned|notavailable|ivr|system"
)
_FLAGS = {"y", "n", "yes", "no", "true", "false"}
_FEWEST_CALLERS = 10  # fewer distinct values are kinds of customer
_MAX_ACTIVITIES = 50


def read_ids(
    layout: SheetLayout, position: int, rows: IntArray, unserved: IntArray | None = None
) -> IntArray:
    """A code from 0 for each of the rows, or -1 for none.

    unserved: for agents, the rows that had none. Unless one of them has a 0, agents who are
        numbered 0, 1, 2 and so on include an agent 0.
    """
    cells, codes = factorize(layout.sheet.rows.column(position, rows))
    names, merged = factorize([normalize_cell(cell) for cell in cells])
    codes, real = merged[codes], np.array([not _PLACEHOLDER.fullmatch(name) for name in names])
    if unserved is not None and {"0", "1"} <= set(names):
        zero = names.index("0")
        real[zero] = not np.isin(rows[codes == zero], unserved).any()
    return np.asarray(np.where(real, real.cumsum() - 1, -1)[codes])


def id_columns(layout: SheetLayout, role: str) -> list[str]:
    """Those whose header names an "agent" or a "caller", and whose ids recur."""
    found = []
    for position, title in enumerate(layout.titles):
        if not headers.names_an_id(title, role) or layout.titles.count(title) > 1:
            continue
        sample = layout.sample(position)
        plain = inference.plain_numbers(sample)
        is_time = mostly(times.is_clock, sample) or mostly(times.has_clock, sample)
        if is_time or (plain % 1).any() or {text.casefold() for text in sample} <= _FLAGS:
            continue
        codes = read_ids(layout, position, layout.body)
        known, distinct = int((codes >= 0).sum()), codes.max() + 1
        # Tickets that are numbered afresh each day recur too.
        are_tickets = len(plain) > 1 and np.mean(np.diff(plain) == 1) > 0.5
        if role == "caller" and (are_tickets or distinct < min(_FEWEST_CALLERS, known / 4)):
            continue
        found += [title] * bool(distinct < known)
    return found


def activity_columns(layout: SheetLayout) -> list[int]:
    """In an event log, those that name the steps of a case. The one with the fewest is first.

    Most cases have several rows, nearly all begin with the same step, and few repeat one.
    """
    columns = [layout.sampled_cells(position) for position in range(len(layout.titles))]
    found = {}
    for cases in columns:
        sizes = np.array(list(Counter(cases).values()))
        if len(sizes) < inference.MIN_TO_INFER_ORDER or np.mean(sizes > 1) < 0.7:
            continue
        for position, steps in enumerate(columns):
            # Tickets that are numbered afresh each day are no steps, nor are the days cases.
            if "" in steps or not 1 < len(set(steps)) <= min(_MAX_ACTIVITIES, len(sizes) / 2):
                continue
            pairs = list(zip(cases, steps, strict=True))
            [(_, alike)] = Counter(dict(reversed(pairs)).values()).most_common(1)
            is_step = alike >= 0.8 * len(sizes) and len(set(pairs)) >= 0.8 * len(pairs)
            if is_step and not (steps[0][0].isdigit() or mostly(times.is_date, cases)):
                found[position] = len(set(steps))
    return sorted(found, key=found.__getitem__)
