"""`queue.Queue` and its subclasses, as one thread sees them.

A run has one thread, so it takes no locks, and nothing could end a wait. The methods that hold the
items, such as `_put` and `_get`, are compiled as they are written, which is how subclasses work.
"""

import queue
import threading
from typing import Any

from desim.compiler.library import python_call, replaces, unsupported

_CAN_SHUT_DOWN = hasattr(queue.Queue, "shutdown")
_CONDITIONS = ("not_empty", "not_full", "all_tasks_done")


@replaces(queue.Queue.__init__)
def _initialize(self: Any, maxsize: Any = 0) -> None:
    """It has real locks, because Python may use it after the run."""
    self.maxsize = maxsize
    self._init(maxsize)
    self.mutex, states = python_call(_new_locks)
    for name, state in zip(_CONDITIONS, states):  # noqa: B905
        condition = object.__new__(threading.Condition)
        vars(condition).update(state)
        setattr(self, name, condition)
    self.unfinished_tasks = 0
    if _CAN_SHUT_DOWN:
        self.is_shutdown = False


def _new_locks() -> tuple[Any, list[dict[str, Any]]]:
    mutex = threading.Lock()
    return mutex, [vars(threading.Condition(mutex)).copy() for _ in _CONDITIONS]


def _check_usable(self: Any, condition: Any) -> None:
    if condition._waiters:
        unsupported("uses a queue that another thread is waiting for. Fill it after env.run()")
    if _CAN_SHUT_DOWN and self.is_shutdown:
        unsupported("uses a queue that has been shut down")


def _would_wait(block: Any, timeout: Any) -> bool:
    if block and timeout is not None and timeout < 0:
        python_call(_raise_timeout_error, timeout)
    return bool(block) and (timeout is None or timeout != 0)


def _raise_timeout_error(timeout: float) -> None:
    queue.Queue().get(timeout=timeout)


@replaces(queue.Queue.put)
def _put(self: Any, item: Any, block: Any = True, timeout: Any = None) -> None:
    _check_usable(self, self.not_empty)
    if self.maxsize > 0:
        would_wait = _would_wait(block, timeout)
        if self._qsize() >= self.maxsize:
            if would_wait:
                unsupported(
                    "waits for room in a full queue.Queue. Use put_nowait, or a simpy.Store"
                )
            raise queue.Full
    self._put(item)
    self.unfinished_tasks += 1


@replaces(queue.Queue.get)
def _get(self: Any, block: Any = True, timeout: Any = None) -> Any:
    _check_usable(self, self.not_full)
    would_wait = _would_wait(block, timeout)
    if not self._qsize():
        if would_wait:
            unsupported(
                "waits for an item of an empty queue.Queue. Use get_nowait, or a simpy.Store"
            )
        raise queue.Empty
    return self._get()


@replaces(queue.Queue.qsize)
def _size(self: Any) -> Any:
    return self._qsize()


@replaces(queue.Queue.empty)
def _is_empty(self: Any) -> bool:
    return not self._qsize()


@replaces(queue.Queue.full)
def _is_full(self: Any) -> Any:
    return self.maxsize > 0 and self.maxsize <= self._qsize()


@replaces(queue.Queue.task_done)
def _task_done(self: Any) -> None:
    _check_usable(self, self.all_tasks_done)
    if self.unfinished_tasks < 1:
        python_call(_raise_task_error)
    self.unfinished_tasks -= 1


def _raise_task_error() -> None:
    queue.Queue().task_done()


@replaces(queue.Queue.join)
def _join(self: Any) -> None:
    if self.unfinished_tasks:
        unsupported("waits for the tasks of a queue.Queue. Yield a SimPy event instead")
