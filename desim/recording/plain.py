"""The figures that every watched Resource has, when nothing more is asked of it."""

from typing import Any

from desim.recording.hooks import newcomers, reporting_kind, swap_list
from desim.recording.meters import Level, Tally


def follow_requests(resource: Any, busy: Level, queued: Level, waits: Tally) -> None:
    """Every way in or out passes through a Resource's two lists.

    That is a request, a grant, a release, a cancellation by a customer who reneges, and a
    pre-emption. Only granted requests have a wait.
    """
    # A speed trick: these hooks run four times a customer, so everything is looked up once.
    env, set_busy, set_queued, add_wait = resource._env, busy.set, queued.set, waits.add

    def queue_like(kind: Any) -> type:
        append, remove, pop = kind.append, kind.remove, kind.pop

        class Queue(reporting_kind(kind)):  # type: ignore[misc]
            def append(self, request: Any) -> None:
                append(self, request)
                now = env._now
                if not request.callbacks:  # it is new, and was not just sent to the back
                    request.queued_at = now
                set_queued(now, len(resource.put_queue))

            def pop(self, index: int = -1) -> Any:
                request = pop(self, index)
                set_queued(env._now, len(resource.put_queue))
                return request

            def remove(self, request: Any) -> None:
                remove(self, request)
                set_queued(env._now, len(resource.put_queue))

            def edited(self, before: list[Any]) -> None:
                super().edited(before)
                for request in self:
                    vars(request).setdefault("queued_at", env._now)
                set_queued(env._now, len(resource.put_queue))

        return Queue

    def users_like(kind: Any) -> type:
        append, remove = kind.append, kind.remove

        class Users(reporting_kind(kind)):  # type: ignore[misc]
            def append(self, request: Any) -> None:
                append(self, request)
                now = env._now
                if now == busy.changed and busy.path is None:  # as when a server is handed on
                    busy.value = len(resource.users)
                else:
                    set_busy(now, len(resource.users))
                try:
                    if request.usage_since is None:
                        add_wait(now, now - request.queued_at)
                except AttributeError:  # the model put it here, and it never queued
                    pass

            def remove(self, request: Any) -> None:
                remove(self, request)
                set_busy(env._now, len(resource.users))

            def edited(self, before: list[Any]) -> None:
                super().edited(before)
                now = env._now
                set_busy(now, len(resource.users))
                for request in newcomers(self, before):
                    if hasattr(request, "queued_at") and request.usage_since is None:
                        add_wait(now, now - request.queued_at)

        return Users

    swap_list(resource, "put_queue", queue_like)
    swap_list(resource, "users", users_like)
    # Another speed trick: Python is slow to find methods once an object's class has changed.
    for name in ("_trigger_put", "_trigger_get", "_do_put", "_do_get"):
        vars(resource)[name] = getattr(resource, name)


def queued_since(resource: Any) -> list[float]:
    return [getattr(request, "queued_at", resource._env.now) for request in resource.put_queue]
