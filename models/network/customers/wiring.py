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
    gathers: for each team, whether it serves batches anywhere.
    blocks: for each place, whether it holds back those who find it full.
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
        self.is_simple = list(map(_is_simple, layout.teams))
        self.gathers = [
            any(stations[skill.place // width].service_batch for skill in own)
            for own in self.skills
        ]
        self.blocks = [
            any(stations[each // width].blocks for each in place.branches or [index])
            for index, place in enumerate(layout.places)
        ]
        self.gates = list(range(len(stations)))
        for place in layout.places:
            if place.chooses:
                joined = {self.gates[branch // width] for branch in place.branches}
                first = min(joined, key=self.order.__getitem__)
                self.gates = [first if gate in joined else gate for gate in self.gates]
        self.sources = [index for index in layout.in_order if layout.places[index].population]


def _is_simple(team: Team) -> bool:
    return isinstance(team, Station) and not (
        team.discipline != "fifo"
        or team.pools
        or team.service_batch
        or team.breakdowns
        or team.is_never_starved
    )
