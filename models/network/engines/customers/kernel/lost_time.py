"""Time in which a server takes no customer: wrap-up after a service, and absences."""

from models.compiling import INDEX, inline, optional
from models.network.engines.customers import shrinkage
from models.network.engines.customers.kernel import event_list, service, storage, tallies
from models.network.engines.customers.kernel.state import NO_EVENT, WRAPPING_UP, Simulation
from models.network.engines.customers.ranks import ABSENCES, WRAPS_UP

_change_at_tick = inline(shrinkage.change_at_tick)
_after_staff_change = inline(shrinkage.after_staff_change)


@optional
def note_wrap_up(sim: Simulation, slot: int) -> None:
    """The service has ended, so the work that is left is its wrap-up."""
    customer, wrap_ups = sim.customers[slot], sim.block.visits.wrap_up
    customer.work = wrap_ups[INDEX(customer.visit)] if len(wrap_ups) else 0.0


@optional
def begins_wrap_up(sim: Simulation, slot: int) -> bool:
    """If the departing customer leaves any, a slot of its own takes over the server."""
    state, customer = sim.state[0], sim.customers[slot]
    if not customer.work:
        return False
    own = storage.take_slot(state, sim.customers, -1)
    holder = sim.customers[own]
    holder.group, holder.station, holder.status = customer.group, customer.station, WRAPPING_UP
    holder.in_overtime, customer.in_overtime = customer.in_overtime, 0
    state.wrapping_up += 1
    event_list.schedule(sim, own, state.now + customer.work / customer.speed, WRAPS_UP)
    return True


@inline
def end_wrap_up(sim: Simulation, slot: int) -> None:
    state, holder = sim.state[0], sim.customers[slot]
    tallies.update_areas(sim.nodes[holder.station], state.now)
    service.release_server(sim, slot)
    state.wrapping_up -= 1
    storage.free_slot(state, sim.customers, slot)


@inline
def tick(sim: Simulation, group: int) -> None:
    """Somebody may ask for an absence, or return. At closing all return."""
    state, node = sim.state[0], sim.nodes[group]
    if state.closed:
        node.absent = 0
    else:
        pick = storage.draw(sim, node.absence_draws) * node.places
        away = min(node.absent, max(node.servers - node.serving, 0))
        node.absent += _change_at_tick(node.shrinkage, pick, node.servers, away)
        _schedule_tick(sim, group)
    node.usable = node.servers - node.absent


@optional
def change_staff(sim: Simulation, group: int, old: int) -> None:
    node = sim.nodes[group]
    if not node.places:
        return
    if sim.customers[node.absences].event == NO_EVENT:  # the day is opening
        node.absent = old = 0
        _schedule_tick(sim, group)
    uniform = storage.draw(sim, node.absence_draws)
    node.absent = _after_staff_change(node.shrinkage, uniform, old, node.servers, node.absent)
    node.usable = node.servers - node.absent


@inline
def _schedule_tick(sim: Simulation, group: int) -> None:
    node = sim.nodes[group]
    gap = storage.draw(sim, INDEX(node.absence_draws + 1))
    event_list.schedule(sim, node.absences, sim.state[0].now + gap, ABSENCES)
