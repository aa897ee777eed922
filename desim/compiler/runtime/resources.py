"""Intrinsics for how SimPy's resources process their queues.

A queue or a method that the model has replaced is called as usual. A shape's `fast_path` says which
SimPy class's `_do_put` and `_do_get` it uses, if any, and those are applied inline.
"""

import simpy
from simpy.resources import base

from desim.compiler.dialect import FAILED, Failure, Unsupported, attempt, inline, noinline
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.events import Event, Release, Request, Resource, ResourceEvent
from desim.compiler.layout.objects import List, Object, Sequence, SortedQueue
from desim.compiler.layout.shapes import FastPath, Kind, Role, Shapes, name_entry
from desim.compiler.layout.state import VM
from desim.compiler.layout.values import FALSE, MISSING, NONE, TRUE, Value
from desim.compiler.operators import Op
from desim.compiler.runtime.arithmetic import binary_op
from desim.compiler.runtime.attributes import get_attribute, set_attribute
from desim.compiler.runtime.calls import call_method
from desim.compiler.runtime.comparisons import compare, is_true
from desim.compiler.runtime.events import TRIGGER_GET, TRIGGER_PUT, is_triggered, trigger
from desim.compiler.runtime.lists import append, insert_at, is_list, new_list, pop_at, position_of
from desim.compiler.runtime.numbers import number_kind, to_float
from desim.compiler.runtime.subscripts import get_item, length_of
from desim.compiler.runtime.tags import (
    has_shape,
    is_int,
    kind_of,
    role_of,
    tag_int,
    untag_int,
)

_DO_PUT, _DO_GET, _APPEND, _POP, _REMOVE, _CAPACITY, _KEY, _MAXLEN = map(
    name_entry, ("_do_put", "_do_get", "append", "pop", "remove", "capacity", "key", "maxlen")
)
_ITEMS, _LEVEL = map(name_entry, ("items", "_level"))
ITEM, AMOUNT = map(name_entry, ("item", "amount"))


@inline
def append_to(queue: Value, item: Value) -> None:
    if is_plain_list(queue):
        append(List(queue), item)
    else:
        call_method(queue, _APPEND, item)


@inline
def is_plain_list(value: Value) -> bool:
    return has_shape(value, Shapes.LIST)


@inline
def size_of(queue: Value) -> int:
    is_quick = is_plain_list(queue) or is_list(queue)
    return Sequence(queue).length if is_quick else untag_int(length_of(queue))


@inline
def trigger_queue(resource: Resource, event: Value, is_put: bool) -> None:
    queue = resource.put_queue if is_put else resource.get_queue
    if not resource.shape.fast_path:
        call_method(resource, TRIGGER_PUT if is_put else TRIGGER_GET, event)
    elif not is_plain_list(queue) or List(queue).length:
        if is_put:
            trigger_put(resource, NONE)
        else:
            trigger_get(resource, NONE)


@inline
def is_simple(resource: Resource) -> bool:
    """A speed trick: whether it is a plain Resource with an int capacity and ordinary lists."""
    is_usual = resource.shape.fast_path == FastPath.RESOURCE and is_int(resource._capacity)
    return is_usual and is_plain_list(resource.users) and is_plain_list(resource.put_queue)


@inline
def has_capacity(resource: Resource) -> bool:
    """The resource must be simple."""
    return List(resource.users).length < untag_int(resource._capacity)


@inline
def acquire_fast(resource: Resource, request: Value) -> None:
    append(List(resource.users), request)
    Request(request).usage_since = VM.env._now
    trigger(Event(request), NONE)


@intrinsic(base.BaseResource._trigger_put)
def trigger_put(self: Value, get_event: Value) -> Value:
    resource = Resource(self)
    if not is_simple(resource) or not List(resource.put_queue).length:
        return trigger_put_slow(resource)
    first = List(resource.put_queue).items[0]
    if not has_shape(first, VM.requests) or Event(first)._value:
        return trigger_put_slow(resource)
    if has_capacity(resource):
        acquire_fast(resource, pop_at(List(resource.put_queue), 0))
    return NONE


@noinline
def trigger_put_slow(resource: Resource) -> Value:
    return process_queue(resource, True)


@intrinsic(base.BaseResource._trigger_get)
def trigger_get(self: Value, put_event: Value) -> Value:
    return process_queue(Resource(self), False)


@inline
def process_queue(resource: Resource, is_put: bool) -> Value:
    index = 0
    while index < size_of(resource.put_queue if is_put else resource.get_queue):
        queue = resource.put_queue if is_put else resource.get_queue
        event = Sequence(queue).items[index] if is_list(queue) else get_item(queue, tag_int(index))
        if role_of(event) < Role.EVENT:
            raise Unsupported("has put something that is not a request in a resource's queue")
        proceeds = do_put_or_get(resource, ResourceEvent(event), is_put)
        if not proceeds:
            proceeds = call_method(resource, _DO_PUT if is_put else _DO_GET, event)
        if is_triggered(Event(event)):
            remove_at(resource.put_queue if is_put else resource.get_queue, index, event)
        else:
            index += 1
        if not is_true(proceeds):
            break
    return NONE


@inline
def remove_at(queue: Value, index: int, event: Value) -> None:
    if is_plain_list(queue) and index < List(queue).length:
        removed = pop_at(List(queue), index)
    else:
        removed = call_method(queue, _POP, tag_int(index))
    if removed != event:
        raise Unsupported("changes a resource's queue while SimPy works through it")


@inline
def do_put_or_get(resource: Resource, event: ResourceEvent, is_put: bool) -> Value:
    """The result of SimPy's `_do_put` or `_do_get`, or `MISSING` if that must be called."""
    fast_path = resource.shape.fast_path
    if event.shape.role != (Role.PUT if is_put else Role.GET) or not event.shape.fast_path:
        return MISSING
    if is_triggered(event):
        return MISSING
    if fast_path == FastPath.RESOURCE:
        if is_put:
            return acquire(resource, event, resource._capacity)
        return release_user(resource, event)
    if fast_path == FastPath.PREEMPTIVE_RESOURCE:
        return preemptive_do_put(resource, event) if is_put else release_user(resource, event)
    if fast_path == FastPath.STORE:
        return do_store(resource, event, is_put)
    return do_container(resource, event, is_put) if fast_path == FastPath.CONTAINER else MISSING


@inline
def acquire(resource: Resource, request: ResourceEvent, capacity: Value) -> Value:
    if is_true(compare(tag_int(size_of(resource.users)), capacity, Op.LT)):
        append_to(resource.users, request)
        Request(request).usage_since = VM.env._now
        trigger(request, NONE)
    return NONE


@noinline
def preemptive_do_put(resource: Resource, request: ResourceEvent) -> Value:
    """Handles the requests to a PreemptiveResource that preempt nobody."""
    users, key = List(resource.users), get_attribute(request, _KEY)
    if not is_plain_list(users) or not is_int(resource._capacity) or not is_plain_key(key):
        return MISSING
    for index in range(0 if has_capacity(resource) else users.length):
        other = get_attribute(users.items[index], _KEY)
        if not is_plain_key(other) or key_less(key, other):
            return MISSING
    can_acquire = users.length or has_capacity(resource)
    return acquire(resource, request, resource._capacity) if can_acquire else MISSING


@intrinsic(simpy.Resource._do_put)
def resource_do_put(self: Value, event: Value) -> Value:
    is_plain_put = role_of(event) == Role.PUT and Object(event).shape.fast_path
    if not is_plain_put or is_triggered(Event(event)):
        return MISSING
    return acquire(Resource(self), ResourceEvent(event), get_attribute(self, _CAPACITY))


@inline
def release_user(resource: Resource, release: ResourceEvent) -> Value:
    users = resource.users
    if release.shape != VM.releases or not is_list(users):
        return MISSING
    position = position_of(Sequence(users), Release(release).request)
    if is_plain_list(users):
        if position >= 0:
            pop_at(List(users), position)
    elif position < 0:
        return MISSING
    elif attempt(call_method(users, _REMOVE, Release(release).request)) == FAILED:
        if VM.exception:
            raise Unsupported("raises an exception while a resource is released")
        raise Failure
    trigger(release, NONE)
    return NONE


@intrinsic(simpy.Resource._do_get)
def resource_do_get(self: Value, event: Value) -> Value:
    if role_of(event) != Role.GET or is_triggered(Event(event)):
        return MISSING
    return release_user(Resource(self), ResourceEvent(event))


@inline
def do_store(store: Resource, event: ResourceEvent, is_put: bool) -> Value:
    items = List(get_attribute(store, _ITEMS))
    if not is_plain_list(items):
        return MISSING
    if not is_put:
        if items.length:
            trigger(event, pop_at(items, 0))
    elif is_true(compare(tag_int(items.length), store._capacity, Op.LT)):
        append(items, get_attribute(event, ITEM))
        trigger(event, NONE)
    return NONE


@inline
def do_container(container: Resource, event: ResourceEvent, is_put: bool) -> Value:
    level, amount = get_attribute(container, _LEVEL), get_attribute(event, AMOUNT)
    available = binary_op(container._capacity, level, Op.SUBTRACT) if is_put else level
    if not is_true(compare(available, amount, Op.GE)):
        return NONE
    opcode = Op.IN_PLACE + (Op.ADD if is_put else Op.SUBTRACT)
    set_attribute(container, _LEVEL, binary_op(level, amount, opcode))
    trigger(event, NONE)
    return TRUE


@intrinsic(simpy.resources.resource.SortedQueue.append)
def sorted_queue_append(self: Value, item: Value) -> Value:
    """SimPy sorts the whole queue. That is an insertion, unless the model has disturbed it."""
    if role_of(self) != Role.SORTED_QUEUE:
        return MISSING
    queue, key = SortedQueue(self), get_attribute(item, _KEY)
    if get_attribute(self, _MAXLEN) != NONE or not is_plain_key(key):
        return MISSING
    keys = sorted_keys(queue)
    if not keys:
        return MISSING
    low, high = 0, keys.length
    while low < high:
        middle = (low + high) >> 1
        if key_less(key, keys.items[middle]):
            high = middle
        else:
            low = middle + 1
    insert_at(queue, low, item)
    insert_at(keys, low, key)
    return NONE


def sorted_keys(queue: SortedQueue) -> List:
    """The keys of its items, or 0 if they are not plain and in order.

    A speed trick: the keys found last time are remembered. Those of a queue that has only lost
    items since are a subsequence of them, which takes no comparing of numbers to see.
    """
    if not queue.hidden_keys:
        queue.hidden_keys = new_list()
    keys, found, old = List(queue.hidden_keys), 0, 0
    words, count = keys.items, keys.length
    while found < queue.length:
        key = get_attribute(queue.items[found], _KEY)
        while old < count and words[old] != key:
            old += 1
        if old == count:
            break
        words[found] = key
        found, old = found + 1, old + 1
    keys.length = found
    for index in range(found, queue.length):
        key = get_attribute(queue.items[index], _KEY)
        if not is_plain_key(key) or (index and key_less(key, keys.items[index - 1])):
            return List(0)
        append(keys, key)
    return keys


@inline
def is_plain_key(key: Value) -> bool:
    if kind_of(key) != Kind.TUPLE or Sequence(key).length != 3:
        return False
    priority, time = Sequence(key).items[0], Sequence(key).items[1]
    if not number_kind(priority) or not number_kind(time):
        return False
    are_ordered = to_float(priority) == to_float(priority) and to_float(time) == to_float(time)
    return are_ordered and Sequence(key).items[2] in (TRUE, FALSE)


@inline
def key_less(key: Value, other: Value) -> bool:
    a, b = Sequence(key).items, Sequence(other).items
    if to_float(a[0]) != to_float(b[0]):
        return to_float(a[0]) < to_float(b[0])
    return to_float(a[1]) < to_float(b[1]) if to_float(a[1]) != to_float(b[1]) else a[2] < b[2]
