"""What a Recorder can tell of whether its run was steady, and its waits were over."""

from collections.abc import Iterator, Mapping
from typing import Any

from desim.cycles import Cycles
from desim.signs import LEVEL, QUEUE, SETTLING, UNSERVED, Sign


def recorded_signs(
    run: Cycles, levels: Mapping[str, float], resources: Mapping[str, Any], warmup: float | None
) -> Iterator[Sign]:
    """`levels` are the present values. `warmup` is None for cycles, which need none."""
    length = float(run.lengths.sum())
    if not length:
        return
    totals = {name: float(rows.sum()) for name, rows in run.totals.items()}
    queues, busy = ({f"{name}_{part}" for name in resources} for part in ("queue", "busy"))
    for name in (name for name in levels if name not in busy):
        empty = float(run.occupancy[name][:, 0].sum()) if name in run.occupancy else 0.0
        figures = totals[name] / length, levels[name], empty / length
        yield Sign(QUEUE if name in queues else LEVEL, name, figures)
    for name, resource in resources.items():
        wait, now = f"{name}_wait", resource._env.now
        served = float(run.divisors[wait].sum())
        # A request that was put straight into the list, past the hooks, has no time.
        ages = [now - getattr(request, "queued_at", now) for request in resource.queue]
        yield Sign(UNSERVED, wait, (served, totals[wait], len(ages), float(sum(ages))))
        if warmup is not None and served:
            # A queue moves like a random walk, so it takes the square of its length to build up.
            service, queue = totals[f"{name}_busy"] / served, totals[f"{name}_queue"] / length
            settling = service * (1 + queue**2 / resource.capacity)
            yield Sign(SETTLING, wait, (settling, warmup, length))
