"""The order of simultaneous events. Both engines follow it, so they share a sample path.

An event's rank is its kind plus a serial number: within a kind, whoever entered the network first
goes first, and stations go in order of name.
"""

KIND_BITS = 56
TRY_BITS = 24  # below the kind: a group's position among those that an arrival tries

(
    STAFF_CHANGES,
    JOINS,  # the last task of a fork has ended
    MOVES,  # a customer takes the room that it has just been given
    RETURNS,  # one of a population begins again
    SERVICE_ENDS,
    WRAPS_UP,  # a server's wrap-up ends
    BREAKS,  # a server fails, or its repair ends
    ABSENCES,  # a tick, at which a server may ask for an absence or return
    DISPATCH,  # a free server takes a customer, after those who could move at once have moved
    UNBLOCKS,  # so one who was blocked is not yet in line when the server ahead chooses
    PREEMPTS,
    BATCH_DUE,
    ABANDONS,
    REDIALS,
    ARRIVES,
    BATCH_DISPATCH,  # a server takes a batch, now that all of this instant's arrivals are there
    RELEASES,  # a never-starved server has found nobody waiting, so new work is released
) = (kind << KIND_BITS for kind in range(17))
