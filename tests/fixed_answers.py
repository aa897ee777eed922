"""A method that does not search, and a problem for it, to test what follows a search."""

import numpy as np

from optimizers import Problem


class FixedAnswer:
    """Simulates some points, and then answers with the last, whatever it saw."""

    def __init__(self, *points, runs=5):
        self.points, self.runs = np.array(points, float)[:, np.newaxis], runs

    def search(self, evaluator):
        evaluator.evaluate(self.points, range(self.runs))
        yield self.points[-1]


def delay(streams, x, noise=0.05):
    return {"delay": 4 / x + noise * streams["a"].normal()}


def cheapest(variable, start, **settings):
    goal = {"minimize": "x", "subject_to": ["delay <= 1"]}
    return Problem(delay, {"x": variable}, start={"x": start}, settings=settings, **goal)
