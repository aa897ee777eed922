import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import START

import desim
import models
from optimizers import Choice, Integer, Problem, Real
from optimizers.geometry import projection
from optimizers.geometry.points import uniform_points
from optimizers.geometry.polytope import Polytope
from optimizers.problem.expressions import Expression


def anything(streams, **settings):
    raise AssertionError("nothing may be simulated")


def space(variables, *constraints, **options):
    return Problem(anything, variables, minimize="y", subject_to=constraints, **options).space


class TestExpressions:
    @pytest.mark.parametrize(
        ("text", "value"),
        [
            ("100*n + 60*wait[-1]", 480),
            ("sum(wait[:2]) / -2**2", -0.75),
            ("max(wait) + min(n, 2, 9) + mean(wait)", 7),
            ('wait["b"] + dot([1, 0, n], wait) + wait @ wait', 26),
            ("sqrt(abs(-4)) * exp(log(n))", 6),
            ("9**9**9**9", np.inf),
        ],
    )
    def test_arithmetic(self, text, value):
        assert Expression(text, "abc")({"n": 3, "wait": [1, 2, 3]}) == pytest.approx(value)

    @pytest.mark.parametrize(
        "text",
        [
            "__import__('os')",
            "n[0].real",
            "(lambda: 1)()",
            "[k for k in n]",
            "b'a' * 9",
            "n if n else 1",
            *("open('f')", "sum(n, start=1)", "n[n]", "(m := 1)", "f'{n}'", "n <", "", "n^2", "1j"),
            "-" * 5000 + "n",
            "(" * 500 + "n" + ")" * 500,
            "n+" * 60_000 + "n",
            "n" + "[0]" * 900,
        ],
        ids=lambda text: text[:20],
    )
    def test_nothing_else_is_allowed(self, text):
        with pytest.raises(desim.InputError):
            Expression(text)

    @given(st.text("n0.1+-*/()[], :sum'", max_size=12))
    def test_any_text_computes_or_is_refused_clearly(self, text):
        try:
            value = Expression(text)({"n": [1.0, 2.0]})
        except desim.InputError:
            return
        assert np.asarray(value).dtype == float

    def test_linear_constraints_are_recognized(self):
        found = space(
            {"a": Real(0, 9), "b": Real(0, 9, size=2)},
            "1 <= 2*(a - b[0])/4 + 3 <= 8",
            "b >= a - 5",
            "a * b[0] <= 70",
        )
        expected = [[-0.5, 0.5, 0], [0.5, -0.5, 0], [1, -1, 0], [1, 0, -1]]
        assert found.polytope.rows.tolist() == expected
        assert found.polytope.rhs.tolist() == [2, 5, 5, 5]
        assert found.nonlinear(np.array([9.0, 9, 0])) == 11


@st.composite
def polytopes(draw):
    """A random region around a known feasible point, which may lie on many of its faces."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, count = draw(st.integers(1, 6)), draw(st.integers(0, 6))
    inside, rows = rng.uniform(-1, 1, size), rng.integers(-3, 4, (count, size)).astype(float)
    equal = rng.random(count) < 0.2
    slack = np.where(equal | (rng.random(count) < 0.3), 0, rng.random(count))
    lower = np.where(rng.random(size) < 0.2, -np.inf, inside - rng.random(size))
    polytope = Polytope(lower, inside + rng.random(size), rows, rows @ inside + slack, equal)
    return polytope, inside, rng


class TestGeometry:
    @given(polytopes(), st.sampled_from([0.1, 10, 1e4]))
    def test_projection_is_the_nearest_feasible_point(self, drawn, distance):
        polytope, inside, rng = drawn
        x = inside + distance * rng.standard_normal(len(inside))
        scale = rng.uniform(0.1, 10, len(inside))
        point = projection.project(polytope, x, scale)
        assert polytope.contains(point)
        # No feasible direction may lead nearer, which a linear program can tell.
        (normals, rhs), (kept, values) = polytope.inequalities, polytope.equalities
        gradient = (point - x) / scale**2
        box = list(zip(point - 1, point + 1, strict=True))
        best = scipy.optimize.linprog(gradient, normals, rhs, kept, values, bounds=box)
        assert best.fun >= gradient @ point - 1e-6 * np.abs(gradient).sum() - 1e-12

    @given(st.lists(st.floats(-5, 15), min_size=4, max_size=4))
    def test_projection_with_integers_and_nonlinear_constraints(self, x):
        found = space(
            {"n": Integer(0, 10, size=2), "x": Real(0, 10, size=2)},
            "2*n[0] + 3*n[1] == 12",
            "x @ x <= 9",
        )
        assert found.contains(found.project(np.array(x)))

    @pytest.mark.parametrize("sense", ["<=", "=="])
    def test_sampling_is_uniform_in_fifty_dimensions(self, sense):
        weights = np.logspace(0, 3, 50)  # a long, thin simplex
        found = space({"x": Real(0, 1, size=50)}, f"dot({weights.tolist()}, x) {sense} 1")
        points = uniform_points(found, np.random.default_rng(1), 400)
        assert all(map(found.contains, points))
        distribution = scipy.stats.beta(1, 50 if sense == "<=" else 49)
        tests = [scipy.stats.kstest(column, distribution.cdf) for column in (points * weights).T]
        assert min(test.pvalue for test in tests) > 1e-3 / 50


class TestStart:
    def test_a_missing_start_is_central_and_feasible(self):
        variables = {"x": Real(0, 10), "n": Integer(1, 5), "c": Choice(["a", "b", "c"])}
        assert Problem(anything, variables, minimize="y").start == {"x": 5, "n": 3, "c": "b"}
        problem = Problem(
            anything, variables, start={"n": 5}, minimize="y", subject_to=["x + n <= 7"]
        )
        assert problem.start == {"x": 1, "n": 5, "c": "b"}

    def test_the_models_limits_narrow_the_bounds(self):
        network = models.seven_node_network()
        problem = Problem(network, {"rates": Real(0, 35, size=7)}, minimize="in_system")
        np.testing.assert_allclose(problem.space.polytope.lower, network.traffic)

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (
                {"start": {"rates": [6] * 7}},
                r'start violates the constraint "sum\(rates\) <= 35" by 7',
            ),
            ({"start": {"rates": [5, 5, 3, 5, 5, 5, 5]}}, '"node 3" is unstable'),
            ({"start": {"rates": [5] * 6}}, "needs 7 number"),
            ({"start": {"rate": START}}, 'Did you mean "rates"'),
            ({"start": None, "subject_to": ["sum(rates) <= 20"]}, "feasible set is empty"),
            ({"start": None, "variables": {"rates": Real(0, 3, size=7)}}, "feasible set is empty"),
            ({"start": None, "variables": {"rates": Real(0, 9, size=6)}}, "size=7"),
            (
                {"start": None, "variables": {"rates": Real(size=7)}, "subject_to": []},
                "give it a start",
            ),
            ({"minimize": "in_sytem"}, 'Did you mean "in_system"'),
            ({"subject_to": ["sum(rate) <= 35"]}, 'Did you mean "rates"'),
            ({"subject_to": ["rates[7] <= 35"]}, "no index 7"),
            ({"subject_to": ["in_system == 3"]}, "only for constraints that are linear"),
            ({"subject_to": ["sum(rates) < 35"]}, "only <=, >= and =="),
            ({"maximize": "throughput"}, "exactly one"),
            ({"variables": {"rates": (0, 35)}}, "must be a Real"),
        ],
    )
    def test_bad_input_is_named_before_any_simulation(self, change, message):
        options = {
            "variables": {"rates": Real(0, 35, size=7)},
            "start": {"rates": START},
            "minimize": "in_system",
            "subject_to": ["sum(rates) <= 35"],
        }
        with pytest.raises(desim.InputError, match=message):
            Problem(models.seven_node_network(), **options | change)

    def test_integer_constraints_with_no_solution(self):
        with pytest.raises(desim.InputError, match="empty"):
            space({"n": Integer(0, 9, size=2)}, "2*n[0] + 2*n[1] == 7")
