"""Synthetic call centres whose truth is known, on a simulator that shares no code with desim.

`centre(k)` draws a centre, `log_of` writes its call log, `true_service_levels` judges a staffing
plan and `best_staffing` finds the cheapest that meets the target. Times are minutes from opening.

Calls are answered first come, first served, by the agent who has been idle longest. So each call's
fate follows from the times at which the agents are next free (the Kiefer-Wolfowitz recursion),
and no event list is needed. Running this file checks the simulator against Erlang A.
"""

# numba compiles the legacy generator, which is cheap to reseed for each day.
# ruff: noqa: NPY002

import csv
import heapq
import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path

import numba
import numpy as np

INTERVAL = 30
WAIT_LIMIT = 20 / 60
TARGET = 0.8
SHORTEST_BREAK, LONGEST_BREAK = 5.0, 20.0
MEAN_BREAK = (SHORTEST_BREAK + LONGEST_BREAK) / 2


@dataclass(frozen=True)
class Centre:
    seed: int
    opens: int  # minutes after midnight
    rates: tuple[float, ...]  # first attempts a minute, for each minute of an average day
    talk: tuple[str, float, float]  # family, mean, coefficient of variation
    patience: tuple[float, float]  # mean, gamma shape
    wrap_up: tuple[str, float, float] = ("gamma", 0.0, 1.0)
    break_share: float = 0.0  # of the time of an agent who is never idle
    breaks_by_clock: bool = False  # they fall due idle or not; otherwise only as a call ends
    day_factor: tuple[str, float, float] = ("gamma", 1.0, 0.0)
    redial_chance: float = 0.0
    redial_delay: tuple[float, float] = (10.0, 1.0)  # mean, gamma shape
    has_ids: bool = True
    staff: tuple[int, ...] = ()  # today's, by half-hour

    @property
    def intervals(self) -> int:
        return len(self.rates) // INTERVAL

    @property
    def lost(self) -> float:
        """The share of the time that an agent who is never idle does not spend talking."""
        return 1 - (1 - self.break_share) * self.talk[1] / (self.talk[1] + self.wrap_up[1])

    @property
    def workload(self) -> np.ndarray:
        """The offered load in erlangs by half-hour, lost time included."""
        rates = np.reshape(self.rates, (-1, INTERVAL)).mean(axis=1)
        return rates * self.talk[1] / (1 - self.lost)


@cache
def centre(k: int) -> Centre:
    """Each twenty centres are a Latin hypercube over the ranges; three have nothing planted."""
    block, place = divmod(k, 20)
    design, rng = np.random.default_rng([0, block]), np.random.default_rng([1, k])
    size, talk, patience, service = (design.permutation(20)[place] / 19 for _ in range(4))
    talk, families = 3 + 3 * talk, ["lognormal", "gamma"]
    drawn = Centre(
        seed=k,
        opens=int(rng.choice([420, 450, 480, 510, 540])),
        rates=tuple((8 + 32 * size) / talk * _two_peaks(rng)),
        talk=(str(rng.choice(families)), talk, rng.uniform(0.6, 1.1)),
        patience=(2 + 4 * patience, float(rng.choice([0.8, 1, 1, 1.5]))),
        has_ids=place % 4 != 2,
    )
    planted = [each for each in range(20) if each % 7]
    if place in planted:
        ranks = [int(design.permutation(17)[planted.index(place)]) for _ in range(4)]
        # Each effect is also absent from two centres that have the others.
        lost, variation, redials = (max(rank - 1, 0) / 15 for rank in ranks[:3])
        lost *= 0.35
        in_breaks = lost * [0, 1, rng.uniform(0.3, 0.7)][ranks[3] % 3]
        wrap_up = talk * (lost - in_breaks) / (1 - lost)
        drawn = replace(
            drawn,
            wrap_up=(str(rng.choice(families)), wrap_up, rng.uniform(0.4, 1)),
            break_share=in_breaks,
            breaks_by_clock=ranks[3] % 2 == 0,
            day_factor=(str(rng.choice(families)), 1.0, 0.2 * variation),
            redial_chance=0.5 * redials,
            redial_delay=(rng.uniform(3, 15), float(rng.choice([1, 2]))),
        )
    return replace(drawn, staff=_todays_staff(drawn, 0.45 + 0.43 * service, rng))


def log_of(centre: Centre, path: str | Path, days: int = 30) -> None:
    """Write the calls of some weekdays under today's staffing, as a telephone system would."""
    rng = np.random.default_rng([2, centre.seed])
    pool = int(30 * sum(centre.rates))  # so about 3% of a day's callers ring twice by chance
    columns = ["arrived", "answered", "ended", "outcome"]
    columns += ["agent_id", "caller_id"] * centre.has_ids
    dates = np.busday_offset("2025-03-03", np.arange(days))
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for date, factor in zip(dates, _draw(rng, *centre.day_factor, days), strict=True):
            seed, calls = _day(centre, factor, rng)
            callers = rng.integers(pool, size=len(calls))
            rows = _simulate(seed, calls, *_shifts(centre.staff), *_rules(centre), True)[1]
            rows = np.array(rows[1:])
            seconds = (60 * (centre.opens + rows[:, :3])).astype("timedelta64[s]")
            times = (date + seconds).astype(str).tolist()
            for (arrived, answered, ended), (agent, call) in zip(
                times, rows[:, 3:].astype(int).tolist(), strict=True
            ):
                row = [arrived, answered, ended, "ANSWERED", f"A{agent + 1:03}"]
                if agent < 0:
                    row = [arrived, "", ended, "ABANDONED", ""]
                writer.writerow([*row, f"C{callers[call]:06}"][: len(columns)])


def true_service_levels(centre: Centre, staff_by_half_hour, days: int = 2000):
    """Each interval's service level and its standard error, from days the search never saw.

    More days are added until every standard error is under 0.005.
    """
    if len(staff_by_half_hour) != centre.intervals:
        raise ValueError(f"Give the staff for each of {centre.intervals} half-hours.")
    rng, batches = np.random.default_rng([3, centre.seed]), []
    while True:
        batches.append(_counts(centre, staff_by_half_hour, _days(centre, days, rng)))
        offered, timely = np.stack(batches).transpose(2, 0, 1, 3)
        calls = offered.sum(axis=(0, 1))
        levels = timely.sum(axis=(0, 1)) / calls
        # A ratio estimator. Days are stratified in order of volume, so the differences between
        # neighbours give the variance.
        differences = np.diff(timely - levels * offered, axis=1)
        errors = np.sqrt((differences**2).sum(axis=(0, 1)) / 2) / calls
        if errors.max() < 0.005:
            return levels, errors


def best_staffing(centre: Centre, days: int = 1500) -> np.ndarray:
    """The fewest paid half-hours that meet the target in every interval, by local search.

    Every plan meets the same calls (common random numbers). A short sample gets near cheaply.
    """
    rng = np.random.default_rng([4, centre.seed])
    staff = np.ceil(centre.workload).astype(int)
    for size in (days // 10, days):
        staff = _local_search(centre, staff, list(_days(centre, size, rng)))
    return staff


def _local_search(centre, staff, days, stride=4):
    @cache
    def levels(plan):
        offered, timely = _counts(centre, plan, days).sum(axis=0)
        return timely / offered

    def short(plan):
        return levels(tuple(plan)) < TARGET

    def repaired(plan):
        while (failing := short(plan)).any():
            # A queue spills into the next interval, so a run of failures is mended from its start.
            first = failing & ~np.r_[False, failing[:-1]]
            plan = plan + (first | (levels(tuple(plan)) < TARGET - 0.04))
        return plan

    def moved(plan, move, places):
        plan = plan.copy()
        for place in places:
            plan[place : place + len(move)] += move
        return plan

    staff, total = repaired(staff), math.inf
    while staff.sum() < total:
        total = staff.sum()
        for move in ([-1], [-1, 1, -1], [1, -1, -1]):
            for offset in range(stride):
                # Intervals two hours apart hardly interact, so one run tries a move at each.
                places = range(offset, len(staff) - len(move) + 1, stride)
                failing = short(moved(staff, move, places))
                kept = [at for at in places if not failing[max(at - 1, 0) : at + 3].any()]
                staff = min(staff, repaired(moved(staff, move, kept)), key=sum)
    return staff


def _two_peaks(rng):
    """A morning and an afternoon peak on a floor, by the minute, with a maximum of 1."""
    time = np.linspace(0, 1, INTERVAL * rng.integers(20, 25))
    shape = rng.uniform(0.2, 0.35)
    for height, middle in [(1, rng.uniform(0.2, 0.3)), (rng.uniform(0.6, 1.1), 0.68)]:
        shape = shape + height * np.exp(-0.5 * ((time - middle) / rng.uniform(0.11, 0.15)) ** 2)
    return shape / shape.max()


def _todays_staff(centre, service_level, rng):
    """A roster that is too flat and drifts about the load, scaled to an overall service level."""
    time = np.linspace(0, 2 * np.pi, centre.intervals)
    drift = rng.uniform(0.04, 0.1) * np.sin(rng.uniform(1, 3) * time + rng.uniform(0, 2 * np.pi))
    shape = centre.workload ** rng.uniform(0.75, 0.95) * (1 + drift)
    shape *= centre.workload.sum() / shape.sum()
    days, low, high = list(_days(centre, 30, rng)), 0.5, 2.0
    for _ in range(9):
        scale = (low + high) / 2
        staff = np.ceil(scale * shape).astype(int)
        offered, timely = _counts(centre, staff, days).sum(axis=(0, 2))
        low, high = (scale, high) if timely < service_level * offered else (low, scale)
    return tuple(staff.tolist())


def _draw(rng, family, mean, cv, size):
    if mean == 0 or cv == 0:
        return np.full(size, float(mean))
    if family == "gamma":
        return rng.gamma(cv**-2, mean * cv**2, size)
    variance = math.log1p(cv**2)
    return rng.lognormal(math.log(mean) - variance / 2, math.sqrt(variance), size)


def _days(centre, days, rng):
    """Days in order of volume, one from each stratum, which removes most of their variance."""
    factors = np.sort(_draw(rng, *centre.day_factor, 200 * days))
    for stratum in factors.reshape(days, -1):
        yield _day(centre, rng.choice(stratum), rng)


def _day(centre, factor, rng):
    """A seed, and a row for each first attempt: arrival, patience, talk, time away afterwards."""
    minutes = np.repeat(np.arange(len(centre.rates)), rng.poisson(factor * np.array(centre.rates)))
    size, (patience, shape) = len(minutes), centre.patience
    away = _draw(rng, *centre.wrap_up, size)
    if centre.break_share and not centre.breaks_by_clock:
        taken = rng.random(size) < (centre.talk[1] + centre.wrap_up[1]) / _between_breaks(centre)
        away[taken] += rng.uniform(SHORTEST_BREAK, LONGEST_BREAK, taken.sum())
    arrivals = np.sort(minutes + rng.random(size))
    columns = arrivals, rng.gamma(shape, patience / shape, size), _draw(rng, *centre.talk, size)
    return rng.integers(2**31), np.column_stack([*columns, away])


def _between_breaks(centre):
    return MEAN_BREAK * (1 - centre.break_share) / centre.break_share


def _rules(centre):
    between = _between_breaks(centre) if centre.break_share and centre.breaks_by_clock else 0.0
    return centre.intervals, between, centre.patience, centre.redial_chance, centre.redial_delay


def _shifts(staff):
    """Each agent's start and end. Whoever came first leaves first; the last stay to the end."""
    starts, ends, present = [], [], deque()
    for time, wanted in zip(count(0, INTERVAL), staff):
        while len(present) > wanted:
            ends[present.popleft()] = time
        while len(present) < wanted:
            present.append(len(starts))
            starts.append(time)
            ends.append(math.inf)
    return np.array(starts, float), np.array(ends, float)


def _counts(centre, staff, days):
    """Calls offered and answered within the limit, by day and interval."""
    arguments = *_shifts(staff), *_rules(centre), False
    return np.array([_simulate(seed, calls, *arguments)[0] for seed, calls in days])


@numba.njit
def _simulate(seed, calls, starts, ends, intervals, between, patience, chance, delay, logged):
    """One day: its counts, and rows of (arrived, answered, ended, agent, first attempt).

    Both lists begin with a dummy entry, from which numba infers their types.
    """
    np.random.seed(seed)
    counts, rows = np.zeros((2, intervals)), [(0.0, 0.0, 0.0, 0.0, 0.0)]
    redials = [(np.inf, 0)]
    # The agents, in order of when they are next free. The last never is.
    free, agents = np.append(starts, np.inf), np.arange(len(starts) + 1)
    break_due = np.full(len(starts), np.inf)
    if between:
        break_due = starts + np.random.exponential(between, len(starts))
    following = 0
    while following < len(calls) or len(redials) > 1:
        if following < len(calls) and calls[following, 0] < redials[0][0]:
            call, arrived, waits = following, calls[following, 0], calls[following, 1]
            following += 1
        else:
            arrived, call = heapq.heappop(redials)
            waits = np.random.gamma(patience[1], patience[0] / patience[1])
        interval = int(arrived / INTERVAL)
        counts[0, interval] += 1
        while True:
            agent, start, answered = agents[0], max(arrived, free[0]), False
            if start > arrived + waits:
                break
            if start >= ends[agent]:
                next_free = np.inf
            elif break_due[agent] <= start:
                length = np.random.uniform(SHORTEST_BREAK, LONGEST_BREAK)
                next_free = max(free[0], break_due[agent]) + length
                break_due[agent] += length + np.random.exponential(between)
            else:
                next_free, answered = start + calls[call, 2] + calls[call, 3], True
            place = 0
            while free[place + 1] < next_free:
                free[place], agents[place] = free[place + 1], agents[place + 1]
                place += 1
            free[place], agents[place] = next_free, agent
            if answered:
                break
        if answered:
            ended = start + calls[call, 2]
            counts[1, interval] += start - arrived <= WAIT_LIMIT
        else:
            agent, start, ended = -1, arrived, arrived + waits
            if np.random.random() < chance:
                again = ended + np.random.gamma(delay[1], delay[0] / delay[1])
                if again < intervals * INTERVAL:
                    heapq.heappush(redials, (again, call))
        if logged:
            rows.append((arrived, start, ended, float(agent), float(call)))
    return counts, rows


def erlang_a(rate: float, talk: float, patience: float, agents: int) -> float:
    """The exact service level of M/M/n+M, from the density of the offered wait."""
    blocking = 1.0  # Erlang B with one agent fewer
    for n in range(1, agents):
        blocking = rate * talk * blocking / (n + rate * talk * blocking)
    step = WAIT_LIMIT / 1000
    wait = np.arange(step / 2, 100, step)
    mass = (
        step * rate * np.exp(-rate * patience * np.expm1(-wait / patience) - agents / talk * wait)
    )
    timely = (mass * np.exp(-wait / patience))[wait < WAIT_LIMIT].sum()
    return (1 / blocking + timely) / (1 / blocking + mass.sum())


if __name__ == "__main__":
    flat = Centre(0, 0, rates=(5.0,) * 720, talk=("gamma", 4.0, 1.0), patience=(3.0, 1.0))
    for staff in (18, 22):
        simulated = true_service_levels(flat, [staff] * 24)[0][2:].mean()  # after a warm-up
        print(f"{staff} agents: simulated {simulated:.4f}, Erlang A {erlang_a(5, 4, 3, staff):.4f}")
