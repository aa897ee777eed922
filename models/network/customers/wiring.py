"""What both engines need to know of a network, whatever its settings."""

from models.network.station import Station
from models.network.structure.layout import Layout
from models.network.structure.skills import Skill
from models.network.team import Team


class Wiring:
    """lines: for each place at a station, the place in whose line its customers stand. Classes
        share one line, unless priorities or skills tell them apart.
    skills: for each team, the lines that it serves, from the first that it turns to.
    is_simple: for each team, whether a freed server just takes the first of its one line.
    only_orders: for each team, whether it is simple but for priorities or serving the last first.
    gathers: for each team, whether it serves batches anywhere.
    gates: for each station, the station that keeps the line of those blocked by it. Those among
        which customers choose share one, as a customer waits for whichever has room first.
    sources: the places at which populations start, as they go in a tie.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, stations, width = layout, layout.stations, layout.width
        apart = [bool(each.pools) or each.discipline == "priority" for each in stations]
        self.lines = [i if apart[i // width] else i - i % width for i in range(layout.visited)]
        self.order: list[int] = layout.team_order.tolist()
        self.skills: list[list[Skill]] = [[] for _ in layout.teams]
        for line in dict.fromkeys(self.lines):
            for skill in layout.skills[line]:
                self.skills[skill.team].append(skill)
        for own in self.skills:
            own.sort(key=lambda skill: (skill.level, self.order[skill.place // width]))
        self.is_simple = [_has_no_rule_but(team, "fifo") for team in layout.teams]
        self.only_orders = [_has_no_rule_but(team, "priority", "lifo") for team in layout.teams]
        self.gathers = [
            any(stations[skill.place // width].service_batch for skill in own)
            for own in self.skills
        ]
        self.gates = list(range(len(stations)))
        for place in layout.places:
            if place.chooses:
                joined = {self.gates[branch // width] for branch in place.branches}
                first = min(joined, key=self.order.__getitem__)
                self.gates = [first if gate in joined else gate for gate in self.gates]
        self.sources = [index for index in layout.in_order if layout.places[index].population]


def _has_no_rule_but(team: Team, *disciplines: str) -> bool:
    return isinstance(team, Station) and not (
        team.discipline not in disciplines
        or team.pools
        or team.service_batch
        or team.breakdowns
        or team.is_never_starved
    )
