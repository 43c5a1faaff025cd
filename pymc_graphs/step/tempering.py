"""Crossing between modes by way of graphs in which edges are cheaper.

Where two modes are joined only through graphs with several useless edges, a bonus on the edges' log
odds lowers the barrier. The chain climbs a ladder of such bonuses and comes down again, and only
the foot of the ladder is ever stored. A step between two levels needs only the number of edges.

This is simulated tempering (Marinari and Parisi 1992), with a direction that turns only when a step
is refused. Seen at the foot, the chain keeps its posterior whatever weights the levels have. So it
may hold the model's other variables fixed, which replicas with states of their own could not.
A move whose latent variables would hold the graph in its mode can redraw them at each level.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_graphs.analysis.plan import GraphPlan
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.step.sampler import Sampler, SamplerState

# The levels of a ladder that is chosen without being asked for, and the most nodes that get one.
# In a larger graph the steps are too small to lower any barrier.
_AUTOMATIC_LEVELS, _MOST_NODES = 4, 30
# A step is worth this many standard deviations of the number of edges, up to the largest bonus.
_STEP, _LARGEST_STEP = 1.5, 0.8
# The means forget over so many visits, or over the latest third of them.
_MEMORY = 20
# The levels follow the means in tuning, and for so many visits at the least. After that they are
# revised only each time that the visits have grown by this factor.
_LEAST_LEARNING, _GROWTH = 200, 1.5
# Each level's log weight is lowered by this much more, so that climbs are seldom long.
_GRAVITY = 0.15


def automatic_levels(plan: GraphPlan) -> int:
    """Return several levels if a small graph has a term that gives it several modes, or else 1."""
    is_wanted = any(term.wants_tempering for matrix in plan.matrices for term in matrix.terms)
    return _AUTOMATIC_LEVELS if is_wanted and plan.priors[0].type.shape[-1] <= _MOST_NODES else 1


class Levels(NamedTuple):
    """The rise of the bonus from one level to the next, and the edges that each one expects."""

    step: float
    means: Array
    # The mean number of levels that a climb visits, counting the foot.
    length: float

    def log_ratio(self, level: int, direction: int, count: float) -> float:
        """The weights undo the rise of the log normalising constant, whose slope is the mean."""
        if level + direction == len(self.means):
            return -np.inf
        expected = 0.5 * (self.means[level] + self.means[level + direction])
        return direction * (self.step * (count - expected) - _GRAVITY)


class Ladder:
    """Learns the mean number of edges at each level, and so makes all about equally likely.

    Tuning is too short for that: an error of one edge in each mean can keep a chain at the top for
    thousands of sweeps, or from ever getting there. So the levels in use are revised ever more
    rarely for as long as the chain runs, which keeps its limit (Chimisov et al. 2018).
    """

    def __init__(self, levels: int) -> None:
        self._variance = 0.0
        self._means, self._visits = np.zeros(levels), np.zeros(levels, int)
        self._length, self._climbs = 2.0 * levels - 1.0, 0
        self._revise()

    def __len__(self) -> int:
        return len(self._means)

    @property
    def _step(self) -> float:
        return min(_LARGEST_STEP, _STEP / np.sqrt(self._variance + 1e-9))

    def climb(
        self,
        rng: np.random.Generator,
        sampler: Sampler[SamplerState],
        state: SamplerState,
        tune: bool,
        sweep: Callable[[], object],
    ) -> None:
        """Go up from the foot, with a ``sweep`` at each level, until the chain is back there."""
        if not sampler.has_free_edges(state):
            return
        level, direction = 0, 1
        for length in itertools.count(1):
            count = 0.5 * np.count_nonzero(sampler.edges(state))
            self._learn(level, count)
            if tune or not _LEAST_LEARNING < self._visits.sum() < self._next_revision:
                self._revise()
            if self.levels.log_ratio(level, direction, count) > -rng.standard_exponential():
                level += direction
            else:
                direction = -direction
            if level == 0:
                self._climbs += 1
                self._length += (length - self._length) / _memory(_MEMORY + self._climbs)
                return
            with sampler.favouring_edges(state, level * self.levels.step):
                sweep()

    def _revise(self) -> None:
        self.levels = Levels(self._step, self._means.copy(), self._length)
        self._next_revision = _GROWTH * self._visits.sum()

    def _learn(self, level: int, count: float) -> None:
        self._visits[level] += 1
        error = count - self._means[level]
        self._means[level] += error / _memory(self._visits[level])
        if self._visits[level] > 1:
            self._variance += (error**2 - self._variance) / _memory(self._visits.sum())
        # The mean rises at the rate of the variance. So drag along the levels that have not been
        # visited of late, whose stale means could keep the chain from ever coming down.
        rise = (np.arange(len(self._means)) - level) * (2.0 * self._step * self._variance + 1.0)
        bounds = self._means[level] + np.sort([0.0 * rise, rise], axis=0)
        self._means = np.clip(self._means, *bounds)


def _memory(visits: int) -> float:
    return min(visits, max(_MEMORY, visits / 3))
