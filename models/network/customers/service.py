"""What servers do in the compiled engine: begin a service, end one, and change shifts."""

from models.compiling import step
from models.network.customers import calendar, lines, tallies
from models.network.customers.ledger import COMPLETED, ON_TIME, STARTED, WAITED
from models.network.customers.plan import SERVICE_ENDS
from models.network.customers.world import FINISH, HANDOVER, SERVING, SUSPENDED, WAITING, World
from models.network.ties import TIE


@step
def begin(world: World, slot: int) -> None:
    """The customer's wait is over."""
    customer, now = world.customers[slot], world.state[0].now
    wait, limit = now - customer.joined, world.nodes[customer.station].wait_limit
    tallies.add_to_visit(world, customer, STARTED, 1)
    tallies.add_to_visit(world, customer, WAITED, wait)
    tallies.add_to_visit(world, customer, ON_TIME, wait <= limit + TIE * now)
    tallies.observe(world, customer.row, customer.station, wait)
    _occupy(world, slot)


@step
def end(world: World, slot: int) -> None:
    customer = world.customers[slot]
    node = world.nodes[customer.station]
    tallies.pass_station_time(node, world.state[0].now)
    tallies.add_to_visit(world, customer, COMPLETED, 1)
    node.present -= 1
    if customer.in_overtime:
        customer.in_overtime = 0
        node.in_overtime -= 1
    else:
        lines.remove(world, slot)
        node.serving -= 1
        fill_servers(world, customer.station)


@step
def fill_servers(world: World, station: int) -> None:
    node = world.nodes[station]
    while node.serving < node.servers and node.suspended:
        slot = lines.first(world, station, SUSPENDED)
        lines.remove(world, slot)
        node.suspended -= 1
        _occupy(world, slot)
    while node.serving < node.servers and node.waiting:
        slot = lines.first(world, station, WAITING)
        lines.remove(world, slot)
        node.waiting -= 1
        calendar.cancel(world, slot)
        begin(world, slot)


@step
def change_staff(world: World, station: int, servers: int) -> None:
    node = world.nodes[station]
    node.servers = servers
    if node.shift_end != FINISH and node.serving > servers:
        _send_home(world, station)
    fill_servers(world, station)


@step
def _send_home(world: World, station: int) -> None:
    """Take the latest services to begin off the books, until the rest have a server each."""
    node, head = world.nodes[station], lines.head(station, SERVING)
    surplus, slot = -node.servers, lines.first(world, station, SERVING)
    while slot != head:
        surplus += not _ends_now(world, slot)
        slot = world.customers[slot].after
    slot = lines.last(world, station, SERVING)
    while surplus > 0:
        earlier = world.customers[slot].before
        if not _ends_now(world, slot):
            lines.remove(world, slot)
            node.serving -= 1
            surplus -= 1
            if node.shift_end == HANDOVER:
                _suspend(world, slot)
            else:
                world.customers[slot].in_overtime = 1
                node.in_overtime += 1
        slot = earlier


@step
def _ends_now(world: World, slot: int) -> bool:
    return bool(world.calendar[world.customers[slot].event].time <= world.state[0].edge)


@step
def _suspend(world: World, slot: int) -> None:
    customer = world.customers[slot]
    customer.work = world.calendar[customer.event].time - world.state[0].now
    calendar.cancel(world, slot)
    lines.prepend(world, customer.station, SUSPENDED, slot)
    world.nodes[customer.station].suspended += 1


@step
def _occupy(world: World, slot: int) -> None:
    customer = world.customers[slot]
    world.nodes[customer.station].serving += 1
    lines.append(world, customer.station, SERVING, slot)
    calendar.schedule(world, slot, world.state[0].now + customer.work, SERVICE_ENDS)
