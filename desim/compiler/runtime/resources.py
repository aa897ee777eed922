"""Twins of how SimPy's resources work through their queues.

A queue or a method that the model has replaced is duly called. `is_plain` says which of SimPy's own
rules a shape's resources follow, if any, and those are applied without a call.
"""

import simpy
from simpy.resources import base

from desim.compiler.dialect import FAILED, Failure, Unsupported, apart, attempt, inlined
from desim.compiler.operators import ADD, AT_LEAST, IN_PLACE, LESS, SUBTRACT
from desim.compiler.runtime.arithmetic import operate
from desim.compiler.runtime.attributes import get_attribute, set_attribute
from desim.compiler.runtime.calls import call_method
from desim.compiler.runtime.comparing import compare, is_true
from desim.compiler.runtime.events import TRIGGER_GET, TRIGGER_PUT, is_triggered, trigger
from desim.compiler.runtime.items import get_item, length_of
from desim.compiler.runtime.layout import (
    EVENT,
    FALSE,
    GET,
    LISTS,
    MISSING,
    NONE,
    PUT,
    RIVALS,
    SERVERS,
    SHELF,
    TANK,
    TRUE,
    TUPLE,
    Claim,
    Event,
    List,
    M,
    Object,
    Release,
    Request,
    Resource,
    Sequence,
    Value,
    name_entry,
)
from desim.compiler.runtime.lists import append, is_list, position_of, put, take
from desim.compiler.runtime.twins import twin
from desim.compiler.runtime.values import (
    box_int,
    int_of,
    is_int,
    is_object,
    kind_of,
    number_kind,
    real_of,
    role_of,
)

_DO_PUT, _DO_GET, _APPEND, _POP, _REMOVE, _CAPACITY, _KEY, _MAXLEN = map(
    name_entry, ("_do_put", "_do_get", "append", "pop", "remove", "capacity", "key", "maxlen")
)
_ITEMS, _LEVEL = map(name_entry, ("items", "_level"))
ITEM, AMOUNT = map(name_entry, ("item", "amount"))


@inlined
def append_to(queue: Value, item: Value) -> None:
    if is_plain_list(queue):
        append(List(queue), item)
    else:
        call_method(queue, _APPEND, item)


@inlined
def is_plain_list(value: Value) -> bool:
    return is_object(value) and Object(value).shape == LISTS


@inlined
def size_of(queue: Value) -> int:
    is_quick = is_plain_list(queue) or is_list(queue)
    return Sequence(queue).length if is_quick else int_of(length_of(queue))


@inlined
def wake_queue(resource: Resource, event: Value, is_put: bool) -> None:
    queue = resource.put_queue if is_put else resource.get_queue
    if not resource.shape.is_plain:
        call_method(resource, TRIGGER_PUT if is_put else TRIGGER_GET, event)
    elif not is_plain_list(queue) or List(queue).length:
        if is_put:
            trigger_put(resource, NONE)
        else:
            trigger_get(resource, NONE)


@inlined
def is_simple(resource: Resource) -> bool:
    """A speed trick: whether it is the usual kind, for which the steps are known in advance."""
    is_usual = resource.shape.is_plain == SERVERS and is_int(resource._capacity)
    return is_usual and is_plain_list(resource.users) and is_plain_list(resource.put_queue)


@inlined
def has_room(resource: Resource) -> bool:
    """Of one that is simple."""
    return List(resource.users).length < int_of(resource._capacity)


@inlined
def seat_simply(resource: Resource, request: Value) -> None:
    append(List(resource.users), request)
    Request(request).usage_since = M.env._now
    trigger(Event(request), NONE)


@twin(base.BaseResource._trigger_put)
def trigger_put(self: Value, get_event: Value) -> Value:
    resource = Resource(self)
    if not is_simple(resource) or not List(resource.put_queue).length:
        return try_puts(resource)
    first = List(resource.put_queue).items[0]
    if not is_object(first) or Object(first).shape != M.requests or Event(first)._value:
        return try_puts(resource)
    if has_room(resource):
        seat_simply(resource, take(List(resource.put_queue), 0))
    return NONE


@apart
def try_puts(resource: Resource) -> Value:
    return try_each(resource, True)


@twin(base.BaseResource._trigger_get)
def trigger_get(self: Value, put_event: Value) -> Value:
    return try_each(Resource(self), False)


@inlined
def try_each(resource: Resource, is_put: bool) -> Value:
    index = 0
    while index < size_of(resource.put_queue if is_put else resource.get_queue):
        queue = resource.put_queue if is_put else resource.get_queue
        claim = Sequence(queue).items[index] if is_list(queue) else get_item(queue, box_int(index))
        if role_of(claim) < EVENT:
            raise Unsupported("has put something that is no request in a resource's queue")
        proceeds = by_own_rule(resource, Claim(claim), is_put)
        if not proceeds:
            proceeds = call_method(resource, _DO_PUT if is_put else _DO_GET, claim)
        if is_triggered(Event(claim)):
            remove_at(resource.put_queue if is_put else resource.get_queue, index, claim)
        else:
            index += 1
        if not is_true(proceeds):
            break
    return NONE


@inlined
def remove_at(queue: Value, index: int, claim: Value) -> None:
    if is_plain_list(queue) and index < List(queue).length:
        removed = take(List(queue), index)
    else:
        removed = call_method(queue, _POP, box_int(index))
    if removed != claim:
        raise Unsupported("changes a resource's queue while SimPy works through it")


@inlined
def by_own_rule(resource: Resource, claim: Claim, is_put: bool) -> Value:
    """What `_do_put` or `_do_get` would give, or `MISSING`."""
    rule = resource.shape.is_plain
    if claim.shape.role != (PUT if is_put else GET) or not claim.shape.is_plain:
        return MISSING
    if is_triggered(claim):
        return MISSING
    if rule == SERVERS:
        return seat(resource, claim, resource._capacity) if is_put else unseat(resource, claim)
    if rule == RIVALS:
        return displace(resource, claim) if is_put else unseat(resource, claim)
    if rule == SHELF:
        return use_shelf(resource, claim, is_put)
    return use_tank(resource, claim, is_put) if rule == TANK else MISSING


@inlined
def seat(resource: Resource, request: Claim, capacity: Value) -> Value:
    if is_true(compare(box_int(size_of(resource.users)), capacity, LESS)):
        append_to(resource.users, request)
        Request(request).usage_since = M.env._now
        trigger(request, NONE)
    return NONE


@apart
def displace(resource: Resource, request: Claim) -> Value:
    """Takes the cases of a PreemptiveResource in which nobody is thrown out."""
    users, key = List(resource.users), get_attribute(request, _KEY)
    if not is_plain_list(users) or not is_int(resource._capacity) or not is_plain_key(key):
        return MISSING
    for index in range(0 if has_room(resource) else users.length):
        other = get_attribute(users.items[index], _KEY)
        if not is_plain_key(other) or comes_before(key, other):
            return MISSING
    return (
        seat(resource, request, resource._capacity)
        if users.length or has_room(resource)
        else MISSING
    )


@twin(simpy.Resource._do_put)
def grant(self: Value, event: Value) -> Value:
    if role_of(event) != PUT or not Object(event).shape.is_plain or is_triggered(Event(event)):
        return MISSING
    return seat(Resource(self), Claim(event), get_attribute(self, _CAPACITY))


@inlined
def unseat(resource: Resource, release: Claim) -> Value:
    users = resource.users
    if release.shape != M.releases or not is_list(users):
        return MISSING
    place = position_of(Sequence(users), Release(release).request)
    if is_plain_list(users):
        if place >= 0:
            take(List(users), place)
    elif place < 0:
        return MISSING
    elif attempt(call_method(users, _REMOVE, Release(release).request)) == FAILED:
        if M.exception:
            raise Unsupported("raises an exception while a resource is released")
        raise Failure
    trigger(release, NONE)
    return NONE


@twin(simpy.Resource._do_get)
def take_back(self: Value, event: Value) -> Value:
    if role_of(event) != GET or is_triggered(Event(event)):
        return MISSING
    return unseat(Resource(self), Claim(event))


@inlined
def use_shelf(store: Resource, claim: Claim, is_put: bool) -> Value:
    items = List(get_attribute(store, _ITEMS))
    if not is_plain_list(items):
        return MISSING
    if not is_put:
        if items.length:
            trigger(claim, take(items, 0))
    elif is_true(compare(box_int(items.length), store._capacity, LESS)):
        append(items, get_attribute(claim, ITEM))
        trigger(claim, NONE)
    return NONE


@inlined
def use_tank(tank: Resource, claim: Claim, is_put: bool) -> Value:
    level, amount = get_attribute(tank, _LEVEL), get_attribute(claim, AMOUNT)
    available = operate(tank._capacity, level, SUBTRACT) if is_put else level
    if not is_true(compare(available, amount, AT_LEAST)):
        return NONE
    set_attribute(tank, _LEVEL, operate(level, amount, IN_PLACE + (ADD if is_put else SUBTRACT)))
    trigger(claim, NONE)
    return TRUE


@twin(simpy.resources.resource.SortedQueue.append)
def append_in_order(self: Value, item: Value) -> Value:
    """SimPy sorts the whole queue. That is an insertion, unless the model has disturbed it."""
    queue, key = List(self), get_attribute(item, _KEY)
    if get_attribute(self, _MAXLEN) != NONE or not is_plain_key(key):
        return MISSING
    place, before = queue.length, MISSING
    for index in range(queue.length):
        current = get_attribute(queue.items[index], _KEY)
        if not is_plain_key(current) or (before and comes_before(current, before)):
            return MISSING
        if place == queue.length and comes_before(key, current):
            place = index
        before = current
    put(queue, place, item)
    return NONE


@inlined
def is_plain_key(key: Value) -> bool:
    if kind_of(key) != TUPLE or Sequence(key).length != 3:
        return False
    priority, time = Sequence(key).items[0], Sequence(key).items[1]
    if not number_kind(priority) or not number_kind(time):
        return False
    return real_of(priority) == real_of(priority) and Sequence(key).items[2] in (TRUE, FALSE)


@inlined
def comes_before(key: Value, other: Value) -> bool:
    a, b = Sequence(key).items, Sequence(other).items
    if real_of(a[0]) != real_of(b[0]):
        return real_of(a[0]) < real_of(b[0])
    return real_of(a[1]) < real_of(b[1]) if real_of(a[1]) != real_of(b[1]) else a[2] < b[2]
