"""Observe SimPy's own resources, without changing how a model uses them or the order of events."""

from collections.abc import Callable
from typing import Any

import simpy

from desim.recording.meters import Level, Tally


def watch_resource(
    env: simpy.Environment, resource: Any, busy: Level, queued: Level, waits: Tally
) -> None:
    """Swap a Resource's two lists for ones that report their changes.

    Every way in or out passes through them: a request, a grant, a release, a cancellation by a
    customer who reneges, and a pre-emption. Only granted requests have a wait.
    """
    # A speed trick: these hooks run three times a customer, so everything is looked up once.
    queue_type = type(resource.put_queue)
    enqueue, set_busy, set_queued, add_wait = queue_type.append, busy.set, queued.set, waits.add

    class Queue(queue_type):  # type: ignore[misc, valid-type]
        def append(self, request: Any) -> None:
            enqueue(self, request)
            request.queued_at = now = env._now
            set_queued(now, len(self))

        def remove(self, request: Any) -> None:
            queue_type.remove(self, request)
            set_queued(env._now, len(self))

    class Users(list[Any]):
        def append(self, request: Any) -> None:
            list.append(self, request)
            now = env._now
            set_busy(now, len(self))
            set_queued(now, len(queue) - 1)  # SimPy takes it off the queue next
            add_wait(now, now - request.queued_at)

        def remove(self, request: Any) -> None:
            list.remove(self, request)
            set_busy(env._now, len(self))

    queue: Any = Queue()
    queue.extend(resource.put_queue)
    queue.__dict__.update(getattr(resource.put_queue, "__dict__", {}))
    for request in queue:
        request.queued_at = env.now
    resource.put_queue = resource.queue = queue
    resource.users = Users(resource.users)
    set_busy(env.now, len(resource.users))
    set_queued(env.now, len(queue))


def watch_contents(env: simpy.Environment, holder: Any, level: Level) -> Callable[[], None]:
    """Follow what a Container or a Store holds. Returns a function to call before reading."""

    def contents() -> float:
        return float(holder.level if isinstance(holder, simpy.Container) else len(holder.items))

    def catch_up() -> None:
        # Models often fill store.items directly before they start, which no hook can see.
        level.value = contents()

    def reporting(operation: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def operate(event: Any) -> Any:
            catch_up()
            proceed = operation(event)
            level.set(env.now, contents())
            return proceed

        return operate

    holder._do_put, holder._do_get = reporting(holder._do_put), reporting(holder._do_get)
    level.set(env.now, contents())
    return catch_up
