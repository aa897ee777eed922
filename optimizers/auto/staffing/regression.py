"""A local model of each measure: its cube root is linear in the staff of the intervals around it.

The papers take one simulation for each interval's slope. Here every interval is perturbed at once,
on common random numbers, and the slopes come from a distributed-lag regression. The intervals of
one output share a lag profile, scaled by the square root of the staff. That is the prior for each
one's own level and slopes, in which plans that are further away have less weight.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.evaluator.staffing import StaffingProblem

# Staff so many intervals before a measure's own, in bins. Later staff end a long wait.
_LAGS = [
    (0, 0),
    (1, 1),
    (-1, -1),
    (2, 2),
    (-2, -2),
    (3, 3),
    (4, 5),
    (-4, -3),
    (6, 8),
    (-8, -5),
    (9, 13),
    (14, 21),
    (22, 34),
]
_OWN_EFFECT, _PROFILE_SD = -0.4, 0.3  # of a root of the staff, as shares of a typical root
_SCALE_SD, _SHAPE_SD, _LEAST_SD = 0.3, 0.25, 0.03  # by which an interval departs from the profile
_MISFIT = 0.1  # of a change's gross effect, for each root of the staff that it spans
_PAIRED_NOISE = 0.25  # of one run's variance, under common random numbers
_SIGNIFICANT, _FAINT = 2.5, 0.02


def root(values: Array) -> Array:
    return np.asarray(np.cbrt(values.clip(min=0)))


class Sample(NamedTuple):
    """Independent runs of one plan: the mean and variance of its values, and their number."""

    x: Array
    mean: Array
    variance: Array
    runs: int


@dataclass
class Data:
    """experiments: plans that share their seeds, with the mean of each one's values."""

    is_common: bool
    samples: list[Sample] = field(default_factory=list)
    experiments: list[tuple[Array, Array, int]] = field(default_factory=list)


class LocalFit:
    """Around the plan `x`. `sizes` are the measures' roots near which the fit should be best.

    roots, errors, noise: each measure's root at `x`, its standard error, and the sd of one run.
    slopes, doubts: the roots' slopes and their errors, as sparse [measure, team × interval].
    """

    def __init__(self, problem: StaffingProblem, data: Data, x: Array, sizes: Array) -> None:
        self._problem, self.x, count = problem, x, problem.measures
        self._scale = 1 / np.sqrt(problem.staff(x).sum(axis=0).clip(min=1))
        self._bins = _lag_bins(problem.intervals, problem.repeat)
        runs = np.array([each.runs for each in data.samples])[:, np.newaxis]
        means, variances = (
            np.nan_to_num([getattr(s, k) for s in data.samples]) for k in ("mean", "variance")
        )
        roots = root(means[:, :count])
        variances = variances[:, :count] / (3 * np.maximum(roots, sizes / 2) ** 2) ** 2
        # A plan far on either side of the target says little of the noise or the slopes there.
        relevance = 1 / (1 + (3 * (roots / sizes - 1)) ** 4)
        weights = relevance * (runs - 1)
        noise = (weights * variances).sum(axis=0) / weights.sum(axis=0).clip(min=1e-300)
        self.noise = np.sqrt(noise) + 1e-6 * sizes
        roots = roots + (variances / runs / roots.clip(min=sizes / 2))  # a root of a mean is biased

        features, changes, precisions = self._experiments(data, sizes)
        profile, sd = self._profiles(features, changes, precisions, sizes)
        levels = self._features(np.array([each.x for each in data.samples]))
        variances = self.noise**2 / runs + self._misfit(levels, profile, relevance) ** 2
        precisions = 1 / (1 / precisions + self._misfit(features, profile, 1) ** 2)

        # Bayesian linear regression, on the level and on departures from the profile.
        axes = np.concatenate(
            [_SCALE_SD * profile[..., np.newaxis], sd[..., np.newaxis] * np.eye(sd.shape[1])],
            axis=2,
        )
        stacked = np.concatenate([levels, features])
        is_level = (np.arange(len(stacked)) < len(levels))[:, np.newaxis, np.newaxis]
        design = np.concatenate(
            [
                np.broadcast_to(is_level, (*stacked.shape[:2], 1)),
                np.einsum("kif,ifa->kia", stacked, axes),
            ],
            axis=2,
        )
        residuals = np.concatenate([roots, changes]) - np.einsum("kif,if->ki", stacked, profile)
        weighted = (
            design * np.concatenate([1 / variances, precisions])[..., np.newaxis]
        ).transpose(1, 2, 0)
        prior = np.diag(np.r_[1e-9, np.ones(axes.shape[2])])
        covariance = np.linalg.inv(weighted @ design.transpose(1, 0, 2) + prior)
        fitted = (covariance @ (weighted @ residuals.T[..., np.newaxis]))[..., 0]
        self.roots, self.errors = fitted[:, 0].clip(min=0), np.sqrt(covariance[:, 0, 0].clip(min=0))
        slopes = profile + np.einsum("ifa,ia->if", axes, fitted[:, 1:])
        slopes = np.where(slopes * profile > 0.1 * profile**2, slopes, 0.1 * profile)
        doubts = np.sqrt(((axes @ covariance[:, 1:, 1:]) * axes).sum(axis=2).clip(min=0))
        self.slopes, self.doubts = self._by_cell(slopes), self._by_cell(doubts * (profile != 0))

    def _features(self, plans: Array) -> Array:
        """As [plan, measure, team × bin]: the scaled change of staff in each bin of lags."""
        problem = self._problem
        changes = (problem.cover @ (plans - self.x).T).T.reshape(
            -1, problem.intervals
        ) * self._scale
        binned = np.stack([(each @ changes.T).T for each in self._bins], axis=-1)
        by_team = binned.reshape(len(plans), -1, problem.intervals, len(self._bins)).swapaxes(1, 2)
        return np.asarray(
            by_team.reshape(len(plans), problem.intervals, -1)[:, problem.interval_of]
        )

    def _experiments(self, data: Data, sizes: Array) -> tuple[Array, Array, Array]:
        """Features, roots and precisions, each less its mean among the plans that share seeds."""
        found = []
        for plans, values, runs in data.experiments or [(self.x[np.newaxis], sizes[np.newaxis], 1)]:
            features, roots = self._features(plans), root(values[:, : len(sizes)])
            relevance = np.nan_to_num(1 / (1 + (2 * (roots.mean(axis=0) / sizes - 1)) ** 4))
            variance = self.noise**2 / runs * (_PAIRED_NOISE if data.is_common else 1)
            precisions = np.tile(
                relevance / (variance + (0.01 * sizes) ** 2) + 1e-12, (len(plans), 1)
            )
            found.append(
                (
                    features - features.mean(axis=0),
                    np.nan_to_num(roots - roots.mean(axis=0)),
                    precisions,
                )
            )
        features, changes, precisions = map(np.concatenate, zip(*found, strict=True))
        return features, changes, precisions

    def _profiles(
        self, features: Array, changes: Array, precisions: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """For each measure, its block's lag profile and how far its slopes may depart from it."""
        intervals, bins = self._problem.intervals, len(self._bins)
        teams = features.shape[2] // bins
        widths = np.tile([each.sum(axis=1).max() for each in self._bins], teams)
        is_own = np.arange(teams * bins) % bins == 0
        profiles = []
        for block in (slice(first, first + intervals) for first in range(0, len(sizes), intervals)):
            design = (features[:, block] * sizes[block, np.newaxis]).reshape(-1, teams * bins)
            weights, prior = precisions[:, block].ravel(), _OWN_EFFECT * is_own
            residuals = changes[:, block].ravel() - design @ prior
            information = design.T @ (weights[:, np.newaxis] * design)
            penalty = np.diag(widths**2 / _PROFILE_SD**2)
            spread = 1.0
            for _ in range(2):  # the second time, allowing for the scatter that the first showed
                covariance = np.linalg.inv(information / spread + penalty)
                shift = covariance @ design.T @ (weights * residuals) / spread
                spread = max(float(np.mean(weights * (residuals - design @ shift) ** 2)), 1)
            profile, errors = prior + shift, np.sqrt(covariance.diagonal())
            matters = np.abs(profile) * widths > _FAINT * np.abs(profile).max()
            is_clear = matters & (np.abs(profile) > _SIGNIFICANT * errors)
            # One team alone can only help. Among several, one may pass work on to another.
            kept = np.where(profile < 0, is_clear | is_own, is_clear & (teams > 1))
            profiles.append(np.where(kept, profile, -_FAINT * is_own * (teams == 1)))
        profile = np.repeat(profiles, intervals, axis=0) * sizes[:, np.newaxis]
        least = _LEAST_SD * np.abs(profile).max(axis=1, keepdims=True) * (profile != 0) / widths
        return profile, _SHAPE_SD * np.abs(profile) + least

    def _misfit(self, features: Array, profile: Array, relevance: Array | int) -> Array:
        gross = np.einsum("kif,if->ki", np.abs(features), np.abs(profile))
        span = gross / np.abs(profile).sum(axis=1).clip(min=1e-300)
        return np.asarray(_MISFIT * gross * (1 + span) / np.sqrt(relevance))

    def _by_cell(self, by_bin: Array) -> Any:
        """From [measure, team × bin] to sparse [measure, team × interval]."""
        from scipy.sparse import csr_array

        intervals, (measures, width) = self._problem.intervals, by_bin.shape
        pairs = [each.nonzero() for each in self._bins]
        own, staffed = np.concatenate(pairs, axis=1)
        bins = np.repeat(np.arange(len(pairs)), [len(first) for first, _ in pairs])
        teams = np.arange(width // len(pairs))[:, np.newaxis, np.newaxis]
        rows = np.add.outer(np.arange(0, measures, intervals), own)
        values = by_bin[rows, teams * len(pairs) + bins] * self._scale[staffed]
        places = np.broadcast_arrays(rows, teams * intervals + staffed)
        kept, shape = values != 0, (measures, len(teams) * intervals)
        return csr_array((values[kept], tuple(each[kept] for each in places)), shape)


@lru_cache(maxsize=4)
def _lag_bins(intervals: int, repeat: bool) -> list[Any]:
    """For each bin, a sparse [interval, interval] that picks the staff in it. None is in two."""
    from scipy.sparse import csr_array

    bins, taken, rows = [], set[int](), np.arange(intervals)
    for first, last in _LAGS:
        within = {
            lag % intervals if repeat else lag
            for lag in range(first, last + 1)
            if abs(lag) < intervals
        }
        if lags := sorted(within - taken):
            taken.update(lags)
            columns = rows[:, np.newaxis] - lags
            inside = repeat | ((columns >= 0) & (columns < intervals))
            pairs = np.nonzero(inside)[0], columns[inside] % intervals
            bins.append(csr_array((np.ones(inside.sum()), pairs), (intervals, intervals)))
    return bins
