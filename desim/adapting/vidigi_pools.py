"""Let `watch` see vidigi's resource pools, which are stores of tokens that stand for servers."""

import sys
from typing import Any

import simpy


def own_priority_stores() -> list[type]:
    """vidigi's priority store, in the versions in which it is not a SimPy Store."""
    found = getattr(sys.modules.get("vidigi.resources"), "VidigiPriorityStore", None)
    return [found] if found and not issubclass(found, simpy.Store) else []


class PoolView(simpy.Store):
    """A Store with a priority store's own lists, for a Recorder to watch in its place."""

    def __init__(self, pool: Any) -> None:
        self._env, self._capacity, self._pool = pool.env, float("inf"), pool
        self.items, self.get_queue, self.put_queue = pool.items, pool.get_queue, pool.put_queue

    def connect(self) -> None:
        """Once it is watched. A request that is granted at once must pass through the queue too."""
        pool, get = self._pool, self._pool.get
        pool.get_queue = self.get_queue

        def observed_get(*arguments: Any, **keywords: Any) -> Any:
            request = get(*arguments, **keywords)
            request.proc = self._env.active_process
            if not hasattr(request, "priority"):
                request.priority = keywords.get("priority", arguments[0] if arguments else 0)
            if request.triggered:
                self.get_queue.append(request)
                self.get_queue.pop()
            return request

        pool.get = observed_get
