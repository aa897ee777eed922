"""Integer search under constraints on outputs."""

import zlib

import numpy as np
import pytest
import scipy.optimize

import desim
import models
import optimizers
from optimizers import Integer, Problem, solve

LOADS = [4, 7.4, 9.6, 10, 10.4, 12.6, 16, 17.8, 15.6, 10, 4.4, 2.2]


def levels(staff):
    """Erlang C's service level in each hour, which is 0 where the hour is overloaded."""
    return np.array(
        [
            1 - models.erlang_c(arrival_rate=a, service_rate=1, servers=c, wait_limit=0.1)
            if c > a
            else 0
            for a, c in zip(LOADS, staff, strict=True)
        ]
    )


TABLE = np.array([levels([count] * 12) for count in range(250)])
NEEDED = (TABLE >= 0.8).argmax(axis=0)


def staffing(cover, start, noise=0.12, **options):
    def model(streams, x):
        level = TABLE[cover @ x, range(12)]
        own = streams[f"point {zlib.crc32(x.tobytes())}"].normal(size=12)
        error = 0.8 * streams["shared"].normal(size=12) + 0.6 * own
        return {"level": level + noise * np.sqrt(level * (1 - level)) * error}

    size = cover.shape[1]
    return Problem(
        model,
        {"x": Integer(0, 30, size=size)},
        start={"x": [start] * size},
        minimize="sum(x)",
        subject_to=["level >= 0.8", *options.get("subject_to", [])],
    )


HOURS = np.eye(12, dtype=int)
SHIFTS = sum(np.eye(12, 9, -lag, dtype=int) for lag in range(4))


@pytest.mark.parametrize(("start", "seeds"), [(25, 5), (5, 2)])
@pytest.mark.slow
def test_every_hour_is_truly_met_at_little_extra_cost(start, seeds):
    for seed in range(seeds):
        result = solve(staffing(HOURS, start), budget=1000, seed=seed, confirm=0)
        assert (result.x["x"] >= NEEDED).all()
        assert result.x["x"].sum() <= 1.03 * NEEDED.sum()
        assert "integer search" in result.message


def test_without_noise_it_finds_the_optimum_and_stops():
    result = solve(staffing(HOURS, 25, noise=0), budget=2000, seed=1)
    assert result.x["x"].tolist() == NEEDED.tolist()
    assert result.calls < 1000


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_shifts(seed):
    covering = scipy.optimize.LinearConstraint(SHIFTS, NEEDED)
    best = scipy.optimize.milp(np.ones(9), constraints=covering, integrality=1).fun
    x = solve(staffing(SHIFTS, 12), budget=1000, seed=seed, confirm=0).x["x"]
    assert (SHIFTS @ x >= NEEDED).all()
    assert x.sum() <= 1.1 * best


def test_a_total_that_binds_is_never_broken():
    total = int(NEEDED.sum()) + 6
    problem = staffing(HOURS, total // 12, subject_to=[f"sum(x) <= {total}"])
    result = solve(problem, budget=1500, seed=1, confirm=0)
    assert result.samples.points.sum(axis=1).max() <= total
    assert (result.x["x"] >= NEEDED).all()


def test_a_binary_constraint_is_handed_over():
    def model(streams, x):
        return {"fails": 1.0 * (streams["a"].random(4) < np.exp(-x / 3))}

    problem = Problem(
        model, {"x": Integer(0, 40, size=4)}, minimize="sum(x)", subject_to=["fails <= 0.1"]
    )
    assert "binary" in solve(problem, budget=200, confirm=0, seed=1).message


def test_nothing_is_printed(capfd):
    solve(staffing(SHIFTS, 12), budget=400, seed=1)
    assert capfd.readouterr().out == ""


class TestADay:
    def problem(self, constraint, repeat=False):
        station = models.Station(
            "phones",
            desim.Exponential(mean=4),
            arrivals=desim.Schedule([1, 3, 0, 2], 30, repeat),
            servers=desim.Schedule([20] * 4, 30, repeat),
            wait_limit=1 / 3,
        )
        network = models.QueueNetwork([station], days=30, time_unit="minutes", opens="08:00")
        return Problem(
            network,
            {"staff": optimizers.Integer(0, 40, size=4)},
            minimize="sum(staff)",
            subject_to=[constraint],
        )

    @pytest.mark.parametrize("repeat", [False, True])
    @pytest.mark.slow
    def test_it_steps_away_from_plans_that_cannot_run(self, repeat):
        problem = self.problem("on_time_by_interval >= 0.8", repeat)
        result = solve(problem, budget=500, seed=1)
        levels = desim.replicate(problem.model, result.x, n=100, seed=2)["on_time_by_interval"]
        assert (levels.high >= 0.8).all()
        assert result.x["staff"].sum() <= sum(problem.model.erlang_c_plan(0.8).values) + 5
        assert "on_time_by_interval >= 0.8 [phones, 08:30]" in result.constraints

    @pytest.mark.parametrize(
        ("text", "value"),
        [
            ('on_time_by_interval["phones", "08:30"]', 1),
            ('on_time_by_interval["phones"]["09:30"]', 3),
            ('sum(on_time_by_interval[0, "08:30":"09:30"])', 3),
            ('on_time_by_interval[0, 2:]["09:30"]', 3),
            ('staff["09:00"] + on_time_by_interval[0, 0]', 7),
        ],
    )
    def test_intervals_are_picked_by_label(self, text, value):
        outputs = {"on_time_by_interval": np.arange(4.0)[np.newaxis]}
        assert self.problem(f"{text} <= 0").score({"staff": [5, 6, 7, 8]}, outputs)[1] == value

    def test_a_label_that_is_not_there(self):
        with pytest.raises(desim.InputError, match='Unknown label "8:30". Did you mean "08:30"'):
            self.problem('on_time_by_interval["phones", "8:30"] >= 0.8')
