"""The default method's Gaussian process, and the search that it guides."""

import itertools
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import desim
from optimizers import Choice, Integer, Problem, Real, solve
from optimizers.geometry.points import uniform_points
from optimizers.gp.basis import Basis, InputBox
from optimizers.gp.process import GaussianProcess, Hyperprior, TrainingData
from optimizers.gp.variation import offspring


def own(streams, *point):
    """Randomness that no other point shares."""
    return streams[f"own {zlib.crc32(np.hstack(point).astype(float).tobytes())}"]


def problem_of(model, variables, **options):
    return Problem(model, variables, minimize="value", **options)


class TestGaussianProcess:
    @pytest.fixture
    def fitted(self):
        variables = {"x": Real(0, 1, size=2), "n": Integer(0, 6), "c": Choice(["a", "b", "c"])}
        space = problem_of(lambda streams, x, n, c: 0.0, variables).space
        rng, basis = np.random.default_rng(1), Basis(space)
        box = InputBox(space.scale / 2, space.scale / 2)
        seeds = rng.integers(4, size=25)
        data = TrainingData(
            basis.encode(uniform_points(space, rng, 25), box),
            targets=rng.normal(size=25),
            heights=rng.random(25),
            overlap=1.0 * (seeds[:, None] == seeds),
            counts=np.ones(25),
        )
        prior = Hyperprior(basis)
        return prior, prior.mean + 0.3 * prior.sd * rng.normal(size=len(prior.sd)), data

    def test_the_likelihoods_gradient_matches_finite_differences(self, fitted):
        prior, theta, data = fitted
        gradient = GaussianProcess(prior, theta, data).negative_log_marginal_likelihood()[1]
        steps = 1e-4 * np.eye(len(theta))
        up, down = (
            np.array(
                [
                    GaussianProcess(
                        prior, theta + sign * h, data
                    ).negative_log_marginal_likelihood()[0]
                    for h in steps
                ]
            )
            for sign in (1, -1)
        )
        np.testing.assert_allclose(gradient, (up - down) / 2e-4, rtol=2e-3, atol=2e-3)

    def test_a_predictions_sds_are_those_of_its_covariance(self, fitted):
        prior, theta, data = fitted
        gp = GaussianProcess(prior, theta, data)
        mean, sd = gp.mean_and_sd(data.inputs)
        same_mean, covariance = gp.mean_and_covariance(data.inputs)
        np.testing.assert_allclose([mean, sd**2], [same_mean, covariance.diagonal()], atol=1e-8)


@pytest.mark.slow
class TestAnswers:
    def test_choices_that_interact_match_enumeration(self):
        links = np.random.default_rng(3).normal(size=(5, 4, 4))

        def truth(c):
            return sum(link[a, b] for link, a, b in zip(links, c, c[1:], strict=False))

        def model(streams, c):
            return truth(c) + 3 * streams["shared"].normal() + 0.2 * own(streams, c).normal()

        result = solve(problem_of(model, {"c": Choice(range(4), size=6)}), budget=150, seed=1)
        ranked = sorted(map(truth, itertools.product(range(4), repeat=6)))
        assert truth(result.x["c"]) <= ranked[2]
        assert "Gaussian process" in result.message

    def test_integers_under_a_total_are_near_the_greedy_split(self):
        weights = np.array([1, 9, 25, 4, 49, 16])  # the best split is by their roots: 22 in all

        def model(streams, n):
            return weights / n @ np.exp(0.1 * own(streams, n).normal(size=6))

        problem = problem_of(model, {"n": Integer(1, 17, size=6)}, subject_to=["sum(n) == 22"])
        found = solve(problem, budget=120, seed=1).x["n"]
        assert (weights / found).sum() <= 22 + 1  # one run's sd; an even split gives over 26

    def test_a_curved_valley_under_noise_that_seeds_do_not_cancel(self):
        def model(streams, x):
            return scipy.optimize.rosen(x) + 0.1 * own(streams, x).normal()

        problem = problem_of(model, {"x": Real(-2, 2, size=2)}, start={"x": [-1, 1]})
        assert scipy.optimize.rosen(solve(problem, budget=200, seed=1).x["x"]) < 0.1

    def test_a_newsvendor_whose_sample_paths_can_be_straight_lines(self):
        def cost(streams, q):
            demand = streams["d"].normal(20, 7)
            return max(q - demand, 4 * (demand - q))

        problem = problem_of(cost, {"q": Real(0, 120)})
        orders = [solve(problem, budget=100, seed=seed, confirm=0).x["q"] for seed in range(20)]
        assert np.abs(np.array(orders) - scipy.stats.norm.ppf(0.8, 20, 7)).max() < 10

    def test_a_deeper_valley_far_from_the_start(self):
        def model(streams, x):
            return (x**4 - 16 * x**2 + 5 * x).sum() + 2 * own(streams, x).normal()

        problem = problem_of(model, {"x": Real(-5, 5, size=3)}, start={"x": [2.7] * 3})
        found = np.array([solve(problem, budget=150, seed=seed).x["x"] for seed in (1, 2, 3)])
        assert (found < 0).sum() >= 6  # of 9; a local search would move none across the ridge

    def test_rare_large_costs_count_in_full(self):
        """The typical run is best at 1, but mishaps put the mean's best near 0.5."""

        def risk(x):
            return 0.25 * scipy.stats.norm.cdf(x, 0.8, 0.15)

        def model(streams, x):
            return (x - 1) ** 2 + 5 * (own(streams, x).random() < risk(x))

        problem = problem_of(model, {"x": Real(-1, 1.5)})
        assert solve(problem, budget=300, seed=1).x["x"] == pytest.approx(0.5, abs=0.2)

    def test_the_answer_is_never_over_a_cliff(self):
        def model(streams, x):
            return 1000 * (x.sum() > 1) - x.sum() + 0.01 * own(streams, x).normal()

        problem = problem_of(model, {"x": Real(0, 2, size=2)}, start={"x": [0.1, 0.1]})
        for seed in range(4):
            assert solve(problem, budget=60, seed=seed, confirm=0).x["x"].sum() <= 1

    def test_a_mostly_unstable_space_is_left_to_the_trust_region(self):
        def model(streams, x):
            if np.abs(x - 5).max() > 1:
                raise desim.UnstableError("Overloaded.")
            return ((x - 5.3) ** 2).sum() + 0.01 * streams["a"].normal()

        problem = problem_of(model, {"x": Real(0, 10, size=4)}, start={"x": [4.5] * 4})
        result = solve(problem, budget=300, seed=1)
        np.testing.assert_allclose(result.x["x"], 5.3, atol=0.05)
        assert "local search went on" in result.message


def test_a_seed_fixes_the_result_whatever_the_threads():
    def model(streams, x, n):
        return ((x - 1) ** 2).sum() + abs(n - 3) + own(streams, x, n).normal()

    problem = problem_of(model, {"x": Real(-3, 3, size=3), "n": Integer(0, 9)})
    alone = solve(problem, budget=150, seed=1)
    with threadpool_limits(4), ThreadPoolExecutor(2) as executor:
        shared = solve(problem, budget=150, seed=1, executor=executor)
    np.testing.assert_array_equal(alone.samples.points, shared.samples.points)


VARIABLES = st.sampled_from(
    [Real(-1, 2), Real(0, np.inf), Real(1, 1), Real(1e-3, 1e3, log=True), Integer(0, 1),
     Integer(-50, 50), Integer(), Choice([1, 5, -2]), Choice([1])]
)  # fmt: skip
RESPONSES = {
    "constant": lambda x, rng: 7.0,
    "noiseless": lambda x, rng: np.abs(x - 0.5).sum(),
    "noisy": lambda x, rng: np.abs(x - 0.5).sum() + rng.normal(),
    "huge": lambda x, rng: 1e12 + 1e9 * (np.abs(x).sum() + rng.standard_cauchy()),
    "binary": lambda x, rng: float(rng.random() < 1 / (2 + np.abs(x).sum())),
    "often unstable": lambda x, rng: np.inf if rng.random() < 0.3 else np.abs(x).sum(),
}


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.lists(VARIABLES, min_size=1, max_size=4),
    st.sampled_from(sorted(RESPONSES)),
    st.sampled_from([None, *sorted(RESPONSES)]),
    st.booleans(),
    st.integers(10, 45),
)
@pytest.mark.slow
def test_any_problem_gets_a_feasible_answer_within_budget(kinds, objective, limit, total, budget):
    def model(streams, **values):
        x = np.array(list(values.values()), float)
        first = RESPONSES[objective](x, streams["a"])
        return {"value": first, "other": RESPONSES[limit or "constant"](x, streams["b"])}

    variables = {f"v{i}": kind for i, kind in enumerate(kinds)}
    limits = ["other <= 0.4"] * bool(limit) + [f"{' + '.join(variables)} <= 6"] * total
    problem = problem_of(model, variables, start=dict.fromkeys(variables, 1), subject_to=limits)
    try:
        result = solve(problem, budget=budget, seed=budget, confirm=0)
    except desim.UnstableError:
        assert "often unstable" in (objective, limit)
        return
    assert result.calls <= budget
    assert problem.space.contains(problem.vector(result.x))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from([Real, Integer]),
    st.lists(st.sampled_from([-1, 1, 2, 3]), min_size=3, max_size=8),
    st.sampled_from(["<=", ">=", "=="]),
)
def test_offspring_keep_to_a_total_and_most_survive(kind, weights, sense):
    variables, limit = {"x": kind(0, 9, size=len(weights))}, 4 * sum(weights)
    space = problem_of(
        lambda streams, x: 0.0,
        variables,
        start={"x": [4] * len(weights)},
        subject_to=[f"dot({weights}, x) {sense} {limit}"],
    ).space
    start = space.start[np.newaxis]
    points = offspring(space, start, start, space.scale / 2, 100, np.random.default_rng(0))
    assert len(points) > 60
    assert all(map(space.contains, points))
    assert len(np.unique(points, axis=0)) > 5
