"""The replications of the candidates so far, and the estimates that the procedures need."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic
from desim.diagnostics.shadowing import shadowed_outputs
from desim.errors import UnstableError
from desim.estimate.intervals import zero_event_bound
from desim.execution.jobs import Job, NotFinite, Outcome, require_stable
from desim.execution.runner import Runner
from desim.outputs import Outputs, Settings, point_values
from desim.outputs.censoring import with_censored_waits
from desim.outputs.pooling import PooledCounts, counts_in
from desim.outputs.quantity import expectations_of, quantity
from desim.run import Run, pairing_diagnostics
from optimizers.evaluator import SEARCH
from optimizers.problem.distances import noisy_distances
from optimizers.problem.expressions import Expression, objective_at


class SelectionState:
    """Each candidate's `scores`, signed so that less is better. An unstable one is eliminated."""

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
        self._objective, self._sign, runner.needed = objective, sign, objective.names
        self._candidates = [_CandidateRuns(objective, settings) for settings in self._settings]
        self._event_size: float | None = None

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
            score = self._candidates[i].score(job, outcome, self._runner.seed)
            if not isinstance(score, UnstableError):
                self.scores[i].append(self._sign * score)
                continue
            self.stable[i] = False
            self.scores[i].append(np.inf)
            if not self.stable.any():
                if isinstance(score, NotFinite):
                    require_stable([score])
                raise UnstableError(f"Every candidate is unstable. The last: {score}")

    def run_of(self, index: int) -> Run:
        outcomes = self._candidates[index].outcomes
        if not all(isinstance(each, Cycles) for each in outcomes):  # as from an older journal
            outcomes = [point_values(o) if isinstance(o, Cycles) else o for o in outcomes]
        return Run(self._runner.model, self._settings[index], outcomes, self._runner.seed, 0.95)

    def diagnostics(self, names: Sequence[str], best: int) -> list[Diagnostic]:
        """Why candidates were dropped, and what is wrong with the runs of those that were not."""
        found = []
        for i, (name, candidate) in enumerate(zip(names, self._candidates, strict=True)):
            if isinstance(candidate.failure, NotFinite):
                text = f"{name} gave no finite result, and was dropped. {candidate.failure}"
                found.append(Diagnostic("not_finite", text))
            elif candidate.failure is not None:
                found.append(Diagnostic("unstable", f"{name} is unstable, and was dropped."))
            elif candidate.outcomes and (i == best or self.is_unreliable(i)):
                place = Diagnostic.at if i == best else Diagnostic.aside
                found += [place(each, str(name)) for each in self.run_of(i).diagnostics]
            found += candidate.shadowed.values()
        if self._candidates[best].outcomes:
            found += noisy_distances([self._objective], self.run_of(best).unpooled_noise())
        if self.common:
            means = self.means()
            best_two = [i for i in means.argsort()[:2].tolist() if np.isfinite(means[i])]
            found += pairing_diagnostics({names[i]: self.run_of(i) for i in best_two})
        return list(dict.fromkeys(found))

    def is_unreliable(self, index: int) -> bool:
        """Whether a diagnostic leaves the bias of its objective unbounded."""
        has_runs = bool(self._candidates[index].outcomes)
        return has_runs and self.run_of(index).bias_bound(self._objective.names) == np.inf

    def rare_event_variances(self) -> Array:
        """The variance that an event too rare to estimate yet adds to each candidate's score."""
        if self._event_size is None:
            usable = np.flatnonzero(self.stable & (self.counts > 0)).tolist()
            self._event_size = max((self._unobserved_event_size(i) for i in usable), default=0.0)
        runs = [np.array(own) for own in compress(self.scores, self.stable) if own]
        rare = [np.ptp(own) for own in runs if 2 * (own == np.median(own)).sum() > len(own)]
        return np.asarray(max([self._event_size, *rare]) ** 2 / (self.counts + 1))

    def _unobserved_event_size(self, index: int) -> float:
        """How much one event would change a score, among outputs that have not varied yet."""
        run = self.run_of(index)
        down, up = run.unobserved_margins(objective_at(self._objective, run.settings))
        size = float(up - down)
        return size / zero_event_bound(run.n, run.level) if np.isfinite(size) else 0.0

    def means(self) -> Array:
        """Each candidate's mean, adjusted for unequal numbers of replications.

        Under common random numbers, a candidate that stopped early has missed the shared noise of
        the later replications. The most replicated candidate is a control variate for that noise.
        """
        return self._adjusted()[0]

    def sds(self) -> Array:
        variances = [
            np.var(scores, ddof=1) if usable and len(scores) > 1 else 0.0
            for scores, usable in zip(self.scores, self.stable, strict=True)
        ]
        return np.asarray(np.sqrt(self.rare_event_variances() + np.array(variances)) * self.stable)

    def probability_correct(self, best: int) -> float:
        """The Bonferroni lower bound on the PCS of `best`, from the estimates."""
        from scipy.special import stdtr

        others = self.stable & (np.arange(len(self.scores)) != best)
        if not others.any():
            return 1.0
        counts = self.counts
        if counts[self.stable].min() < 3:
            return np.nan
        means, residual, slopes, shared_variance = self._adjusted()
        residual = residual + self.rare_event_variances() / counts.clip(min=1)
        variance = residual + residual[best] + (slopes - slopes[best]) ** 2 * shared_variance
        gaps, se = (means - means[best])[others], np.sqrt(variance[others])
        with np.errstate(invalid="ignore", divide="ignore"):
            # An exact tie is no mistake: either candidate is a best one.
            t = np.where((se == 0) & (gaps == 0), np.inf, gaps / se)
        error_probabilities = stdtr(np.minimum(counts[others], counts[best]) - 2, -t)
        return float(max(1 - error_probabilities.sum(), 0))

    def _adjusted(self) -> tuple[Array, Array, Array, float]:
        """The adjusted means, their residual variances and slopes, and the control's variance."""
        size = len(self.scores)
        means, variances, slopes = np.full(size, np.inf), np.zeros(size), np.zeros(size)
        control = np.array(self.scores[int((self.counts * self.stable).argmax())])
        for i in np.flatnonzero(self.stable & (self.counts > 0)):
            scores = np.array(self.scores[i])
            n, deviations = len(scores), control[: len(scores)] - control[: len(scores)].mean()
            if self.common and n > 2 and deviations.any():
                slopes[i] = deviations @ (scores - scores.mean()) / (deviations @ deviations)
            means[i] = scores.mean() + slopes[i] * (control.mean() - control[:n].mean())
            variances[i] = np.var(scores - slopes[i] * deviations) / max(n - 1 - self.common, 1)
        control_variance = float(control.var() / len(control)) if len(control) else 0.0
        return means, variances, slopes, control_variance


class _CandidateRuns:
    """One candidate's outcomes. `failure` is why it was eliminated, if it was."""

    def __init__(self, objective: Expression, settings: Settings) -> None:
        self._objective, self._names = objective, objective.names
        self._statistic = objective_at(objective, settings)
        self.outcomes: list[Outputs | Cycles] = []
        self.shadowed: dict[str, Diagnostic] = {}
        self.failure: UnstableError | None = None
        self._pooled: Cycles | None = None
        self._counts: dict[str, PooledCounts] = {}
        self._sum = 0.0

    def score(self, job: Job, outcome: Outcome, seed: int) -> float | UnstableError:
        """A pseudo-value: the mean of the scores so far is always the pooled estimate."""
        if not isinstance(outcome, UnstableError):
            self.outcomes.append(outcome)
            if len(self.outcomes) == 1:
                self.shadowed = shadowed_outputs(self._names, job.settings, point_values(outcome))
            score = self._increment(with_censored_waits(outcome))
            if np.isfinite(score):
                self._sum += score
                return score
            message = f"The objective is {score}.\n{job.reproduction(seed)}"
            outcome = NotFinite(message, bool(np.isnan(score)))
        self.failure = self.failure or outcome
        return outcome

    def _increment(self, outcome: Outputs | Cycles) -> float:
        is_first = len(self.outcomes) == 1
        if not isinstance(outcome, Cycles) and (counts := self._counts_of(outcome)):
            return self._count_increment(outcome, counts)
        if not (isinstance(outcome, Cycles) and (is_first or self._pooled is not None)):
            return float(quantity(self._statistic, [point_values(outcome)]).mean)
        parts = [outcome.only(self._names), *([] if self._pooled is None else [self._pooled])]
        self._pooled = Cycles.pool(parts).grouped(1)
        estimate = float(quantity(self._statistic, [self._pooled]).mean)
        return len(self.outcomes) * estimate - self._sum

    def _counts_of(self, outcome: Outputs) -> dict[str, PooledCounts]:
        """Those behind its pooled outputs, and its part in each `expected(...)` of any others."""
        counts, means = dict(counts_in(outcome, self._names)), expectations_of(self._statistic)
        unpooled = outcome.keys() - counts.keys()
        return counts | {
            key: PooledCounts(means[key](outcome), 1.0)
            for key, inner in self._objective.expectations.items()
            if inner.names & unpooled
        }

    def _count_increment(self, outcome: Outputs, own: Mapping[str, PooledCounts]) -> float:
        """This replication's value, plus the change that its counts make in each earlier one's."""
        before = outcome | {name: counts.value for name, counts in self._counts.items()}
        for name, counts in own.items():
            self._counts[name] = self._counts[name] + counts if name in self._counts else counts
        after = outcome | {name: counts.value for name, counts in self._counts.items()}
        value = float(self._statistic(after))
        return value + (len(self.outcomes) - 1) * (value - float(self._statistic(before)))
