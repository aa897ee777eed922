"""A periodic-review (s, S) inventory in SimPy, with the figures of Law and Kelton as defaults."""

from dataclasses import dataclass
from typing import ClassVar

import simpy
from simpy.events import ProcessGenerator

from desim import checks
from desim.distributions import Distribution, Empirical, Exponential, Uniform, as_non_negative
from desim.outputs import Outputs
from desim.recording.recorder import Recorder
from desim.streams import Streams

_GAP = Exponential(mean=0.1)
_SIZE = Empirical(values=[1, 2, 3, 4], weights=[1, 2, 2, 1])
_LEAD_TIME = Uniform(low=0.5, high=1)


@dataclass(frozen=True, kw_only=True)
class Inventory:
    """Each month, if stock plus orders on their way is below `s`, order up to `S`.

    Call it as `inventory(streams, s=20, S=60)`. Unmet demand is backlogged. Costs are per month,
    and `fill_rate` is the share of units that were delivered at once from stock.
    """

    months: float = 120
    initial_stock: float = 60
    demand_gap: Distribution = _GAP
    demand_size: Distribution = _SIZE
    lead_time: Distribution = _LEAD_TIME
    order_cost: float = 32
    unit_cost: float = 3
    holding_cost: float = 1
    shortage_cost: float = 5

    output_names: ClassVar[tuple[str, ...]] = (
        "cost",
        "ordering",
        "holding",
        "shortage",
        "fill_rate",
    )

    def __post_init__(self) -> None:
        checks.positive("months", self.months)
        checks.finite("initial_stock", self.initial_stock)
        for name in ("order_cost", "unit_cost", "holding_cost", "shortage_cost"):
            checks.non_negative(name, getattr(self, name))
        for name in ("demand_gap", "demand_size", "lead_time"):
            vars(self)[name] = as_non_negative(name, getattr(self, name))
        checks.positive("The mean of demand_gap", self.demand_gap.mean)

    def check(self, s: float | None = None, S: float | None = None) -> None:
        checks.finite("The reorder level s", s)
        checks.finite("The order-up-to level S", S)

    def __call__(self, streams: Streams, s: float, S: float) -> Outputs:
        self.check(s, S)
        shop = _Shop(self, streams, s, S)
        shop.env.run(until=self.months)
        averages = shop.recorder.outputs()
        costs = {
            "ordering": shop.spent / self.months,
            "holding": self.holding_cost * averages["stock"],
            "shortage": self.shortage_cost * averages["backlog"],
        }
        fill_rate = shop.filled / shop.demanded if shop.demanded else 1.0
        return {"cost": sum(costs.values()), **costs, "fill_rate": fill_rate}


class _Shop:
    def __init__(self, model: Inventory, streams: Streams, s: float, S: float) -> None:
        self.model, self.streams, self.env = model, streams, simpy.Environment()
        self.recorder = Recorder(self.env)
        self.level = self.on_order = self.spent = self.demanded = self.filled = 0.0
        self.change_level(model.initial_stock)
        self.env.process(self.customers())
        self.env.process(self.reviews(s, S))

    def customers(self) -> ProcessGenerator:
        gap = self.model.demand_gap.sampler(self.streams["demand gaps"])
        size = self.model.demand_size.sampler(self.streams["demand sizes"])
        while True:
            yield self.env.timeout(gap())
            wanted = size()
            self.demanded += wanted
            self.filled += min(wanted, max(self.level, 0))
            self.change_level(-wanted)

    def reviews(self, s: float, S: float) -> ProcessGenerator:
        lead_time = self.model.lead_time.sampler(self.streams["lead times"])
        while True:
            delay = lead_time()  # drawn every month, so that two policies stay in step
            position = self.level + self.on_order
            if position < min(s, S):
                self.env.process(self.order(S - position, delay))
            yield self.env.timeout(1)

    def order(self, amount: float, delay: float) -> ProcessGenerator:
        self.spent += self.model.order_cost + self.model.unit_cost * amount
        self.on_order += amount
        yield self.env.timeout(delay)
        self.on_order -= amount
        self.change_level(amount)

    def change_level(self, by: float) -> None:
        self.level += by
        self.recorder.level("stock", max(self.level, 0))
        self.recorder.level("backlog", max(-self.level, 0))
