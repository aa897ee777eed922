"""Who serves whom, and in what order: the tables that both customer-level engines dispatch by."""

from models.network.pool import ServerGroup
from models.network.station import Station
from models.network.structure.layout import NetworkLayout
from models.network.structure.skills import Skill


class DispatchPolicy:
    """The queues of a network, and how each server group chooses among them.

    lines: for each pair, the pair whose line it shares, unless priorities or skills part them.
    skills: for each group, the lines that it serves, in order of preference.
    is_simple: for each group, whether a freed server just takes the first of its one line.
    only_orders, batching: whether it is simple but for priorities or LIFO; serves any batches.
    gates: for each station, the station that keeps the line of those blocked by it. Those among
        which customers choose share one, as a customer waits for whichever has room first.
    sources: the pairs at which populations start, in tie-breaking order.
    """

    def __init__(self, layout: NetworkLayout) -> None:
        self.layout, stations, n_classes = layout, layout.stations, layout.n_classes
        separate = [bool(each.pools) or each.discipline == "priority" for each in stations]
        self.lines = [
            i if separate[i // n_classes] else i - i % n_classes for i in range(layout.n_queues)
        ]
        self.order: list[int] = layout.group_order.tolist()
        self.skills: list[list[Skill]] = [[] for _ in layout.groups]
        for line in dict.fromkeys(self.lines):
            for skill in layout.skills[line]:
                self.skills[skill.group].append(skill)
        for own in self.skills:
            own.sort(key=lambda skill: (skill.level, self.order[skill.pair // n_classes]))
        self.is_simple = [_has_no_rule_but(group, "fifo") for group in layout.groups]
        self.only_orders = [_has_no_rule_but(group, "priority", "lifo") for group in layout.groups]
        self.batching = [
            any(stations[skill.pair // n_classes].service_batch for skill in own)
            for own in self.skills
        ]
        self.gates = list(range(len(stations)))
        for pair in layout.pairs:
            if pair.chooses:
                joined = {self.gates[branch // n_classes] for branch in pair.branches}
                first = min(joined, key=self.order.__getitem__)
                self.gates = [first if gate in joined else gate for gate in self.gates]
        self.sources = [index for index in layout.in_order if layout.pairs[index].population]


def _has_no_rule_but(group: ServerGroup, *disciplines: str) -> bool:
    return isinstance(group, Station) and not (
        group.discipline not in disciplines
        or group.pools
        or group.service_batch
        or group.breakdowns
        or group.is_never_starved
    )
