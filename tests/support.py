"""Reference values and problems that several test files share."""

import numpy as np

import models
import optimizers

OPTIMUM = [3.6092, 4.5499, 5.8895, 4.6648, 5.6332, 6.1539, 4.4995]
START = [6, 3, 4, 5, 5, 4, 8]
MINIMUM = 10.261953


def assert_near(estimate, truth, standard_errors=4, slack=1e-9):
    """The estimate lies within so many of its own (finite) standard errors of the truth."""
    assert np.isfinite(estimate.se).all()
    error = np.abs(estimate.mean - np.asarray(truth))
    assert (error <= standard_errors * estimate.se + slack).all(), f"{estimate} is not {truth}"


def least_share(nominal, trials):
    """The lowest share of successes within three standard errors of `nominal`."""
    return nominal - 3 * np.sqrt(nominal * (1 - nominal) / trials)


def network_problem(model=None, objective="in_system"):
    return optimizers.Problem(
        model or models.seven_node_network(),
        {"rates": optimizers.Real(0, 35, size=7)},
        start={"rates": START},
        minimize=objective,
        subject_to=["sum(rates) <= 35"],
    )


def two_constraint_problem(noise=1.0, start=(2.4, -1.1)):
    return optimizers.Problem(
        models.TwoConstraints(noise),
        {"x": optimizers.Real([0, -2], [3, 1])},
        start={"x": start},
        minimize="value",
        subject_to=["first <= 4", "second <= 9"],
    )


def bowl(streams, x):
    """A noisy quadratic with its minimum 0 at x = 1, whose noise CRN only partly cancel."""
    centre = 1 + 0.1 * streams["centre"].standard_normal(np.size(x))
    return float(((x - centre) ** 2).sum() - 0.01 * np.size(x))
