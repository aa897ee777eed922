"""The replications of a few candidates, and what they say about which is best."""

from collections.abc import Mapping

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.errors import ModelError, UnstableError
from desim.execution.jobs import Job
from desim.execution.runner import Runner
from desim.outputs import Settings, point_values
from optimizers.evaluator import SEARCH
from optimizers.expressions import Expression
from optimizers.problem import one_number


class Contest:
    """Scores are signed so that less is better. An unstable candidate drops out."""

    def __init__(
        self,
        runner: Runner,
        candidates: Mapping[str, Settings],
        objective: Expression,
        sign: int,
        budget: int,
        common: bool,
    ) -> None:
        self.budget, self.common = budget, common
        self.scores: list[list[float]] = [[] for _ in candidates]
        self.stable: BoolArray = np.ones(len(candidates), bool)
        self._runner, self._settings = runner, list(candidates.values())
        self._objective, self._sign = objective, sign

    @property
    def counts(self) -> IntArray:
        return np.array([len(scores) for scores in self.scores])

    @property
    def remaining(self) -> int:
        return self.budget - self._runner.calls

    def extend(self, extra: IntArray) -> None:
        """Run `extra[i]` more replications of each stable candidate i."""
        size = len(self.scores)
        wanted = [
            (i, number)
            for i, count in enumerate(self.counts.tolist())
            for number in range(count, count + extra[i] * self.stable[i])
        ]
        jobs = [
            Job(self._settings[i], SEARCH + (number if self.common else number * size + i), False)
            for i, number in wanted
        ]
        for outcome, job, (i, _) in zip(self._runner.run(jobs), jobs, wanted, strict=True):
            if isinstance(outcome, UnstableError):
                self.stable[i] = False
                self.scores[i].append(np.inf)
                if not self.stable.any():
                    raise UnstableError(f"Every candidate is unstable. The last: {outcome}")
                continue
            score = one_number(self._objective, {**point_values(outcome), **job.settings})
            if not np.isfinite(score):
                raise ModelError(
                    f"The objective is {score}.\n{job.reproduction(self._runner.seed)}"
                )
            self.scores[i].append(self._sign * score)

    def means(self) -> Array:
        """Each candidate's mean, made comparable although they have had different replications.

        Under common random numbers, a candidate that stopped early has missed the good or bad
        luck of the later seeds. The most replicated candidate shows that luck, and regression on
        it corrects for it.
        """
        return self._adjusted()[0]

    def sds(self) -> Array:
        return np.array(
            [
                np.std(scores, ddof=1) if usable and len(scores) > 1 else 0.0
                for scores, usable in zip(self.scores, self.stable, strict=True)
            ]
        )

    def probability_correct(self, best: int) -> float:
        """Bonferroni's lower bound on the chance that `best` is truly best, from the estimates."""
        from scipy.special import stdtr

        rivals = self.stable & (np.arange(len(self.scores)) != best)
        if not rivals.any():
            return 1.0
        counts = self.counts
        if counts[self.stable].min() < 3:
            return np.nan
        means, own_variance, slopes, shared_variance = self._adjusted()
        variance = (
            own_variance + own_variance[best] + (slopes - slopes[best]) ** 2 * shared_variance
        )
        gaps, se = (means - means[best])[rivals], np.sqrt(variance[rivals])
        with np.errstate(invalid="ignore", divide="ignore"):
            # An exact tie is no mistake: either candidate is a best one.
            t = np.where((se == 0) & (gaps == 0), np.inf, gaps / se)
        mistakes = stdtr(np.minimum(counts[rivals], counts[best]) - 2, -t)
        return float(max(1 - mistakes.sum(), 0))

    def _adjusted(self) -> tuple[Array, Array, Array, float]:
        size = len(self.scores)
        means, variances, slopes = np.full(size, np.inf), np.zeros(size), np.zeros(size)
        guide = np.array(self.scores[int((self.counts * self.stable).argmax())])
        for i in np.flatnonzero(self.stable & (self.counts > 0)):
            scores = np.array(self.scores[i])
            n, luck = len(scores), guide[: len(scores)] - guide[: len(scores)].mean()
            if self.common and n > 2 and luck.any():
                slopes[i] = luck @ (scores - scores.mean()) / (luck @ luck)
            means[i] = scores.mean() + slopes[i] * (guide.mean() - guide[:n].mean())
            variances[i] = np.var(scores - slopes[i] * luck) / max(n - 1 - self.common, 1)
        return means, variances, slopes, float(guide.var() / len(guide)) if len(guide) else 0.0
