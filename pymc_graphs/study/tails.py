"""Choosing between normal and Student t rows, where the user has named no likelihood.

If all cells of a row tend to be large together, an estimated edge varies more between samples than
normal rows allow, and chance passes for evidence. One column with heavy tails does no such harm.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.likelihoods.student_t import StudentT
from pymc_graphs.study.sizes import completed, ridge_precision
from pymc_graphs.study.study import Study, noted
from pymc_graphs.tables.audit import Weaknesses
from pymc_graphs.tables.audit.cells import Cells
from pymc_graphs.tables.audit.columns import spikes
from pymc_graphs.tables.audit.findings import named
from pymc_graphs.tables.audit.outliers import gross_outliers
from pymc_graphs.tables.audit.piles import piles_at_an_end, skipped_items
from pymc_graphs.tables.reading import Table

# Up to this ratio of variances, the 95% intervals of normal rows still cover 93%.
_HARMLESS = 1.15
# The standard errors by which the ratio must exceed 1.
_CLEAR = 3.0
# A Student t takes rows that rest at the end of their scales for the typical ones, from this share.
_PILE = 0.2


class _ChosenStudentT(StudentT):
    """The user has not looked at the outliers, so the audit still names them."""

    weaknesses = Weaknesses()


def choose_tails(study: Study, residuals: Array) -> Study:
    """Return the study with Student t rows if these residuals need them, and can take them."""
    is_counted = study.counted & ~np.isnan(residuals).all(axis=1)
    scores, weights = _standardised(study, residuals)[is_counted], study.row_weights[is_counted]
    ratio, p = tail_ratio(completed(scores, weights), weights), len(study.nodes)
    error = np.sqrt(8.0 / (weights.sum() * p * (p - 1)))
    is_heavy = ratio > max(_HARMLESS, 1.0 + _CLEAR * error)
    with np.errstate(all="ignore"):
        if not is_heavy and not gross_outliers(_cells(study, residuals[is_counted]))[0]:
            return study
        cells = _cells(study, study.rows[study.counted])
        spiked = spikes(cells) + piles_at_an_end(cells, _PILE)
        # These findings of the audit name the cause, and its remedy.
        is_explained = bool(piles_at_an_end(cells) or skipped_items(cells)[0])
    if not spiked:
        return replace(study, likelihood=_ChosenStudentT())
    if is_explained or not is_heavy:
        return study
    note = (
        f"The rows have heavy tails, so an edge varies {ratio:.1f} times as much as a normal model "
        f"allows. A Student t cannot take the {named('column', spiked[0].columns)}, where one "
        'value prevails. Use likelihood="copula", or "poisson" for counts.'
    )
    return noted(study, [note])


def _cells(study: Study, values: Array) -> Cells:
    return Cells.of(Table(values, pd.Index(study.nodes), pd.RangeIndex(len(values))))


def _standardised(study: Study, residuals: Array) -> Array:
    """The model gives each group, and each subject who varies, scales of their own."""
    owners = study.units.codes if study.has_members else study.membership.argmax(axis=1)
    seen = study.row_weights[:, None] * ~np.isnan(residuals)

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
    return float(products / (p * (p - 1) + 2.0 * max(alike, 0.0)))
