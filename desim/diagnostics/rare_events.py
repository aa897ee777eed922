"""Rare events: an output that happened not to vary is not known exactly.

One that was always 0, or always 1, may be counting an event that has not yet occurred. As in the
rule of three, its interval reaches as far as such an event could move it and still have gone
unobserved. Any other constant is taken as deterministic, such as a cost that the settings fix.
"""

from collections.abc import Mapping

import numpy as np

from desim.arrays import Array, Value, unwrap
from desim.diagnostics import Diagnostic


def unobserved_events(
    samples: Mapping[str, Array],
    certain: Mapping[str, Value],
    elsewhere: Mapping[str, Array],
    smallest: Mapping[str, Array],
) -> dict[str, Value]:
    """For each output with such entries, the change that an unseen event would make in each.

    certain: marks the entries that the model knows cannot vary.
    elsewhere: the outputs' values at other settings. They show how large an event is; else it is 1.
    smallest: the least size of an event, such as one customer among few.
    """
    found = {}
    for name, values in samples.items():
        seen, is_random = ~np.isnan(values), ~np.asarray(certain.get(name, False))
        never, always = (((values == v) | ~seen).all(axis=0) & seen.any(axis=0) for v in (0, 1))
        if ((never | always) & is_random).any():
            others = np.ravel(elsewhere.get(name, ()))
            rise, fall = _typical(others[others > 0]), _typical(1 - others[others < 1])
            least = smallest.get(name, 0)
            change = np.maximum(rise, least) * never - np.maximum(fall, least) * always
            found[name] = unwrap(change * is_random)
    return found


def _typical(sizes: Array) -> float:
    return float(np.median(sizes)) if len(sizes) else 1.0


def unknown_size(name: str, constraint: str) -> Diagnostic:
    return Diagnostic(
        "rare_event_size",
        f'"{name}" was 0 in every run, so "{constraint}" is met only if an event that has not been '
        "seen would add about 1 to it. If one can be far larger, constrain the share of runs "
        "that have one.",
        name,
    )
