"""Seeded random networks that mix every rule."""

import math

import numpy as np

from desim import Deterministic, Empirical, Exponential, Lognormal, Schedule, Uniform
from desim.errors import InputError
from models import Breakdowns, Fork, Pool, QueueNetwork, Redial, ServiceBatch, Shortest, Station


def mixed_network(seed, closes=None, of_people=False):
    """Draws until the rules have a meaning together. Half use round times, which tie all along.

    of_people: with wrap-up, shrinkage, redials and days that vary.
    """
    rng = np.random.default_rng(seed)
    while True:
        try:
            network = _Drawing(rng, closes, of_people).network()
            network.check()
            return network
        except InputError:
            continue


class _Drawing:
    def __init__(self, rng, closes, of_people):
        self.of_people = of_people
        self.rng, self.is_round = rng, rng.random() < 0.5
        self.classes = ["a", "b", "c"][: rng.choice([0, 2, 2, 3])]
        self.repeat = self.one_of(None, None, True, False) if closes is None else not closes

    def maybe(self, chance):
        return self.rng.random() < chance

    def one_of(self, *options):
        return options[self.rng.integers(len(options))]

    def distribution(self, mean):
        if self.is_round:
            step = round(mean * self.rng.uniform(0.5, 1.5), 1) or 0.1
            return self.one_of(Deterministic(value=step), Empirical(values=[0, step, 2 * step]))
        mean *= self.rng.uniform(0.5, 1.5)
        return self.one_of(
            Exponential(mean=mean), Lognormal(mean=mean, sd=mean), Uniform(low=0, high=2 * mean)
        )

    def by_class(self, draw, chance=0.5):
        return {c: draw() for c in self.classes} if self.classes and self.maybe(chance) else draw()

    def team(self):
        options = {"servers": int(self.rng.integers(1, 4))}
        if self.repeat is not None and self.maybe(0.6):
            staff = [*self.rng.integers(0, 4, 2).tolist(), int(self.rng.integers(1, 4))]
            options["servers"] = Schedule(staff, 4, self.repeat)
            options["shift_end"] = self.one_of("finish", "handover", "overtime")
        if self.of_people:
            return options | {"shrinkage": self.one_of(0, 0.2, 0.4)}
        if self.maybe(0.25) and options.get("shift_end") != "overtime":
            clock = self.one_of("always", "working")
            options["breakdowns"] = Breakdowns(
                uptime=self.distribution(4), repair=self.distribution(1), clock=clock
            )
        return options

    def source(self, classes):
        def distribution():
            if self.repeat is not None and self.maybe(0.5):
                return Schedule(self.rng.uniform(0, 0.7, 3).tolist(), 4, self.repeat)
            return self.distribution(3)

        options = {
            "arrivals": {c: distribution() for c in classes} if self.classes else distribution()
        }
        return options | ({"batch": Empirical(values=[0, 1, 2, 3])} if self.maybe(0.25) else {})

    def station(self, name, pools, **options):
        if self.maybe(0.1):
            staff = {key: value for key, value in self.team().items() if key == "servers"}
            options |= {"discipline": "sharing", **staff}
            return Station(name, self.by_class(lambda: self.distribution(0.5)), **options)
        order = self.one_of("fifo", "fifo", "lifo", "random", *["priority"] * len(self.classes))
        options |= {"pools": pools} if pools else self.team()
        if order == "priority":
            options["preempt"] = self.one_of(None, "resume", "resume", "restart", "resample")
        if not options.get("preempt") and self.maybe(0.2):
            wait = self.one_of(0.5, 2, math.inf)
            options["service_batch"] = ServiceBatch(least=2, most=3, longest_wait=wait)
        if self.maybe(0.45):
            room = int(self.rng.integers(1, 5))
            options |= {"capacity": room, "when_full": self.one_of("lose", "block", "block")}
        if self.maybe(0.25) and "population" not in options:
            options["patience"] = self.by_class(lambda: self.distribution(2))
        if self.maybe(0.15) and options.get("when_full") != "block":
            options["join_chance"] = [1, 0.8, 0.5, 0.3]
        if self.of_people and "service_batch" not in options and self.maybe(0.6):
            options["wrap_up"] = self.by_class(lambda: self.distribution(0.2))
        if self.of_people and "population" not in options and self.maybe(0.4):
            options["patience"] = self.distribution(0.5)
            options["redial"] = Redial(chance=0.6, delay=self.distribution(1))
        service = self.by_class(
            lambda: self.distribution(0.6), 0.5 * ("service_batch" not in options)
        )
        limit = self.by_class(lambda: self.one_of(0, 0.5))
        return Station(name, service, discipline=order, wait_limit=limit, **options)

    def pool(self, name, stations):
        skills = [*self.classes, *stations]
        options = {"prefers": [self.one_of(*skills)]} if self.maybe(0.5) else {}
        if self.maybe(0.5):
            served = self.classes[self.maybe(0.3) :] or stations
            options["serves"] = {skill: self.one_of(0.5, 1, 2) for skill in served}
        return Pool(name, **options, **self.team())

    def network(self):
        rng, names = self.rng, list("pqrst"[: self.rng.integers(2, 6)])
        order = rng.permutation(names).tolist()  # customers mostly go this way
        members = {f"pool {i}": [n for n in names if self.maybe(0.4)] for i in range(2)}
        members = {pool: own for pool, own in members.items() if own and self.maybe(0.6)}
        options, open_classes = {name: {} for name in names}, list(self.classes)
        size = self.one_of(None, None, None, 3, math.inf)
        if size:
            owner = open_classes.pop(rng.integers(len(open_classes))) if self.classes else None
            options[order[0]]["population"] = {owner: size} if owner else size
        if self.classes or not size:
            options[self.one_of(*order[:2])] |= self.source(open_classes)

        routing = {}
        for place, name in enumerate(order):
            ahead = order[place + 1 :]
            routing[name] = {self.one_of(*ahead): self.one_of(0.4, 0.6, 0.7)} if ahead else {}
            if self.maybe(0.25):
                routing[name][self.one_of(*order[: place + 1])] = 0.3
        if len(open_classes) > 1 and self.maybe(0.5):
            old, new = rng.permutation(open_classes)[:2]
            routing[f"{old} at {order[0]}"] = {f"{new} at {order[1]}": 0.5, order[-1]: 0.3}

        junctions, kind = [], self.one_of(None, "shortest", "fork", "both")
        entry = self.source(open_classes) if self.maybe(0.5) and (self.classes or not size) else {}
        if kind in ("shortest", "both"):
            counting = self.one_of("present", "waiting")
            junctions.append(Shortest("choice", among=order[-2:], counting=counting, **entry))
            routing[order[0]] = {"choice": 0.8}
        stations = [
            self.station(name, [p for p in members if name in members[p]], **options[name])
            for name in names
        ]
        if kind in ("fork", "both"):
            junctions.append(Fork("split", into=["x", "y"], join="met", **entry))
            stations += [self.task_station(name) for name in "xyz"]
            routing[order[-1]] = {"split": 0.6}
            routing |= {"x": {"met": 1}, "y": {"z": 0.5, "met": 0.5}, "z": {"met": 0.8, "x": 0.2}}
            routing["met"] = {order[1]: 0.3} if self.maybe(0.5) else {}
        pools = [self.pool(pool, own) for pool, own in members.items()]
        length = {"horizon": 60} if self.repeat is None else {"days": 5}
        if self.of_people and self.repeat is not None and self.maybe(0.5):
            length["day_variation"] = 0.3
        return QueueNetwork(
            stations,
            routing,
            classes=self.classes,
            pools=pools,
            junctions=junctions,
            percentiles=[50] * self.maybe(0.3),
            warmup=None if self.repeat is False else 12,
            **length,
        )

    def task_station(self, name):
        room = {"capacity": 1, "when_full": "block"} if name == "z" and self.maybe(0.5) else {}
        order = self.one_of("fifo", "lifo", "random")
        return Station(name, self.distribution(0.4), discipline=order, **self.team(), **room)
