"""Screening by elementary effects (Morris, 1991), on a grid of four levels.

A trajectory starts at a random point and moves each input once, by two thirds of its range. An
elementary effect is the response's change in one such step, scaled to the whole range. μ*, the mean
of their sizes, ranks the inputs (Campolongo, Cariboni and Saltelli, 2007), and their standard
deviation σ shows curvature or interaction.

We depart from the method in running each trajectory on two seeds, since noise would otherwise give
every input a μ*. An effect's size is then taken with a sign that was found without it: from its
other seed, or from the other trajectories. That errs low, and the plain size errs high, so the
interval runs from the one to the other.
"""

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, IntArray
from desim.estimate import Estimate
from optimizers.sensitivity_analysis.design import (
    Analysis,
    SampledDesign,
    defined_mean,
    mean_of,
    root_of,
)

_LEVELS, _JUMP = 4, 2  # of the grid, and how many of them a step crosses
_LOSS = "The steps to or from them are left out, so those inputs may matter more than is shown."


class Morris(SampledDesign):
    """A block is a trajectory on one seed, and then on another."""

    title, min_blocks, good_blocks = "Morris screening", 4, 15

    @property
    def block_size(self) -> int:
        return 2 * (len(self.inputs) + 1)

    def lay_out(self, blocks: int, rng: Generator) -> tuple[Array, IntArray]:
        inputs, size = self.inputs, len(self.inputs)
        widths = inputs.upper - inputs.lower
        # Each input starts from each level equally often.
        first = rng.permuted(
            (np.arange(blocks)[:, np.newaxis] + rng.integers(_LEVELS, size=size)) % _LEVELS, axis=0
        )
        shares = np.array([first, (first + _JUMP) % _LEVELS]) / (_LEVELS - 1)
        before, after = np.where(inputs.is_integer, (shares * widths).round(), shares * widths)
        option = np.floor(rng.random(first.shape) * (widths + 1))
        other = (option + 1 + np.floor(rng.random(first.shape) * widths)) % (widths + 1)
        before, after = np.where(inputs.is_categorical, [option, other], [before, after])
        self._steps = np.where(
            inputs.is_categorical, np.sign(after - before), (after - before) / widths
        )
        self._turns = rng.permuted(np.tile(np.arange(size), (blocks, 1)), axis=1)
        has_moved = self._turns[:, np.newaxis] < np.arange(size + 1)[:, np.newaxis]
        trajectories = inputs.lower + np.where(
            has_moved, after[:, np.newaxis], before[:, np.newaxis]
        )
        self.points = np.tile(trajectories.clip(max=inputs.upper), (1, 2, 1))
        return self.points, np.repeat([0, 1], size + 1)

    def analyse(self, blocks: int, level: float) -> Analysis:
        runs = np.split(self.values(blocks), 2, axis=1)
        turns, steps = self._turns[:blocks, :, np.newaxis], self._steps[:blocks, :, np.newaxis]
        first, second = (
            np.take_along_axis(np.diff(each, axis=1), turns, 1) / steps for each in runs
        )
        effects = (first + second) / 2
        size = _mean_size(first, second, level)
        crossed = np.take_along_axis(np.diff(np.isnan(runs[0]), axis=1), turns, 1).any(axis=0)
        size = Estimate(size.mean, size.se, size.low, np.where(crossed, np.inf, size.high), level)
        centre, count = defined_mean(effects), (~np.isnan(effects)).sum(axis=0)
        products = (first - centre) * (second - centre) * count / (count - 1).clip(min=1)
        measures = {"effects": size, "mu": mean_of(effects, level)}
        measures["sigma"] = root_of(mean_of(products, level))
        return self.analysis(measures, runs[0], runs[1], level, _LOSS)


def _mean_size(first: Array, second: Array, level: float) -> Estimate:
    """μ*, from the elementary effects on each seed, as [trajectory, input, response]."""
    effects = (first + second) / 2
    by_seed = mean_of((np.sign(first) * second + np.sign(second) * first) / 2, level)
    signed, plain = mean_of(effects, level), mean_of(np.abs(effects), level)
    mean = np.maximum(by_seed.mean, np.abs(signed.mean))
    low = np.where(mean > by_seed.mean, np.maximum(signed.low, -signed.high), by_seed.low).clip(0)
    return Estimate(
        mean, np.where(mean > by_seed.mean, signed.se, by_seed.se), low, plain.high, level
    )
