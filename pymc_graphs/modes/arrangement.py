"""An order and a direction for the columns that the data alone decide.

A sweep takes the columns in turn, so the mode that it reaches depends on their order. Fitting in
this arrangement gives one answer however the table was laid out.
"""

import numpy as np
import scipy

from pymc_graphs.kernels.arrays import Array, Indices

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
