"""Lines of customers: rings, linked both ways, that anyone can leave.

A line is known by its head: the slot before its first customer, and after its last.
"""

from typing import Any

from models.compiling import step
from models.network.customers.compiled_engine.world import NO_SLOT


@step
def first(customers: Any, head: int) -> Any:
    return NO_SLOT if customers[head].after == head else customers[head].after


@step
def append(customers: Any, head: int, slot: int) -> None:
    insert_after(customers, customers[head].before, slot)


@step
def remove(customers: Any, slot: int) -> None:
    customer = customers[slot]
    customers[customer.before].after = customer.after
    customers[customer.after].before = customer.before


@step
def insert_after(customers: Any, before: int, slot: int) -> None:
    after = customers[before].after
    customers[slot].before, customers[slot].after = before, after
    customers[before].after = customers[after].before = slot
