"""Twins of SimPy's resources. A queue or a method that the model has replaced is duly called."""

import simpy
from simpy.resources import base

from desim.compiler.dialect import FAILED, Failure, Unsupported, attempt, inlined, python_object
from desim.compiler.operators import LESS
from desim.compiler.runtime.attributes import get_attribute
from desim.compiler.runtime.calls import call_method
from desim.compiler.runtime.comparing import compare, is_true
from desim.compiler.runtime.events import (
    TRIGGER_GET,
    TRIGGER_PUT,
    add_callback,
    is_triggered,
    new_event,
    trigger,
)
from desim.compiler.runtime.incoming import shape_of
from desim.compiler.runtime.items import get_item, length_of
from desim.compiler.runtime.layout import (
    EVENT,
    GET,
    INLINE,
    LIST,
    MISSING,
    NONE,
    PUT,
    RESOURCE,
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
from desim.compiler.runtime.lists import append, is_list, position_of, take
from desim.compiler.runtime.twins import twin
from desim.compiler.runtime.values import PYTHON_NONE, box_int, int_of, is_object, kind_of, role_of

_DO_PUT, _DO_GET, _APPEND, _POP, _REMOVE, _RELEASE, _CAPACITY = map(
    name_entry, ("_do_put", "_do_get", "append", "pop", "remove", "release", "capacity")
)
_REQUEST_TYPE = python_object("Request", simpy.resources.resource.Request)
_RELEASE_TYPE = python_object("Release", simpy.resources.resource.Release)
_GENERATOR_EXIT = python_object("GeneratorExit", GeneratorExit)


@inlined
def append_to(queue: Value, item: Value) -> None:
    if kind_of(queue) == LIST:
        append(List(queue), item)
    else:
        call_method(queue, _APPEND, item)


@inlined
def size_of(queue: Value) -> int:
    return Sequence(queue).length if is_list(queue) else int_of(length_of(queue))


@inlined
def is_ours(resource: Value) -> bool:
    return role_of(resource) == RESOURCE and Resource(resource)._env == M.env


@inlined
def join(claim: Claim, resource: Resource, is_put: bool) -> None:
    claim.resource, claim.proc, claim.hidden_first = resource, M.env._active_proc, MISSING
    append_to(resource.put_queue if is_put else resource.get_queue, claim)
    add_callback(claim, resource)
    wake_queue(resource, NONE, is_put)


@inlined
def wake_queue(resource: Resource, event: Value, is_put: bool) -> None:
    if not resource.shape.is_plain:
        call_method(resource, TRIGGER_PUT if is_put else TRIGGER_GET, event)
    elif size_of(resource.put_queue if is_put else resource.get_queue):
        serve(resource, is_put)


@inlined
def serve(resource: Resource, is_put: bool) -> None:
    if is_put:
        trigger_put(resource, NONE)
    else:
        trigger_get(resource, NONE)


@twin(base.BaseResource._trigger_put)
def trigger_put(self: Value, get_event: Value) -> Value:
    return try_each(Resource(self), True)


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
    if kind_of(queue) == LIST and index < List(queue).length:
        removed = take(List(queue), index)
    else:
        removed = call_method(queue, _POP, box_int(index))
    if removed != claim:
        raise Unsupported("changes a resource's queue while SimPy works through it")


@twin(base.Put.__init__)
def initialize_put(self: Value, resource: Value) -> Value:
    return initialize_claim(self, resource, PUT)


@twin(base.Get.__init__)
def initialize_get(self: Value, resource: Value) -> Value:
    return initialize_claim(self, resource, GET)


@inlined
def initialize_claim(claim: Value, resource: Value, role: int) -> Value:
    if role_of(claim) != role or not is_ours(resource):
        return MISSING
    Event(claim).env, Event(claim).callbacks = M.env, INLINE
    join(Claim(claim), Resource(resource), role == PUT)
    return NONE


@twin(simpy.resources.resource.Request)
def request(resource: Value) -> Value:
    if not is_ours(resource):
        return MISSING
    if not M.requests:
        M.requests = shape_of(_REQUEST_TYPE, PYTHON_NONE)
    made = Claim(new_event(M.requests))
    join(made, Resource(resource), True)
    return made


@twin(simpy.resources.resource.Release)
def release(resource: Value, request: Value) -> Value:
    if not is_ours(resource):
        return MISSING
    if not M.releases:
        M.releases = shape_of(_RELEASE_TYPE, PYTHON_NONE)
    made = Release(new_event(M.releases))
    made.request = request
    join(made, Resource(resource), False)
    return made


@twin(simpy.Resource._do_put)
def grant(self: Value, event: Value) -> Value:
    if role_of(event) != PUT or not Object(event).shape.is_plain or is_triggered(Event(event)):
        return MISSING
    resource = Resource(self)
    if is_true(compare(box_int(size_of(resource.users)), get_attribute(self, _CAPACITY), LESS)):
        append_to(resource.users, event)
        Request(event).usage_since = M.env._now
        trigger(Event(event), NONE)
    return NONE


@twin(simpy.Resource._do_get)
def take_back(self: Value, event: Value) -> Value:
    users = Resource(self).users
    if not is_object(event) or Object(event).shape != M.releases or not is_list(users):
        return MISSING
    place = position_of(Sequence(users), Release(event).request)
    if kind_of(users) == LIST:
        if place >= 0:
            take(List(users), place)
    elif place >= 0:
        return MISSING if is_triggered(Event(event)) else take_back_by_method(users, event)
    else:
        return MISSING
    trigger(Event(event), NONE)
    return NONE


def take_back_by_method(users: Value, event: Value) -> Value:
    if attempt(call_method(users, _REMOVE, Release(event).request)) == FAILED:
        if M.exception:
            raise Unsupported("raises an exception while a resource is released")
        raise Failure
    trigger(Event(event), NONE)
    return NONE


@twin(simpy.resources.resource.Request.__exit__)
def leave(self: Value, exc_type: Value, exc_value: Value, traceback: Value) -> Value:
    if not Object(self).shape.is_plain or not is_ours(Claim(self).resource):
        return MISSING
    resource = Resource(Claim(self).resource)
    if not is_triggered(Event(self)):
        call_method(resource.put_queue, _REMOVE, self)
    if not is_object(exc_type) or Object(exc_type).origin != _GENERATOR_EXIT:
        call_method(resource, _RELEASE, self)
    return NONE
