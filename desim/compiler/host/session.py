"""A session owns the runtime's global state for one run, from initialization to cleanup.

Describing a model's classes and functions to the runtime costs more than a short run. So the host
of a run that succeeds is kept, and serves the same model's next run if its guards still hold.
"""

import ctypes
import inspect
import sys
import threading
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress

from desim.compiler import stdout_buffer
from desim.compiler.dialect import WORD, Unsupported
from desim.compiler.host import pandas_support
from desim.compiler.host.host_calls import Host
from desim.compiler.host.marshalling import native
from desim.compiler.layout.state import VM
from desim.compiler.library import helpers
from desim.compiler.library.stand_ins import Handle
from desim.compiler.proxies import GeneratorProxy
from desim.cpython import call_sites

_LOCK = threading.Lock()
_MAX_DEPTH = 300
_kept: list[tuple[Host, tuple[object, ...]]] = []  # at most one, with what it was made for


@contextmanager
def session(excluded: Container[int] = (), model: str = "") -> Iterator[Host]:
    """Everything done in it is rolled back, unless the host's `is_committed` has been set.

    excluded: the ids of functions whose intrinsics and replacements must not be used.
    model: a string that identifies it.
    """
    with _LOCK:
        purpose = model, excluded, bool(call_sites.is_tracking.get()), pandas_support.tables()
        host = _resumed(purpose) or _begin(Host(excluded))
        try:
            yield host
        finally:
            if not host.is_committed:
                host.undo_log.roll_back()
            if host.end_run():
                _kept.append((host, purpose))
            stdout_buffer.release(is_printed=host.is_committed)


def _resumed(purpose: tuple[object, ...]) -> Host | None:
    host, before = _kept.pop() if _kept else (None, None)
    if host and before == purpose and host.shapes.guards.hold():
        with suppress(Unsupported, Exception):  # from a variable that this run may never read
            return _begin(host)
    return None


def _begin(host: Host) -> Host:
    first_block = VM.first_block
    ctypes.memset(VM, 0, WORD * len(VM.fields))
    VM.first_block = first_block
    VM.host, VM.is_quiet = id(host), stdout_buffer.is_discarded()
    VM.generator_proxy, VM.handle_class = id(GeneratorProxy), id(Handle)
    VM.depth = min(_MAX_DEPTH, sys.getrecursionlimit() - _depth() - 50)
    native.begin_run()
    VM.library = host.functions.namespace(vars(helpers))
    host.begin_run()
    return host


def _depth() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame:
        frame, depth = frame.f_back, depth + 1
    return depth
