"""What servers do: begin a service, end it or set it aside, and let the customer go."""

from models.compiling import optional, step
from models.network.customers.compiled_engine import calendar, chores, lines, tallies, units
from models.network.customers.compiled_engine.world import SUSPENDED, WORKING, World
from models.network.customers.ledger import COMPLETED, DELAYED, ON_TIME, STARTED, WAITED
from models.network.customers.ranks import SERVICE_ENDS
from models.network.ties import TIE


@step
def end_wait(world: World, slot: int) -> None:
    state, customer, cell = world.state[0], world.customers[slot], world.customers[slot].cell
    wait, limit = state.now - customer.joined, world.places[customer.place].wait_limit
    tallies.add_to_visit(world.totals, cell, STARTED, 1)
    tallies.add_to_visit(world.totals, cell, DELAYED, wait > 0)
    tallies.add_to_visit(world.totals, cell, WAITED, wait)
    tallies.add_to_visit(world.totals, cell, ON_TIME, wait <= limit + TIE * state.now)
    tallies.observe(state, world.ledger.histograms, customer.row, customer.place, wait)


@step
def call(world: World, slot: int) -> None:
    """Take the customer out of its line, to be served."""
    customer = world.customers[slot]
    node = world.nodes[customer.station]
    lines.remove(world.customers, slot)
    if customer.status == SUSPENDED:
        node.suspended -= 1
    else:
        node.waiting -= 1
        calendar.cancel(world, slot)
        end_wait(world, slot)


@step
def occupy(world: World, slot: int, team: int, speed: float) -> None:
    state, customer, node = world.state[0], world.customers[slot], world.nodes[team]
    customer.turn = state.tickets
    state.tickets += 1
    customer.team, customer.speed, customer.status = team, speed, WORKING
    node.serving += 1
    lines.append(world.customers, node.serving_line, slot)
    calendar.schedule(world, slot, state.now + customer.work / speed, SERVICE_ENDS)


@step
def look_for_work(world: World, team: int) -> None:
    """A simple team takes the first in line at once. Any other chooses later in this instant."""
    if chores.wake(world, team):
        return
    node = world.nodes[team]
    while node.serving < node.usable and node.suspended + node.waiting:
        slot = world.customers[node.line + (node.suspended > 0)].after
        call(world, slot)
        occupy(world, slot, team, 1.0)


@step
def complete(world: World, slot: int) -> None:
    customer = world.customers[slot]
    tallies.add_to_visit(world.totals, customer.cell, COMPLETED, 1)
    _credit_pool(world, slot)
    _stop_work(world, slot)


@step
def suspend(world: World, slot: int) -> None:
    """Put the customer at the head of its line, with the work that is left."""
    customer, now = world.customers[slot], world.state[0].now
    node = world.nodes[customer.station]
    tallies.pass_time(node, now)
    customer.work = (world.calendar[customer.event].time - now) * customer.speed
    calendar.cancel(world, slot)
    _stop_work(world, slot)
    let_go(world, slot)
    lines.insert_after(world.customers, world.places[customer.place].line + 1, slot)
    customer.status = SUSPENDED
    node.suspended += 1
    chores.offer(world, customer.place)


@step
def let_go(world: World, slot: int) -> None:
    """The customer gives up its server."""
    customer = world.customers[slot]
    team = world.nodes[customer.team]
    _free_unit_and_pool(world, slot)
    team.in_overtime -= customer.in_overtime
    team.serving -= 1 - customer.in_overtime
    customer.in_overtime = 0


@step
def _stop_work(world: World, slot: int) -> None:
    if not world.customers[slot].in_overtime:
        lines.remove(world.customers, slot)
    units.stop_clock(world, slot)


@optional
def _free_unit_and_pool(world: World, slot: int) -> None:
    """A station counts the pools' servers who are held there."""
    customer = world.customers[slot]
    units.free(world, slot)
    if customer.team != customer.station:
        tallies.pass_time(world.nodes[customer.team], world.state[0].now)
        world.nodes[customer.station].serving -= 1


@optional
def _credit_pool(world: World, slot: int) -> None:
    customer = world.customers[slot]
    if customer.team != customer.station:
        pool = customer.team - world.state[0].stations
        world.ledger.served[customer.row, pool, world.places[customer.place].rank] += 1
