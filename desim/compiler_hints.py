"""What desim's own SimPy code tells the compiler about itself, without importing it.

The Recorder runs inside a user's processes, so `desim.compiled` compiles it with them. These hints
mark the few places that need another form, and do nothing in a model that is not compiled.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import simpy

Function = TypeVar("Function", bound=Callable[..., Any])
# Given an environment, the loop's condition, and a function that makes the loop in SimPy.
StepLoop: TypeAlias = Callable[[simpy.Environment, Callable[[], bool], Callable[[], None]], None]

compiled_step_loop: ContextVar[StepLoop | None] = ContextVar("step loop", default=None)
compiler_loader: ContextVar[Callable[[], object] | None] = ContextVar("loader", default=None)


def step_while(env: simpy.Environment, condition: Callable[[], bool]) -> None:
    """A loop over `env.step()`, in a form that the compiler can take over as it does `env.run`."""

    def in_simpy() -> None:
        while condition():
            env.step()

    if step_loop := compiled_step_loop.get():
        step_loop(env, condition, in_simpy)
    else:
        in_simpy()


def prepare_compiler() -> None:
    """In a compiled call, load the compiler now, and not at the first `env.run`."""
    if load := compiler_loader.get():
        load()


def compiled_as(substitute: Function, function: Function) -> Function:
    """Where `function` has a speed trick that only CPython can follow, compile `substitute`."""
    vars(function)["substitute"] = substitute
    return function


def never_compiled(reason: str) -> Callable[[Function], Function]:
    """reason: completes "This line ...", for a model that calls the function during a run."""

    def mark(function: Function) -> Function:
        vars(function)["refusal"] = reason
        return function

    return mark
