"""Intrinsics for SimPy's processes, and the event loop."""

import simpy

from desim.compiler.dialect import (
    FAILED,
    WORD,
    Failure,
    Unsupported,
    attempt,
    cold,
    inline,
    no_coverage,
    noinline,
    python_object,
)
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.events import INLINE, Condition, Event, Interruption, Process, Resource
from desim.compiler.layout.objects import (
    FINISHED,
    YIELD_SHIFT,
    ExceptionObject,
    GeneratorFrame,
    List,
    Object,
)
from desim.compiler.layout.shapes import Kind, Role, Shapes, name_entry
from desim.compiler.layout.state import VM
from desim.compiler.layout.values import FALSE, MISSING, NONE, TRUE, ZERO, Value, Values
from desim.compiler.runtime.attributes import check_bound, helper, set_attribute
from desim.compiler.runtime.calendar import (
    NORMAL,
    URGENT,
    next_queue,
    pop_event,
    schedule_event,
    schedule_now,
)
from desim.compiler.runtime.calls import call, call_method
from desim.compiler.runtime.collector import collect
from desim.compiler.runtime.comparisons import is_true
from desim.compiler.runtime.events import (
    add_callback,
    build_value,
    callback_list,
    check_condition,
    is_triggered,
    new_event,
    plain_event,
    remove_callback,
)
from desim.compiler.runtime.exceptions import CAUSE, catch, is_exception
from desim.compiler.runtime.generators import resume_generator
from desim.compiler.runtime.heap import add_root, new_object, new_with_items, safepoint
from desim.compiler.runtime.invoke import PYTHON_NONE, call1
from desim.compiler.runtime.lists import append, build_list
from desim.compiler.runtime.resources import trigger_queue
from desim.compiler.runtime.tags import has_shape, kind_of, role_of, tag_bool
from desim.compiler.runtime.unboxing import shape_of

_PROCESS = python_object("Process", simpy.Process)
_INITIALIZE = python_object("Initialize", simpy.events.Initialize)
_INTERRUPTION = python_object("Interruption", simpy.events.Interruption)
_INTERRUPT = python_object("Interrupt", simpy.Interrupt)
_STOP_SIMULATION = python_object("StopSimulation", simpy.core.StopSimulation)
_EVENTS_PER_BATCH = 32
_COPY_EXCEPTION, _STEP = map(name_entry, ("copy_exception", "step"))


@intrinsic(simpy.Process)
def new_process(env: Value, generator: Value) -> Value:
    if env != VM.env or kind_of(generator) != Kind.GENERATOR:
        return MISSING
    if not VM.processes:
        VM.processes = shape_of(_PROCESS, PYTHON_NONE)
        VM.initializes = shape_of(_INITIALIZE, PYTHON_NONE)
    process, first = Process(new_event(VM.processes)), new_event(VM.initializes)
    first._value, first._ok, first.hidden_first = NONE, TRUE, process
    process._generator, process._target = generator, first
    schedule_now(first, URGENT)
    return process


@intrinsic(simpy.Process._resume)
def resume(self: Value, event: Value) -> Value:
    return resume_process(Process(self), event)


@inline
def resume_process(process: Process, event: Value) -> Value:
    if kind_of(process._generator) != Kind.GENERATOR:
        raise Unsupported("has a process that is not a generator")
    frame = GeneratorFrame(process._generator)
    VM.env._active_proc = process
    while True:
        target = send(frame, Event(event))
        if frame.state == FINISHED:
            break
        if role_of(target) < Role.EVENT:
            raise Unsupported("yields something that is not a SimPy event")
        if Event(target).callbacks != NONE:
            add_callback(Event(target), process)
            process._target, VM.env._active_proc = target, NONE
            return NONE
        safepoint()
        event = target
    process._ok, process._value = tag_bool(target != MISSING), target if target else catch()
    process._target, VM.env._active_proc = NONE, NONE
    schedule_now(process, NORMAL)
    return NONE


@inline
def send(frame: GeneratorFrame, event: Event) -> Value:
    """What the generator yields or returns, or `MISSING` if it fails."""
    thrown = MISSING
    if event._ok != TRUE and not is_true(check_bound(event._ok)):
        event._defused = TRUE
        thrown = copy_exception(event._value)
    elif event._value != NONE and not frame.state >> YIELD_SHIFT:
        raise Unsupported("sends a value to a generator that has not started")
    result = Value(attempt(resume_generator(frame, event._value, thrown)))
    if result != FAILED:
        return result
    if not VM.exception:
        raise Failure
    return MISSING


@intrinsic(simpy.Process.interrupt)
def interrupt(self: Value, cause: Value = NONE) -> Value:
    process = Process(self)
    if process.env != VM.env or is_triggered(process) or process == VM.env._active_proc:
        return MISSING
    if not VM.interruptions:
        VM.interruptions = shape_of(_INTERRUPTION, PYTHON_NONE)
    event, reason = Interruption(new_event(VM.interruptions)), new_with_items(Shapes.TUPLE, 1)
    reason.items[0] = cause
    event._value, event._ok, event._defused = new_interrupt(reason), FALSE, TRUE
    event.process, event.hidden_first = process, event
    schedule_now(event, URGENT)
    return NONE


def new_interrupt(arguments: Value) -> Value:
    if not VM.interrupts:
        VM.interrupts = shape_of(_INTERRUPT, PYTHON_NONE)
    error = ExceptionObject(new_object(VM.interrupts))
    error.args = arguments
    return error


@noinline
def copy_exception(error: Value) -> Value:
    """SimPy throws a copy of the exception into each process."""
    if not has_shape(error, VM.interrupts):
        return call1(helper(_COPY_EXCEPTION), error)
    copy = new_interrupt(ExceptionObject(error).args)
    set_attribute(copy, CAUSE, error)
    return copy


@intrinsic(simpy.events.Interruption._interrupt)
def deliver_interrupt(self: Value, event: Value) -> Value:
    process = Process(Interruption(self).process)
    if role_of(process) != Role.PROCESS:
        return MISSING
    if is_triggered(process):
        return NONE
    target = process._target
    if role_of(target) < Role.EVENT or not remove_callback(Event(target), process):
        return MISSING
    return resume(process, self)


@inline
def run_inline_callback(event: Event, target: Value) -> None:
    role = Object(target).shape.role
    if role == Role.PROCESS:
        resume_process(Process(target), event)
    elif role == Role.RESOURCE:
        trigger_queue(Resource(target), event, event.shape.role != Role.PUT)
    elif role == Role.EVENT:
        if not deliver_interrupt(event, event):
            raise Unsupported("interrupts a process that waits for nothing")
    elif target == event:
        build_value(Condition(event))
    else:
        check_condition(Condition(target), event)


@inline
def process_event(event: Event) -> None:
    callbacks = event.callbacks
    event.callbacks = NONE
    if callbacks != INLINE:
        run_callbacks(callbacks, event)
    else:
        target, second = event.hidden_first, event.hidden_second
        event.hidden_first, event.hidden_second = MISSING, MISSING
        while target:
            run_inline_callback(event, target)
            target, second = second, MISSING
    if event._ok != TRUE and not event._defused:
        raise_failure(event)


@cold
def raise_failure(event: Event) -> None:
    """As `env.step` does. This is how a StopSimulation that a process raises ends the run."""
    if event._ok != FALSE or role_of(event._value) != Role.EXCEPTION:
        raise Unsupported("schedules an event that has neither succeeded nor failed")
    VM.exception = copy_exception(event._value)
    raise Failure


@noinline
def run_callbacks(callbacks: Value, event: Event) -> None:
    if kind_of(callbacks) != Kind.LIST:
        raise Unsupported("has an event that was scheduled twice")
    index = 0
    while index < List(callbacks).length:
        index += 1
        if attempt(call1(List(callbacks).items[index - 1], event)) == FAILED:
            if VM.reschedules_stop and is_stop_simulation(VM.exception):
                left = Values(List(callbacks).items + WORD * index)
                event.callbacks = build_list(left, List(callbacks).length - index)
                schedule_event(event, URGENT - 1, ZERO)
            raise Failure


@intrinsic(vars(simpy.core.StopSimulation)["callback"].__func__)
def stop_simulation(cls: Value, event: Value) -> Value:
    has_succeeded = role_of(event) >= Role.EVENT and Event(event)._ok == TRUE
    if not has_succeeded or Object(cls).origin != _STOP_SIMULATION:
        return MISSING
    error = ExceptionObject(new_object(shape_of(_STOP_SIMULATION, PYTHON_NONE)))
    reason = new_with_items(Shapes.TUPLE, 1)
    reason.items[0], error.args, VM.exception = Event(event)._value, reason, error
    raise Failure


def is_stop_simulation(error: Value) -> bool:
    return is_exception(error, _STOP_SIMULATION)


def until_event(delay: Value) -> Value:
    """For the host: the event that `env.run` schedules for a numeric `until`."""
    event = Event(add_root(plain_event(VM.env)))
    event._ok, event._value = TRUE, NONE
    schedule_event(event, URGENT, delay)
    return event


def add_stop(event: Event, callback: Value) -> None:
    append(callback_list(event), callback)


@intrinsic(simpy.Environment.step)
def step(self: Value) -> Value:
    queue = next_queue()
    if self != VM.env or not queue or VM.env._active_proc != NONE:
        raise Unsupported("steps an environment from inside a process")
    process_events(1)
    return NONE


@no_coverage
def run_events(condition: Value) -> None:
    """Run until no event is left, one raises, or the optional `condition()` is false."""
    while next_queue():
        if condition and not is_true(call(condition, Values(0), 0)):
            return
        if not VM.env.shape.fast_path:
            call_method(VM.env, _STEP, MISSING)
        else:
            process_events(1 if condition else _EVENTS_PER_BATCH)
        if VM.allocated > VM.threshold:
            collect()
        VM.ticks -= _EVENTS_PER_BATCH
        safepoint()


@noinline
@no_coverage
def process_events(count: int) -> None:
    shape = VM.env.shape
    for _ in range(count):
        queue = next_queue()
        if not queue:
            return
        process_event(pop_event(queue))
        if not shape.fast_path or VM.allocated > VM.threshold:
            return
