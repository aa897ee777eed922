"""How one response's runs become the values that its process is fitted to."""

import numpy as np

from desim.arrays import Array
from optimizers.auto.surrogate.features import Encoded
from optimizers.auto.surrogate.process import Observed, Prior, Process
from optimizers.auto.surrogate.rows import Rows

_GOOD_SHARE = 0.25  # of the rows, whose values are never toned down
_SURE = 2.0  # sds, by which a row must be good even if the process is wrong about it
_HIGHEST = 10.0  # noise is not taken to grow beyond this many times the median height
_LEAST_RISE = 0.05

_LOG_ODDS_UNIT = 5.0  # log odds tend to vary this much, where other values vary by about 1
_SUREST_LOG_ODDS = 9.0
_REWEIGHTINGS, _LONGEST_CHANGE = 4, 3.0  # Newton steps on the log odds, and their limit


class Measured:
    """A response that can take any value.

    How bad a bad point is does not matter, so values above a fence may be toned down. Bad luck at
    a good point does matter, since the mean is what is wanted, so the fence is kept above that.
    """

    def __init__(self, prior: Prior, is_limit: bool) -> None:
        self._prior, self._is_limit, self._sizes = prior, is_limit, prior.mean
        self._fence, self._unit, self._floor, self._rise = 0.0, np.nan, 0.0, 1.0
        self.process: Process

    @property
    def limit(self) -> float:
        """Where an excess of zero lies, in the process's units."""
        return -self._fence / self._unit

    def fit(self, rows: Rows, values: Array, inputs: Encoded, before: Encoded, steps: int) -> None:
        """`before` holds the same rows as the last fit encoded them."""
        stable, heights = np.isfinite(values), np.zeros(len(values))
        fence = float(np.quantile(values[stable], _GOOD_SHARE))
        if np.isfinite(self._unit):
            mean, sd = self.process.mean_and_sd(before)
            at_worst = mean + _SURE * sd
            good = stable & rows.seen & (at_worst <= np.quantile(at_worst, _GOOD_SHARE))
            fence, heights = float(values[good].max(initial=fence)), self._heights(mean)
        self._rescale(fence, values[stable])

        scaled = self.scaled(values)
        scaled[~stable] = np.quantile(scaled[stable], 1 - _GOOD_SHARE / 2).clip(min=0) + 1
        observed = Observed(inputs, scaled, heights, rows.overlap, rows.counts)
        self._sizes = self._prior.tuned(observed, self._sizes, steps)
        self.process = Process(self._prior, self._sizes, observed)
        mean = self.process.mean(inputs)
        self._floor, self._rise = mean.min(), np.median(mean) - mean.min() + _LEAST_RISE

    def scaled(self, values: Array) -> Array:
        """0 at the fence, and -1 at the lowest run."""
        return (values - self._fence) / self._unit

    def noise(self, inputs: Encoded, means: Array, runs: int) -> Array:
        return self.process.noise(inputs, self._heights(means), means, runs)

    def _rescale(self, fence: float, values: Array) -> None:
        lowest = float(values.min())
        if self._is_limit:  # values on both sides of a limit say where it lies
            fence = max(fence, 0.0, min(-lowest, float(np.quantile(values, 1 - _GOOD_SHARE))))
        rounding = 1e-9 * np.abs(values).max()
        sizes = fence - lowest, float(np.ptp(values)), abs(fence)
        unit = next((size for size in sizes if size > rounding), 1.0)
        if np.isfinite(self._unit):
            self._sizes = self._sizes + 2 * np.log(self._unit / unit) * self._prior.is_level
        self._fence, self._unit = fence, unit

    def _heights(self, means: Array) -> Array:
        return np.asarray(((means - self._floor) / self._rise).clip(0, _HIGHEST))


class YesOrNo:
    """A response with two values. The process is of its log odds, by Laplace's approximation.

    Its noise follows from its mean, so a row of equal runs is not mistaken for certainty.
    """

    def __init__(self, prior: Prior, no: float, yes: float) -> None:
        self._prior, self._sizes, self._no, self._yes = prior, prior.mean, no, yes
        self._fitted = False
        self.process: Process

    @property
    def limit(self) -> float:
        """Where an excess of zero lies, in the process's units."""
        allowed = -self._no / (self._yes - self._no)
        if not 0 < allowed < 1:  # both values meet the limit, or it allows no "yes" at all
            return (_SUREST_LOG_ODDS if allowed >= 1 else -_SUREST_LOG_ODDS / 2) / _LOG_ODDS_UNIT
        return float(np.log(allowed / (1 - allowed))) / _LOG_ODDS_UNIT

    def fit(self, rows: Rows, values: Array, inputs: Encoded, before: Encoded, steps: int) -> None:
        shares = ((values - self._no) / (self._yes - self._no)).clip(0, 1)
        odds = np.log((shares * rows.counts + 0.5) / ((1 - shares) * rows.counts + 0.5))
        if self._fitted:
            odds = np.where(rows.seen, _LOG_ODDS_UNIT * self.process.mean(before), odds)
        for left in reversed(range(_REWEIGHTINGS)):
            odds = odds.clip(-_SUREST_LOG_ODDS, _SUREST_LOG_ODDS)
            chance = _chance(odds)
            spread = chance * (1 - chance)
            observed = Observed(
                inputs,
                values=(odds + (shares - chance) / spread) / _LOG_ODDS_UNIT,
                heights=0 * odds,
                overlap=0 * rows.overlap,
                counts=np.inf * rows.counts,
                fence=np.inf,
                known_noise=1 / (rows.counts * spread * _LOG_ODDS_UNIT**2),
            )
            self._sizes = self._prior.tuned(observed, self._sizes, steps if left == 1 else 0)
            self.process = Process(self._prior, self._sizes, observed)
            change = _LOG_ODDS_UNIT * self.process.mean(inputs) - odds
            odds = odds + change.clip(-_LONGEST_CHANGE, _LONGEST_CHANGE)
        self._fitted = True

    def noise(self, inputs: Encoded, means: Array, runs: int) -> Array:
        chance = _chance((_LOG_ODDS_UNIT * means).clip(-_SUREST_LOG_ODDS, _SUREST_LOG_ODDS))
        return np.diag(1 / (runs * chance * (1 - chance) * _LOG_ODDS_UNIT**2))


def _chance(log_odds: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-log_odds)))
