"""The ECM iteration of Li and McCormick (2019), sections 3 to 5."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.special import gammaln, xlog1py, xlogy

from pymc_graphs.kernels.arrays import Array, Indices, Mask, symmetric
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.latent.missing import distances, expect, find_patterns
from pymc_graphs.kernels.latent.scores import Scores, log_rank_likelihood, score_bounds
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse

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
        self._free = free and bool(missing.any())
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
        self.scatter = self.scatter + symmetric(change)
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


# The ECM iteration: sections 3 and 5 of Li and McCormick (2019).


# Sweeps of the search for a start: random ones, of which the last vote on the graph, then some that
# settle the matrix on that graph.
_RANDOM_SWEEPS, _VOTING_SWEEPS, _SETTLING_SWEEPS = 45, 25, 5
# More than a half, since a share of so few sweeps is noisy and most pairs have no edge.
_MAJORITY = 0.6
# The search learns its slab's variance, as a partial correlation, under InverseGamma(1, rate).
_FIRST_SLAB_VARIANCE, _SLAB_RATE = 0.25, 0.08
# The prior precision that holds an entry at zero, as a multiple of the data's.
_PINNED = 1e8


@dataclass(frozen=True)
class Settings:
    """All of a fit but its data and ``v0``. A fixed ``pi`` replaces the Beta prior."""

    v1: float
    lam: float
    a: float
    b: float
    pi: Array | None
    groups: Indices | None
    a_tau: float
    b_tau: float
    tol: float | None
    max_iter: int


@kernel
def _expect_indicators(
    omega: Array, v0: float, v1: float, pi: Array, groups: Indices, tau: Array
) -> tuple[Array, Array, Array, float]:
    """Return P(slab), the expected precisions, each block's sum of squares, and the log prior."""
    p = len(omega)
    probability, precision, squares = np.zeros((p, p)), np.ones((p, p)), np.zeros(tau.shape)
    total, narrow, wide = 0.0, 1.0 / (v0 * v0), 1.0 / (v1 * v1)
    for j in range(p):
        for k in range(j):
            g, h = groups[j], groups[k]
            square = omega[j, k] ** 2
            # Both densities are divided by the slab's exponential, which is the larger.
            gap = 0.5 * square * tau[g, h] * (narrow - wide)
            slab, spike = pi[j, k] / v1, (1.0 - pi[j, k]) / v0
            if slab > 0.0:
                spike *= np.exp(-gap)
                gap = 0.0
            share = slab / (slab + spike)
            total += np.log(slab + spike) - gap - 0.5 * square * tau[g, h] * wide
            expected = share * wide + (1.0 - share) * narrow
            probability[j, k] = probability[k, j] = share
            precision[j, k] = precision[k, j] = expected * tau[g, h]
            squares[max(g, h), min(g, h)] += square * expected
    return probability, precision, squares, total


def _relative_change(before: Array, after: Array) -> float:
    root = np.sqrt(before.diagonal())
    return float((np.abs(after - before) / root / root[:, None]).max())


class Climber:
    """The state of ECM on one data set. Each `fit` starts where the last one ended."""

    def __init__(self, evidence: Evidence, settings: Settings) -> None:
        self.evidence, self.settings = evidence, settings
        p = self.p = len(evidence.scatter)
        self._groups = np.zeros(p, np.int64) if settings.groups is None else settings.groups
        sizes = np.bincount(self._groups)
        self._pairs = np.tril(np.outer(sizes, sizes), -1) + np.diag(sizes * (sizes - 1) // 2)
        self.tau = np.ones(self._pairs.shape)
        self.pi = np.asarray(min(0.5, 2.0 / p)) if settings.pi is None else settings.pi
        # It only finds the start and picks the entries that move jointly, so its seed is fixed.
        self._rng = np.random.default_rng(0)
        self._chain: MatrixChain | None = None
        self._slab_variance = _FIRST_SLAB_VARIANCE

    @property
    def omega(self) -> Array:
        assert self._chain is not None
        return self._chain.matrix

    def _search(self, v0: float) -> MatrixChain:
        """Find a sparse start, by a short run of the scan.

        ECM judges an edge by its current size, so it keeps nearly all edges of a dense start and
        adds none to a diagonal one. The scan judges each edge with its size integrated out.
        """
        evidence, settings, p = self.evidence, self.settings, self.p
        start = np.diag(evidence.n / (evidence.scatter.diagonal() + settings.lam))
        chain = MatrixChain("precision", start, "auto")
        spike, widest = np.full((p, p), v0**-2.0), settings.v1**-2.0
        votes = np.zeros((p, p))
        for sweep in range(_RANDOM_SWEEPS + _SETTLING_SWEEPS):
            slab = np.clip(self._learned_slab(chain.matrix), widest, max(widest, 0.04 / v0**2))
            random = sweep < _RANDOM_SWEEPS
            if random:
                with np.errstate(divide="ignore"):
                    odds = np.full((p, p), self.pi / (1.0 - self.pi))
            else:
                odds = np.where(votes > _MAJORITY * _VOTING_SWEEPS, np.inf, 0.0)
            entries = EntryPrior(spike, slab, odds)
            chain.update(
                self._rng, evidence.n, evidence.scatter, settings.lam, entries, random=random
            )
            evidence.expect(chain.matrix)
            evidence.maximise_mean()
            if random and sweep >= _RANDOM_SWEEPS - _VOTING_SWEEPS:
                votes += chain.z
            self._learn_slab(chain)
            if settings.pi is None:
                self.pi = np.asarray(np.clip(chain.z.sum() / (p * (p - 1)), 0.5 / p, 0.5))
        return chain

    def _learned_slab(self, omega: Array) -> Array:
        """Return each entry's precision under the search's slab, since v1 is usually too wide."""
        return 1.0 / (self._slab_variance * np.outer(omega.diagonal(), omega.diagonal()))

    def _learn_slab(self, chain: MatrixChain) -> None:
        rows, columns = np.nonzero(np.triu(chain.z, 1))
        diagonal = chain.matrix.diagonal()
        squares = chain.matrix[rows, columns] ** 2 / (diagonal[rows] * diagonal[columns])
        self._slab_variance = (_SLAB_RATE + 0.5 * squares.sum()) / (1.0 + 0.5 * len(squares))

    def fit(self, v0: float, rough: float | None = None) -> bool:
        """Climb to a mode, and tell whether the iteration converged."""
        evidence, settings = self.evidence, self.settings
        if self._chain is None:
            self._chain = self._search(v0)
        chain = self._chain
        if settings.pi is None:  # 0 and 1 would be absorbing
            self.pi = np.clip(self.pi, 1.0 / self.p**2, 1.0 - 1.0 / self.p**2)
        evidence.restart()
        tolerance = settings.tol or rough or evidence.tolerance
        self.objective: list[float] = []
        zero_odds = np.zeros((self.p, self.p))
        change = np.inf
        while True:
            pi = np.full((self.p, self.p), self.pi)
            self.probability, precision, squares, log_prior = _expect_indicators(
                chain.matrix, v0, settings.v1, pi, self._groups, self.tau
            )
            log_prior += self._log_hyperprior() - 0.5 * settings.lam * chain.matrix.trace()
            self.objective.append(evidence.expect(chain.matrix) + log_prior)
            if change < tolerance or len(self.objective) > settings.max_iter:
                self._precision = precision
                return bool(change < tolerance)
            before = chain.matrix.copy()
            change = max(self._maximise_pi(), evidence.maximise_mean())
            if settings.groups is not None:
                change = max(change, self._maximise_tau(squares, precision))
            entries = EntryPrior(precision, precision, zero_odds)
            chain.update(
                self._rng, evidence.n, evidence.scatter, settings.lam, entries, random=False
            )
            change = max(change, _relative_change(before, chain.matrix))

    @property
    def graph(self) -> Mask:
        return self.probability > 0.5

    def refit(self, tolerance: float) -> Array:
        """Return the best matrix on the mode's graph, for the current expected scatter matrix.

        Its other entries are held at zero, where the mode lets a wide spike fit them. Its edges
        are shrunk by the learned slab, or weak ones would cost more in noise than they gain.
        """
        evidence, settings = self.evidence, self.settings
        diagonal = self.omega.diagonal()
        slab = np.maximum(self._precision, self._learned_slab(self.omega))
        pinned = _PINNED * evidence.n / np.outer(diagonal, diagonal)
        precision = np.where(self.graph, slab, pinned)
        entries = EntryPrior(precision, precision, np.zeros_like(precision))
        chain = MatrixChain("precision", self.omega, "auto")
        # A generator of its own leaves the path as it would be without this call.
        rng = np.random.default_rng(0)
        for _ in range(settings.max_iter):
            before = chain.matrix.copy()
            chain.update(rng, evidence.n, evidence.scatter, settings.lam, entries, random=False)
            if _relative_change(before, chain.matrix) < tolerance:
                break
        return chain.matrix

    def degrees_of_freedom(self) -> float:
        """Count each entry by the share of its precision that comes from the data.

        Entries in a wide spike are fitted too, so counting edges alone would favour the widest.
        """
        sigma = inverse(self.omega)
        information = self.evidence.n * (np.outer(sigma.diagonal(), sigma.diagonal()) - sigma**2)
        shares = information / (information + self._precision)
        return float(self.p + np.tril(shares, -1).sum())

    def _log_hyperprior(self) -> float:
        settings = self.settings
        total = 0.0
        if settings.pi is None:
            total += xlogy(settings.a - 1.0, self.pi) + xlog1py(settings.b - 1.0, -self.pi)
        if settings.groups is not None:
            used = self._pairs > 0
            shape = settings.a_tau - 1.0 + 0.5 * self._pairs[used]
            total += np.sum(shape * np.log(self.tau[used]) - settings.b_tau * self.tau[used])
        return float(total)

    def _maximise_pi(self) -> float:
        """Update ``pi`` by equation (5), and return its change."""
        settings = self.settings
        before = self.pi
        if settings.pi is None:
            count = settings.a + settings.b - 2.0 + self._pairs.sum()
            self.pi = np.asarray((settings.a - 1.0 + 0.5 * self.probability.sum()) / count)
        return float(np.abs(self.pi - before).max())

    def _maximise_tau(self, squares: Array, precision: Array) -> float:
        """Update ``tau`` by equation (10), and ``precision`` with it. Return its change."""
        shape = self.settings.a_tau - 1.0 + 0.5 * self._pairs
        lower = np.where(self._pairs > 0, shape / (self.settings.b_tau + 0.5 * squares), 1.0)
        ratio = (np.tril(lower) + np.tril(lower, -1).T) / self.tau
        self.tau = self.tau * ratio
        precision *= ratio[np.ix_(self._groups, self._groups)]
        return float(np.abs(ratio - 1.0).max())
