"""Where the objective and the limits stand at one point.

Common seeds do nothing for a level, so it takes many runs. A step that leaves a limit alone leaves
those runs as good as they were, so they are carried from point to point, as in a Kalman filter.
"""

from dataclasses import dataclass, replace

import numpy as np

from desim.arrays import Array

_RISK = 0.05  # of calling a point safe that breaks some limit, if all of them are only just met
_SURPRISE = 3.0  # standard errors, past which what was carried over is dropped
_CARRIED_FREEDOM = 8  # how many runs the noise at the last point counts for


@dataclass(frozen=True)
class Level:
    """For each response: its mean, that mean's variance, and the variance of one run.

    freedom: the number of runs behind the last.
    """

    mean: Array
    variance: Array
    noise: Array
    freedom: float

    @classmethod
    def of(cls, runs: Array) -> "Level":
        """From runs[seed, response]."""
        noise = (runs - runs[0]).var(axis=0, ddof=min(len(runs) - 1, 1))
        return cls(runs.mean(axis=0), noise / len(runs), noise, len(runs) - 1)

    @property
    def excess(self) -> Array:
        """Each limit's excess, with a margin for what is not known of it."""
        from scipy.special import stdtrit

        sureness = -stdtrit(max(self.freedom, 1), _RISK / (len(self.mean) - 1))
        return np.asarray(self.mean + sureness * np.sqrt(self.variance))[1:]

    @property
    def is_safe(self) -> bool:
        return bool((self.excess <= 0).all())

    def is_worse_than(self, other: "Level") -> bool:
        """In the objective, and by more than noise."""
        error = np.sqrt(self.variance[0] + other.variance[0])
        return bool(self.mean[0] - other.mean[0] > 2 * error)

    def sharpened(self, runs: int) -> "Level":
        """As precise as so many runs would make it, with the means as they are."""
        variance = np.minimum(self.variance, self.noise / max(runs, 1))
        return replace(self, variance=variance, freedom=max(self.freedom, runs))

    def moved(self, change: Array, variance: Array) -> "Level":
        freedom = min(self.freedom, _CARRIED_FREEDOM)
        return Level(self.mean + change, self.variance + variance, self.noise, freedom)

    def updated(self, runs: Array) -> "Level":
        seen = Level.of(runs)
        freedom = self.freedom + seen.freedom
        noise = (self.freedom * self.noise + seen.freedom * seen.noise) / max(freedom, 1)
        error, miss = noise / len(runs), seen.mean - self.mean
        # No spread so far may only mean that a response was at its ceiling, or its events are rare.
        total = self.variance + error
        trusted = (self.variance > 0) & (miss**2 <= _SURPRISE**2 * total)
        gain = np.divide(self.variance, total, out=np.ones_like(total), where=trusted)
        return Level(self.mean + gain * miss, gain * error, noise, freedom)
