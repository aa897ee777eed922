"""Slots for customers and tasks. Each free one leads `after` to the next."""

from typing import Any

from models.compiling import step
from models.network.customers.compiled_engine.world import ELSEWHERE


@step
def take(state: Any, customers: Any, visit: int) -> Any:
    slot = state.free
    customer = customers[slot]
    state.free = customer.after
    customer.serial, customer.visit = state.serial, visit
    state.serial += 1
    state.spare -= 1
    state.paused |= state.spare < state.margin
    return slot


@step
def give_back(state: Any, customers: Any, slot: int) -> None:
    customer = customers[slot]
    customer.visit, customer.status = -1, ELSEWHERE
    customer.after, state.free = state.free, slot
    state.spare += 1
