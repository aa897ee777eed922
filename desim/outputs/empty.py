"""Averages over no customers, as a constraint sees them.

A service level or a mean wait is undefined where nobody came, but a target on it holds trivially.
So in a constraint it has the value that outputs by interval give an empty interval: 1 for a service
level, and otherwise 0. That needs a network's or a Recorder's other outputs to show that nobody
came. A wait that is undefined because nobody was served must not pass for a short one.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np

from desim.arrays import Value
from desim.outputs.declarations import measure_of

_IN_EVERY_NETWORK = {"count", "utilization", "lost"}
_WATCHED_AVERAGE = re.compile(r"(.+)_(?:on_time|wait|stay)(?:_p[\d_]+)?")


def with_empty_averages(outputs: Mapping[str, Value], names: Collection[str]) -> dict[str, Value]:
    """A copy of `outputs` in which those among `names` are defined wherever nobody came."""
    filled = dict(outputs)
    for name in (name for name in names if np.isnan(outputs.get(name, 0)).any()):
        value = outputs[name]
        if name == "wait_served":  # if all abandoned, their wait stands in, as it does by interval
            value = np.where(np.isnan(value), outputs.get("wait", value), value)
        is_empty = np.isnan(value) & _nobody_came(name, outputs)
        filled[name] = np.where(is_empty, name.endswith("on_time"), value)
    return filled


def _nobody_came(name: str, outputs: Mapping[str, Value]) -> Value:
    if (measure := measure_of(name)) and outputs.keys() >= _IN_EVERY_NETWORK:
        # `lost` and `on_time` are shares of all arrivals. A counting engine has no `on_time`.
        if not measure.per_station:
            return np.isnan(outputs["lost"])
        if name.endswith("_by_class"):
            return outputs.get("count_by_class") == 0
        return np.isnan(outputs["on_time"]) if "on_time" in outputs else outputs["count"] == 0
    if found := _WATCHED_AVERAGE.fullmatch(name):
        return outputs.get(f"{found[1]}_queue") == outputs.get(f"{found[1]}_busy", 0) == 0
    return False
