"""Error spending: the confidence levels that keep "met" honest, however long testing goes on.

Testing again and again at one level would in the end call anything met. So the error rate
1 − level is split once and for all (Bonferroni), over an endless series of tests:

    the first point's first look       a half, as for any two-sided confidence interval
    point k's first look, for k > 1    a quarter, times 1 / (k (k − 1))
    all later looks at point k         a quarter, times 1 / (k (k + 1))

A first look has a sample size fixed beforehand. Later looks pool all of a point's runs, and follow
a confidence sequence (Robbins and Siegmund, 1970), which holds at every sample size at once.
"""

import math
from functools import cache
from statistics import NormalDist

_NORMAL = NormalDist()


def first_look_level(level: float, attempt: int) -> float:
    """The two-sided level at which the `attempt`-th point is first tested."""
    return level if attempt == 1 else 1 - (1 - level) / (2 * attempt * (attempt - 1))


def later_look_level(level: float, attempt: int, growth: float) -> float:
    """The same for a later look, once the sample is `growth` times its first size."""
    start = _boundary((1 - level) / (4 * attempt * (attempt + 1)))
    return 1 - 2 * _NORMAL.cdf(-math.sqrt(start**2 + math.log(growth)))


def z_score(level: float) -> float:
    return -_NORMAL.inv_cdf((1 - level) / 2)


@cache
def _boundary(error: float) -> float:
    """The a for which a z statistic ever passes √(a² + log growth) with probability `error`."""
    from scipy.optimize import brentq

    return float(brentq(lambda a: _NORMAL.cdf(-a) + a * _NORMAL.pdf(a) - error, 0, 40))
