"""What a hopper engine is given for one replication, and the row of totals that it keeps."""

from dataclasses import dataclass

from desim.arrays import Array
from desim.cycles import Cycles
from desim.distributions import Distribution, Exponential
from desim.streams import Streams

COLUMNS = TIME, STOCK_AREA, SHORTAGE_AREA, LEVEL_AREA, OVERFLOW = range(5)
OUTPUTS = ("cost", "stock", "shortage", "level", "overflow")


@dataclass(frozen=True)
class Plan:
    """A hopper at one supply rate. A campaign has no cycles, so `regenerates` is False."""

    capacity: float
    bucket: float
    initial_stock: float
    regenerates: bool
    gap: Exponential
    demand: Distribution
    stock_cost: float
    shortage_cost: float
    cost_of_supply: float
    streams: Streams

    def read(self, rows: Array) -> Cycles:
        stock, shortage, time = rows[:, STOCK_AREA], rows[:, SHORTAGE_AREA], rows[:, TIME]
        cost = self.stock_cost * stock + self.shortage_cost * shortage + self.cost_of_supply * time
        columns = cost, stock, shortage, rows[:, LEVEL_AREA], rows[:, OVERFLOW]
        return Cycles(dict(zip(OUTPUTS, columns, strict=True)), time, count=0)
