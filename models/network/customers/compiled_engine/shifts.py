"""What happens when the staff changes."""

from models.compiling import step
from models.network.customers.compiled_engine import lines, service, sharing, units
from models.network.customers.compiled_engine.world import FINISH, HANDOVER, World


@step
def change_staff(world: World, team: int, servers: int) -> None:
    node = world.nodes[team]
    node.servers = node.usable = servers
    if sharing.applies(world, team):
        sharing.divide(world, team)
        return
    units.recount(world, team)
    if node.shift_end != FINISH and node.serving > node.usable:
        _send_home(world, team)
    service.look_for_work(world, team)


@step
def _send_home(world: World, team: int) -> None:
    """Take the latest services to begin off the books, until the rest have a server each."""
    node, customers = world.nodes[team], world.customers
    surplus, slot = node.serving - node.usable, customers[node.serving_line].after
    while slot != node.serving_line:
        surplus -= _ends_now(world, slot)
        slot = customers[slot].after
    slot = customers[slot].before
    while surplus > 0 and slot != node.serving_line:
        earlier = customers[slot].before
        if not _ends_now(world, slot):
            surplus -= 1
            if node.shift_end == HANDOVER:
                service.suspend(world, slot)
            else:
                lines.remove(customers, slot)
                customers[slot].in_overtime = 1
                node.serving -= 1
                node.in_overtime += 1
        slot = earlier


@step
def _ends_now(world: World, slot: int) -> bool:
    return bool(world.calendar[world.customers[slot].event].time <= world.state[0].edge)
