"""Redials. A customer who will try again keeps its slot and its visit meanwhile."""

from models.compiling import INDEX, inline, optional
from models.network.engines.customers import samplers
from models.network.engines.customers.kernel import event_list, storage
from models.network.engines.customers.kernel.state import Simulation
from models.network.engines.customers.plan import is_open
from models.network.engines.customers.ranks import REDIALS

_is_open = inline(is_open)


@optional
def schedules(sim: Simulation, slot: int) -> bool:
    """Whether a customer who has abandoned will redial. If so, that is scheduled."""
    state, customer = sim.state[0], sim.customers[slot]
    pair = sim.pairs[customer.pair]
    if not pair.redial_chance:
        return False
    if storage.draw(sim, INDEX(pair.redial_draws + samplers.REDIAL)) >= pair.redial_chance:
        return False
    time = state.now + storage.draw(sim, INDEX(pair.redial_draws + samplers.DELAY))
    if not _is_open(sim.rules.closed, customer.pair, time, state.day_length, state.repeat):
        return False
    patience = storage.draw(sim, INDEX(pair.redial_draws + samplers.PATIENCE))
    sim.block.visits.patience[INDEX(customer.visit)] = patience
    event_list.schedule(sim, slot, time, REDIALS)
    return True
