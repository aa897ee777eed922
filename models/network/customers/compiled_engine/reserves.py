"""Taking a number from a reserve."""

from models.compiling import step
from models.network.customers.compiled_engine.world import World


@step
def draw(world: World, index: int) -> float:
    """Past `low`, what is left would just see one event through, so the kernel pauses for more."""
    reserve = world.rules.reserves[index]
    reserve.next += 1
    world.state[0].paused |= reserve.next > reserve.low
    return float(world.rules.draws[reserve.next - 1])
