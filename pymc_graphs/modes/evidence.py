"""What the E-step needs from each kind of data, in the units of the prior."""

from functools import cached_property

import numpy as np
import scipy
from scipy.special import gammaln

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.copula import Scores, log_rank_likelihood
from pymc_graphs.kernels.latent.hidden_rows import score_bounds
from pymc_graphs.kernels.latent.missing import distances, expect, find_patterns
from pymc_graphs.kernels.numerics.linalg import cholesky

# Stochastic iterations that each replace the average, before it starts to accumulate.
_BURN_IN = 15
_SWEEPS_AN_ITERATION = 2
# Nearer to 2 degrees of freedom, a few rows would decide the size of the covariance.
_LEAST_NU, _MOST_NU = 3.0, 1000.0


def _normal_log_likelihood(omega: Array, n: int, scatter: Array) -> float:
    log_root = np.log(cholesky(omega).diagonal()).sum() - 0.5 * len(omega) * np.log(2.0 * np.pi)
    return float(n * log_root - 0.5 * np.vdot(scatter, omega))


class NormalEvidence:
    """Normal rows, in which NaN is a missing cell. Their mean is 0 unless it is ``free``.

    The observed cells' means are biased unless cells are missing completely at random, so a free
    mean is estimated along with the matrix. Complete rows are taken to be centred already.
    """

    tolerance = 1e-6
    nu = np.inf

    def __init__(self, rows: Array, *, free: bool = False) -> None:
        missing = np.isnan(rows)
        self.n = len(rows)
        self.residuals = np.where(missing, 0.0, rows)
        self._patterns = find_patterns(missing) if missing.any() else None
        self.scatter = self.residuals.T @ self.residuals
        self.mean = np.zeros(rows.shape[1])
        self._free = free and missing.any()
        self._weights = np.ones(self.n)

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
        shift = np.average(self.residuals, axis=0, weights=self._weights)
        self.mean, self.residuals = self.mean + shift, self.residuals - shift
        self.scatter = self.scatter - self._weights.sum() * np.outer(shift, shift)
        return float(np.abs(shift).max())

    def log_likelihood(self, omega: Array) -> float:
        return self.expect(omega)

    def held_out(self, rows: Array) -> "NormalEvidence":
        """Return the evidence of other rows, under all that has been estimated from these."""
        return NormalEvidence(rows - self.mean)


class StudentEvidence(NormalEvidence):
    """Student t rows whose covariance is the matrix's inverse. ``nu`` is learned unless given.

    A row is normal given a weight, which multiplies the matrix and is Gamma(nu / 2, nu / 2 - 1).
    """

    def __init__(self, rows: Array, *, free: bool = False, nu: float | None = None) -> None:
        super().__init__(rows)
        self._free, self._learns_nu = free, nu is None
        self.nu = _MOST_NU if nu is None else nu
        self._sizes = np.sum(~np.isnan(rows), axis=1)

    def expect(self, omega: Array) -> float:
        """First move a learned ``nu`` to its best value, as in Liu and Rubin (1994)."""
        if self._patterns is None:
            self.scatter = self.residuals.T @ self.residuals
        as_normal = super().expect(omega)
        # With its gaps at their conditional means, a row has the distance of its observed cells.
        squares, sizes = distances(self.residuals, omega), self._sizes

        def loss(inverse_nu: float) -> float:
            """Return the log likelihood of normal rows, less that of these."""
            nu = 1.0 / inverse_nu
            gains = gammaln(0.5 * (nu + sizes)) - gammaln(0.5 * nu) + 0.5 * squares
            gains -= 0.5 * sizes * np.log(0.5 * nu - 1.0)
            return -float(np.sum(gains - 0.5 * (nu + sizes) * np.log1p(squares / (nu - 2.0))))

        if self._learns_nu:
            bounds, options = (1.0 / _MOST_NU, 1.0 / _LEAST_NU), {"xatol": 1e-9}
            self.nu = 1.0 / scipy.optimize.minimize_scalar(loss, bounds=bounds, options=options).x
        self._weights = (self.nu + sizes) / (self.nu - 2.0 + squares)
        change = (self.residuals.T * (self._weights - 1.0)) @ self.residuals
        self.scatter = self.scatter + 0.5 * (change + change.T)
        return as_normal - loss(1.0 / self.nu)

    def held_out(self, rows: Array) -> NormalEvidence:
        return StudentEvidence(rows - self.mean, nu=self.nu)


class CopulaEvidence:
    """Ranks. The expected scatter matrix is a stochastic average: section 4 of the paper."""

    tolerance = 1e-3
    nu = np.inf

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
