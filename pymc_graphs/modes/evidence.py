"""What the E-step needs from each kind of data, in the units of the prior."""

from functools import cached_property

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.copula import Scores, log_rank_likelihood
from pymc_graphs.kernels.latent.hidden_rows import score_bounds
from pymc_graphs.kernels.latent.missing import expect, find_patterns
from pymc_graphs.kernels.numerics.linalg import cholesky

# Stochastic iterations that each replace the average, before it starts to accumulate.
_BURN_IN = 15
_SWEEPS_AN_ITERATION = 2


def _normal_log_likelihood(omega: Array, n: int, scatter: Array) -> float:
    log_root = np.log(cholesky(omega).diagonal()).sum() - 0.5 * len(omega) * np.log(2.0 * np.pi)
    return float(n * log_root - 0.5 * np.vdot(scatter, omega))


class NormalEvidence:
    """Normal rows, in which NaN is a missing cell. Their mean is 0 unless it is ``free``.

    The observed cells' means are biased unless cells are missing completely at random, so a free
    mean is estimated along with the matrix. Complete rows are taken to be centred already.
    """

    tolerance = 1e-6

    def __init__(self, rows: Array, *, free: bool = False) -> None:
        missing = np.isnan(rows)
        self.n = len(rows)
        self.residuals = np.where(missing, 0.0, rows)
        self._patterns = find_patterns(missing) if missing.any() else None
        self.scatter = self.residuals.T @ self.residuals
        self.mean = np.zeros(rows.shape[1])
        self._free = free and missing.any()

    def restart(self) -> None:
        """Prepare for another fit."""

    def expect(self, omega: Array) -> float:
        """Set ``scatter`` to its expectation, and return the log likelihood."""
        if self._patterns is None:
            return _normal_log_likelihood(omega, self.n, self.scatter)
        self.scatter, log_likelihood = expect(self.residuals, omega, self._patterns)
        return log_likelihood

    def maximise_mean(self) -> float:
        """Move a free mean to that of the filled rows, and return its change."""
        if not self._free:
            return 0.0
        shift = self.residuals.mean(axis=0)
        self.mean, self.residuals = self.mean + shift, self.residuals - shift
        self.scatter = self.scatter - self.n * np.outer(shift, shift)
        return float(np.abs(shift).max())

    def log_likelihood(self, omega: Array) -> float:
        return self.expect(omega)


class CopulaEvidence:
    """Ranks. The expected scatter matrix is a stochastic average: section 4 of the paper."""

    tolerance = 1e-3

    def __init__(self, rng: np.random.Generator, table: Array) -> None:
        self.n, self._rng, self._table = len(table), rng, table
        self._scores = Scores(rng, table, anchored=True)
        self.scatter = self._scores.scatter()
        self._count = 0

    def restart(self) -> None:
        self._count = 0

    def expect(self, omega: Array) -> float:
        """Move ``scatter`` towards its expectation, and return the scores' log likelihood."""
        fresh = np.zeros_like(self.scatter)
        for _ in range(_SWEEPS_AN_ITERATION):
            self._scores.sweep(self._rng, omega)
            fresh += self._scores.scatter() / _SWEEPS_AN_ITERATION
        self._count += 1
        self.scatter = self.scatter + (fresh - self.scatter) / max(1, self._count - _BURN_IN)
        return _normal_log_likelihood(omega, self.n, self.scatter)

    def maximise_mean(self) -> float:
        """The scores have mean 0: it is their cut points that move, in `expect`."""
        return 0.0

    def log_likelihood(self, omega: Array) -> float:
        return copula_log_likelihood(omega, *self.boxes)

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """Bounds on the scores, fixed at first use so that later fits are judged on the same ones.

        Observed cells need not be typical of a column with gaps, so their bounds get the mean and
        the spread that their scores have by then.
        """
        missing = np.isnan(self._table)
        seen = np.where(missing, np.nan, self._scores.values.T)
        gaps = missing.any(axis=0)
        centre = np.where(gaps, np.nanmean(seen, axis=0), 0.0)
        spread = np.where(gaps, np.nanstd(seen, axis=0), 1.0)
        low, high = score_bounds(self._table, self._table, np.ones(self.n))
        return centre + spread * low, centre + spread * high


def copula_log_likelihood(omega: Array, low: Array, high: Array) -> float:
    """Every call uses the same random numbers, so that differences between fits are precise."""
    return float(log_rank_likelihood(np.random.default_rng(0), omega, low, high).sum())


Evidence = NormalEvidence | CopulaEvidence
