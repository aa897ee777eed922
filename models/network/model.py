"""QueueNetwork: the description of a network, and the model that simulates it."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array, IntArray
from desim.cycles import Cycles
from desim.distributions import Empirical, Exponential
from desim.errors import InputError, UnstableError, unknown_name
from desim.outputs import Outputs
from desim.streams import Streams
from models.network import routing as routes
from models.network import totals
from models.network.exact import exact_outputs
from models.network.plan import ANY_SOURCE, NO_SOURCE, Plan
from models.network.station import Station
from models.regeneration import STABILITY_MARGIN, Engine, run_after_warmup, run_cycles

ENGINES = ("auto", "compiled", "simpy", "uniformized")
MAX_SERVERS = 1_000_000


@dataclass(frozen=True, eq=False)
class QueueNetwork:
    """Stations, and the shares of customers that each sends on to the others.

    Call it as `network(streams, rates=..., servers=...)`. Both settings are optional and have one
    entry per station. A rate is one server's, and rescales that station's service times.

    A cycle starts when an arrival finds the network empty. With two or more sources that are not
    Poisson there is no such regeneration: a call then discards `warmup` (by default a tenth of the
    horizon) and returns plain averages.
    """

    stations: Sequence[Station]
    routing: routes.Routing = None
    _: KW_ONLY
    horizon: float = 1000
    engine: str = "auto"
    warmup: float | None = None

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["stations"] = _checked_stations(self.stations)
        checked["routing"] = routes.routing_matrix(self.routing, self.labels)
        checked["routing"].flags.writeable = False
        checked["horizon"] = checks.positive("horizon", self.horizon)
        if self.warmup is not None:
            checks.non_negative("warmup", self.warmup)
        if self.engine not in ENGINES:
            raise unknown_name("engine", self.engine, ENGINES)
        for station in self.stations if self.engine == "uniformized" else ():
            if not station.is_memoryless:
                raise InputError(
                    f'Station "{station.name}" has times that are not exponential, which the '
                    'uniformized engine cannot follow. Use engine="compiled".'
                )

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(n for n in totals.OUTPUTS if n != "late" or self.engine != "uniformized")

    @property
    def labels(self) -> tuple[str, ...]:
        """The stations' names, which label per-station settings and outputs."""
        return tuple(station.name for station in self.stations)

    @property
    def notes(self) -> tuple[str, ...]:
        if self._regenerating_source != NO_SOURCE:
            return ()
        return (
            "With two or more sources that are not Poisson the network never regenerates, so each "
            f"replication discards a warm-up of {self._warmup:g} "
            "and the replications are the sample.",
        )

    @cached_property
    def traffic(self) -> Array:
        """Each station's total arrival rate if no customer is lost."""
        flows = routes.traffic_rates(np.asarray(self.routing), self._arrival_rates)
        flows.flags.writeable = False
        return flows

    def __call__(
        self, streams: Streams, rates: ArrayLike | None = None, servers: ArrayLike | None = None
    ) -> Cycles | Outputs:
        speeds, counts = self._resolve(rates, servers)
        own = self._own_rates
        stretch = np.divide(own, speeds, out=np.ones_like(own), where=np.isfinite(own))
        source = self._regenerating_source
        engine = self._start(
            Plan(self.stations, self._destinations, self.traffic, counts, stretch, source, streams)
        )
        if source == NO_SOURCE:
            return run_after_warmup(engine, self._warmup, self.horizon)
        return run_cycles(engine, self.horizon)

    def exact(self, rates: ArrayLike | None = None, servers: ArrayLike | None = None) -> Outputs:
        """The true steady-state outputs, where a formula holds."""
        return exact_outputs(
            self.stations, np.asarray(self.routing), self.traffic, *self._resolve(rates, servers)
        )

    def loads(self, rates: ArrayLike | None = None, servers: ArrayLike | None = None) -> Array:
        """Each station's traffic over the most that it can serve, if no customer is lost."""
        speeds, counts = self._settings(rates, servers)
        return np.asarray(self.traffic / (speeds * counts))

    def check(self, rates: ArrayLike | None = None, servers: ArrayLike | None = None) -> None:
        """Raise the error that simulating these settings would raise, if any."""
        self._resolve(rates, servers)

    def limits(self, varying: Collection[str] = ()) -> dict[str, tuple[Array, float]]:
        """The rates, and the server counts, at which every station is stable.

        Each holds while the other setting keeps its default. If both are `varying`, more of one
        can make up for less of the other, and only an UnstableError marks the edge.
        """
        flows = self._sure_traffic * ("rates" not in varying or "servers" not in varying)
        return {
            "rates": (
                np.maximum(flows / self._own_servers * (1 + STABILITY_MARGIN), STABILITY_MARGIN),
                np.inf,
            ),
            "servers": (np.floor(flows / self._own_rates * (1 + STABILITY_MARGIN)) + 1, np.inf),
        }

    def _start(self, plan: Plan) -> Engine:
        if self.engine == "simpy":
            from models.network.simpy_engine import SimpyEngine

            return SimpyEngine(plan, self.horizon)
        if self.engine == "uniformized":
            from models.network.uniformized_engine import UniformizedEngine

            return UniformizedEngine(plan, self.horizon)
        from models.network.compiled_engine import CompiledEngine

        return CompiledEngine(plan, self.horizon)

    def _settings(
        self, rates: ArrayLike | None, servers: ArrayLike | None
    ) -> tuple[Array, IntArray]:
        speeds, counts = self._own_rates, self._own_servers
        if rates is not None:
            speeds = self._per_station("rates", rates)
            for i in (~((speeds > 0) & (speeds < np.inf))).nonzero()[0]:
                _refuse_rate(f'Station "{self.labels[i]}": rate', speeds[i])
        if servers is not None:
            given = self._per_station("servers", servers)
            for i in (~(given >= 1) | (given != given.round()) | np.isinf(given)).nonzero()[0]:
                checks.whole(f'Station "{self.labels[i]}": servers', given[i])
            counts = given.clip(max=MAX_SERVERS + 1).astype(np.int64)
        if counts.sum() > MAX_SERVERS:
            raise InputError(f"A network can have at most {MAX_SERVERS:,} servers in all.")
        return speeds, counts

    def _resolve(
        self, rates: ArrayLike | None, servers: ArrayLike | None
    ) -> tuple[Array, IntArray]:
        speeds, counts = self._settings(rates, servers)
        loads = self._sure_traffic / (speeds * counts)
        worst = int(loads.argmax())
        if loads[worst] * (1 + STABILITY_MARGIN / 10) >= 1:
            raise UnstableError(
                f'Station "{self.labels[worst]}" is unstable: customers arrive at '
                f"{self._sure_traffic[worst]:.2f} but it serves at most "
                f"{speeds[worst] * counts[worst]:.2f} (load {loads[worst]:.2f}). "
                "Raise its rate or add a server."
            )
        return speeds, counts

    def _per_station(self, setting: str, given: ArrayLike) -> Array:
        values = np.atleast_1d(checks.numbers(setting, given))
        if values.shape != (len(self.stations),):
            raise InputError(
                f"{setting} needs one entry for each of the {len(self.stations)} stations, "
                f"but its shape is {values.shape}."
            )
        return values

    @property
    def _warmup(self) -> float:
        return self.horizon / 10 if self.warmup is None else self.warmup

    @cached_property
    def _arrival_rates(self) -> Array:
        return np.array([station.arrival_rate for station in self.stations])

    @cached_property
    def _own_rates(self) -> Array:
        means = [station.service.mean for station in self.stations]
        return np.array([1 / mean if mean else np.inf for mean in means])

    @cached_property
    def _own_servers(self) -> IntArray:
        return np.array([station.servers for station in self.stations])

    @cached_property
    def _sure_traffic(self) -> Array:
        """The flow that a station must serve however many are lost at those with finite room."""
        endless = np.array([station.capacity is None for station in self.stations])
        matrix = np.asarray(self.routing) * endless
        return routes.traffic_rates(matrix, self._arrival_rates * endless)

    @cached_property
    def _destinations(self) -> list[Empirical]:
        return routes.destinations(np.asarray(self.routing))

    @cached_property
    def _regenerating_source(self) -> int:
        """Only one source may have a memory, and a cycle must start with its arrival."""
        remembering = [
            index
            for index, station in enumerate(self.stations)
            if station.arrivals is not None and not isinstance(station.arrivals, Exponential)
        ]
        if len(remembering) > 1:
            return NO_SOURCE
        return remembering[0] if remembering else ANY_SOURCE


def jackson(
    *,
    arrival_rates: ArrayLike,
    routing: routes.Routing,
    rates: ArrayLike,
    servers: ArrayLike | None = None,
) -> Outputs:
    """The exact outputs of a Jackson network, from each station's rate of outside arrivals."""
    stations = [
        Station(str(i), Exponential(rate=1), arrivals=Exponential(rate=rate) if rate else None)
        for i, rate in enumerate(checks.numbers("arrival_rates", arrival_rates).ravel())
    ]
    return QueueNetwork(stations, routing).exact(rates, servers)


def _refuse_rate(what: str, rate: float) -> None:
    if rate == 0:  # an optimizer may try the end of a range, and should be able to step away
        raise UnstableError(f"{what} is 0, so it serves nobody. Raise it.")
    checks.positive(what, rate)


def _checked_stations(given: Sequence[Station]) -> tuple[Station, ...]:
    stations = tuple(given) if isinstance(given, Sequence) else ()
    if not stations or not all(isinstance(station, Station) for station in stations):
        raise InputError("stations must be a list of one or more Station objects.")
    seen = set()
    for station in stations:
        if station.name in seen:
            raise InputError(f'Two stations are named "{station.name}". Give each its own name.')
        seen.add(station.name)
    if all(station.arrivals is None for station in stations):
        raise InputError("No customer ever arrives. Give at least one station arrivals=.")
    return stations
