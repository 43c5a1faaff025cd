"""The units and the size of a precision matrix's entries, from a short run of the sampler."""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_graphs.backend.resources import one_blas_thread
from pymc_graphs.kernels.arrays import Array, Indices, outer, symmetric, unit_diagonal
from pymc_graphs.kernels.columns.chain import CHEAP_TO_COLLAPSE, MatrixChain
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.modes.climb import CopulaEvidence, Evidence, NormalEvidence

_BURN_IN, _KEPT = 20, 30
# The slab's width as a partial correlation, and the spike's as a share of the sampling error.
_SLAB, _SPIKE = 0.3, 0.1
# Added to each residual sum of squares: small, since that is what is being estimated.
_LAM = 0.1
# The prior expects no more neighbours than this for each row, or they would explain noise.
_NEIGHBOURS_A_ROW = 0.1
# An indirect correlation of about so many sampling errors has a clear sign.
_CLEAR_SIGN = 1.5


class Pilot(NamedTuple):
    # Each column's standard deviation given the others; for the copula, its scores'. In those
    # units an entry is minus a partial correlation, so one spike and one slab suit all columns.
    scale: Array
    # The mean number of edges, and the mean sum of their squared partial correlations.
    edges: float
    squares: float
    # From -1 to 1: how surely the other nodes alone would give each pair a positive covariance.
    signs: Array
    # The median over the nodes of a variance, over the variance given the other nodes.
    inflation: float


def run_pilot(rows: Array, likelihood: str, point_mass: bool = False) -> Pilot:
    """Measure a checked table with no empty row, in which NaN is a missing cell.

    A ``point_mass`` measures the same as a narrow spike. It serves a caller that will sample under
    one, for whom no second sweep must then be compiled.
    """
    copula = likelihood == "copula"
    rng = np.random.default_rng(0)
    spread = np.ones(rows.shape[1]) if copula else np.nanstd(rows, axis=0)
    with one_blas_thread():
        order, signs = arrange(rows, ranks=copula)
        values = rows if copula else (rows - np.nanmean(rows, axis=0)) / spread
        values = np.ascontiguousarray((values * signs)[:, order])
        evidence = CopulaEvidence(rng, values) if copula else NormalEvidence(values, free=True)
        pilot = _average(rng, evidence, point_mass)
    return _as_given(pilot, spread, order, signs)


def run_pilot_on_matrix(covariance: Array, n: int, point_mass: bool = False) -> Pilot:
    """Measure the covariance matrix of ``n`` rows."""
    spread = np.sqrt(covariance.diagonal())
    correlation = unit_diagonal(covariance)
    order = np.argsort(-np.sum(correlation**2, axis=0).round(7), kind="stable")
    signs = np.where(correlation[order[0], order] < 0, -1.0, 1.0)
    evidence = NormalEvidence(np.empty((0, len(order))))
    evidence.n = n
    evidence.scatter = n * correlation[np.ix_(order, order)] * np.outer(signs, signs)
    with one_blas_thread():
        pilot = _average(np.random.default_rng(0), evidence, point_mass)
    return _as_given(pilot, spread, order, signs)


def _as_given(pilot: Pilot, spread: Array, order: Indices, signs: Array) -> Pilot:
    """Undo the standardising, the ordering and the reversing of the columns."""
    back = np.argsort(order)
    return pilot._replace(
        scale=spread * pilot.scale[back], signs=pilot.signs[np.ix_(back, back)] * outer(signs)
    )


def indirect_covariances(omega: Array, sigma: Array) -> Array:
    """Return each pair's covariance, less that given all the other nodes.

    It is the covariance of the two nodes' regressions on the others. It must come from a fitted
    graph: that of the sample holds noise which a sparse model would count again as the edge's own.
    """
    determinants = outer(omega.diagonal()) - omega**2 + np.eye(len(omega))
    return symmetric(sigma + omega / determinants) * (1.0 - np.eye(len(omega)))


def _average(rng: np.random.Generator, evidence: Evidence, point_mass: bool) -> Pilot:
    """Average over sweeps, and so over graphs. The scale's mean is geometric."""
    n, p = evidence.n, len(evidence.scatter)
    chain = MatrixChain("precision", np.diag(n / (evidence.scatter.diagonal() + _LAM)), "auto")
    collapses = point_mass and p <= CHEAP_TO_COLLAPSE
    spike = np.full((p, p), np.inf if collapses else n / _SPIKE**2)
    densest = min(0.5, _NEIGHBOURS_A_ROW * n / p)
    pi = min(2.0 / p, densest)
    log_diagonal, edges, squares, indirect = np.zeros(p), 0.0, 0.0, np.zeros((p, p))
    for sweep in range(_BURN_IN + _KEPT):
        slab = 1.0 / (_SLAB**2 * np.outer(chain.matrix.diagonal(), chain.matrix.diagonal()))
        entries = EntryPrior(spike, slab, np.full((p, p), pi / (1.0 - pi)))
        # A flat prior on the diagonal counts as two more rows.
        law = max(n - 2, 1), evidence.scatter, _LAM, entries
        if collapses:
            chain.collapse(rng, *law, alone=True)
        else:
            chain.update(rng, *law, random=True)
        evidence.expect(chain.matrix)
        evidence.maximise_mean()
        pi = min(max(chain.z.sum() / (p * (p - 1)), 0.5 / p), densest)
        if sweep >= _BURN_IN:
            log_diagonal += np.log(chain.matrix.diagonal())
            edges += chain.z.sum() / 2
            squares += np.sum(unit_diagonal(chain.matrix)[chain.z] ** 2) / 2
            indirect += indirect_covariances(chain.matrix, chain.inverse)
    signs = np.tanh(indirect / _KEPT * np.sqrt(n) / _CLEAR_SIGN)
    scale = np.exp(-0.5 * log_diagonal / _KEPT)
    return Pilot(scale, edges / _KEPT, squares / _KEPT, signs, float(np.median(scale**-2.0)))


# An order and a direction for the columns that the data alone decide.
#
# A sweep takes the columns in turn, so the mode that it reaches depends on their order. Fitting in
# this arrangement gives one answer however the table was laid out.


# Keys that agree to this many digits are tied, so that rounding does not decide.
_DIGITS = 7


def arrange(rows: Array, *, ranks: bool) -> tuple[Indices, Array]:
    """Return the order of the columns, the most correlated first, and a sign for each of them.

    ``(rows * signs)[:, order]`` is the same, up to location and scale, after any permutation or
    linear change of the columns; with ``ranks``, after any monotone change.
    """
    values = scipy.stats.rankdata(rows, axis=0, nan_policy="omit") if ranks else rows
    scores = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    # The skewness gives the direction. In a symmetric column the first cell off the centre does.
    clues = np.vstack([np.mean(scores**3, axis=0), scores]).round(_DIGITS)
    signs = np.sign(clues[np.argmax(clues != 0, axis=0), np.arange(rows.shape[1])])
    strength = np.sum((scores.T @ scores / len(rows)) ** 2, axis=0).round(_DIGITS)
    if len(np.unique(strength)) == len(strength):
        return np.argsort(-strength), signs
    return np.lexsort((*(clues * signs)[::-1], -strength)), signs
