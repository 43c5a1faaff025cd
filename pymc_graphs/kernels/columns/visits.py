"""Spending more of a sweep on the nodes whose edges mix slowly.

A few edges usually make most of the Monte Carlo error. The plan is revised a few times early in a
chain. Any plan leaves the posterior invariant, and after the last revision the chain is Markov.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices

# Probabilities are averaged over this many sweeps, which leaves only the slow ones varying.
_STRETCH = 10
# In stretches: those that are burn-in, and those after which the plan is revised.
_BURN_IN, _REVISIONS = 5, (20, 40, 90)
_MOST_EXTRA = 30


class Visits:
    """``order`` lists every node, and then the slow ones again, up to about as many."""

    def __init__(self, p: int) -> None:
        self.order: Indices = np.arange(p)
        self._sums: Array | None = np.zeros((3, p, p))
        self._sweeps = self._stretches = 0

    def observe(self, chances: Array, sweeps: int) -> None:
        """Take note of the edges' mean conditional probabilities over some sweeps."""
        if self._sums is None:
            return
        recent, total, squares = self._sums
        recent += sweeps * chances
        self._sweeps += sweeps
        if self._sweeps < _STRETCH:
            return
        self._stretches += 1
        if (count := self._stretches - _BURN_IN) > 0:
            recent /= self._sweeps
            total += recent
            squares += recent * recent
        recent[:], self._sweeps = 0.0, 0
        if self._stretches in _REVISIONS:
            self.order = plan(np.maximum(squares / count - (total / count) ** 2, 0.0).sum(axis=1))
        if self._stretches == _REVISIONS[-1]:
            self._sums = None


def plan(variances: Array) -> Indices:
    """Spread out extra visits, in proportion to about the root of each node's variance."""
    p, weights = len(variances), variances**0.6 + 1e-12
    extra = np.clip(2.5 * weights / weights.mean() - 1.7, 0, _MOST_EXTRA).astype(int)
    times = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in extra])
    return np.r_[np.arange(p), np.repeat(np.arange(p), extra)[np.argsort(times, kind="stable")]]
