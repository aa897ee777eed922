"""The order of what happens at one instant. Both engines follow it, so they share a sample path.

An event's rank is its kind plus a serial number: within a kind, whoever entered the network first
goes first, and stations go in order of name.
"""

KIND_BITS = 56
TRY_BITS = 24  # below the kind: a team's position among those that an arrival tries

(
    STAFF_CHANGES,
    JOINS,  # the last task of a fork has ended
    MOVES,  # a customer takes the room that it has just been given
    RETURNS,  # one of a population begins again
    SERVICE_ENDS,
    BREAKS,  # a server fails, or its repair ends
    SERVES,  # a free server chooses, now that those who could move at once have moved
    UNBLOCKS,  # so one who was blocked is not yet in line when the server ahead chooses
    PREEMPTS,
    BATCH_DUE,
    GIVES_UP,
    ARRIVES,
    GATHERS,  # a server takes a batch, now that all of this instant's arrivals are there
    FEEDS,  # a server who is never starved has found nobody waiting
) = (kind << KIND_BITS for kind in range(14))
