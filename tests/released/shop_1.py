"""A user's model, as it was when the journals named after it were written."""

import enum

CALLS = []


class Rule(enum.Enum):
    FIFO = 5
    SPT = 1
    EDD = 10


def shop(streams, rule=Rule.FIFO, staff=(3,)):
    CALLS.append(rule)
    return rule.value + sum(staff) * streams["a"].random()
