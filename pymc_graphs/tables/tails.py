"""Choosing between normal and Student t rows, where the user has named no likelihood.

If all cells of a row tend to be large together, an estimated edge varies more between samples than
normal rows allow, and chance passes for evidence. One column with heavy tails does no such harm.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.missing import find_patterns, impute
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.columns import piles_at_an_end, skipped_items, spikes
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.audit.outliers import gross_outliers
from pymc_graphs.tables.reading import Table

# Up to this ratio of variances, the 95% intervals of normal rows still cover 93%.
_HARMLESS = 1.15
# The standard errors by which the ratio must exceed 1.
_CLEAR = 3.0
# A Student t takes rows that rest at the end of their scales for the typical ones, from this share.
_PILE = 0.2
_IMPUTATIONS = 6


class Tails(NamedTuple):
    is_student_t: bool
    # A warning, if the rows need a Student t and cannot take one.
    notes: tuple[str, ...] = ()


def judge_tails(
    nodes: Sequence[Hashable],
    values: Array,
    residuals: Array,
    remedy: str,
    weights: Array | None = None,
    owners: Indices | None = None,
) -> Tails:
    """Tell whether the ``residuals`` of a table's ``values`` need Student t rows.

    ``remedy`` ends the warning. ``owners`` numbers the sets of rows that the model gives scales of
    their own, such as groups.
    """
    is_filled = ~np.isnan(residuals).all(axis=1)
    weights = np.ones(len(values)) if weights is None else weights
    owners = np.zeros(len(values), np.int64) if owners is None else owners
    scores, weights = _standardised(residuals, weights, owners)[is_filled], weights[is_filled]
    ratio, p = tail_ratio(completed(scores, weights), weights), len(nodes)
    error = np.sqrt(8.0 / (weights.sum() * p * max(p - 1, 1)))
    is_heavy = ratio > max(_HARMLESS, 1.0 + _CLEAR * error)
    with np.errstate(all="ignore"):
        if not is_heavy and not gross_outliers(_cells(nodes, residuals[is_filled]))[0]:
            return Tails(False)
        cells = _cells(nodes, values)
        spiked = spikes(cells) + piles_at_an_end(cells, _PILE)
        # These findings of the audit name the cause, and its remedy.
        is_explained = bool(piles_at_an_end(cells) or skipped_items(cells)[0])
    if not spiked:
        return Tails(True)
    if is_explained or not is_heavy:
        return Tails(False)
    note = (
        f"The rows have heavy tails, so an edge varies {ratio:.1f} times as much as a normal model "
        f"allows. A Student t cannot take the {named('column', spiked[0].columns)}, where one "
        f"value prevails. {remedy}"
    )
    return Tails(False, (note,))


def without_extremes(values: Array) -> Array:
    """Clip each column, so that its centre and scale ignore outliers as a Student t does."""
    clipped = np.clip(values, *np.nanquantile(values, [0.025, 0.975], axis=0))
    return np.where(np.nanstd(clipped, axis=0) > 0, clipped, values)


def _cells(nodes: Sequence[Hashable], values: Array) -> Cells:
    return Cells.of(Table(values, pd.Index(nodes), pd.RangeIndex(len(values))))


def _standardised(residuals: Array, weights: Array, owners: Indices) -> Array:
    seen = weights[:, None] * ~np.isnan(residuals)

    def own_means(values: Array) -> Array:
        sums, counts = (
            pd.DataFrame(part).groupby(owners).transform("sum").to_numpy()
            for part in (seen * values, seen)
        )
        return sums / np.maximum(counts, 1e-300)

    centred = residuals - own_means(residuals)
    least = 1e-12 * np.nanmean(centred**2, axis=0)
    return centred / np.sqrt(np.maximum(own_means(centred**2), least))


def tail_ratio(scores: Array, weights: Array) -> float:
    """Return how much more an edge varies between samples of such rows than of normal ones.

    That is the mean product of two squared errors, over its normal value. A cell's error is what
    the rest of its row fails to predict, by a fit that leaves the row out. For Student t rows the
    ratio is ``(nu - 2) / (nu - 4)``.
    """
    shares, p = weights / weights.sum(), scores.shape[1]
    errors = scores @ ridge_precision(scores, weights)
    errors /= 1.0 - (shares * np.sum(errors * scores, axis=1))[:, None]
    errors /= np.sqrt(np.maximum(shares @ errors**2, 1e-300))
    squares, correlations = errors**2, (errors.T * shares) @ errors
    products = shares @ (squares.sum(axis=1) ** 2 - np.sum(squares**2, axis=1))
    # Part of each squared correlation is chance.
    alike = np.sum(correlations**2) - p - products / weights.sum()
    return float(products / (p * max(p - 1, 1) + 2.0 * max(alike, 0.0)))


def ridge_precision(scores: Array, weights: Array) -> Array:
    """Return a rough precision of weighted, standardised rows, however few they are."""
    size, p = weights.sum(), scores.shape[1]
    return inverse((scores.T * weights) @ scores / size + p / size * np.eye(p))


def completed(scores: Array, weights: Array) -> Array:
    """Return standardised rows with their gaps drawn from a normal law that roughly fits them."""
    gaps, rows = np.isnan(scores), np.ascontiguousarray(np.nan_to_num(scores))
    if gaps.any():
        rng, patterns = np.random.default_rng(0), find_patterns(gaps)
        for _ in range(_IMPUTATIONS):
            precision = np.ascontiguousarray(ridge_precision(rows, weights))
            impute(rng, rows, precision, patterns, np.ones(len(rows)))
    return rows
