"""Telling that a hand-written model does not suit its data."""

import warnings

import numpy as np
from scipy.special import stdtrit

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.tables.checks import check_scatter
from pymc_graphs.tables.reading import DataWarning


def check_proper(name: str, n: float, scatter: Array) -> None:
    """Refuse data under which a covariance's posterior piles up at singular matrices.

    Near a null direction of ``S`` the posterior of the variance ``v`` goes as
    ``v**((rank - n)/2)``, which has a finite integral only for ``n < rank + 2``.
    """
    rank = check_scatter("The scatter matrix", scatter, n)
    if rank < len(scatter) and n >= rank + 2:
        raise ValueError(
            f"The posterior of {name!r} would be improper: {n:g} rows span only {rank} of its "
            f"{len(scatter)} dimensions. Drop the columns that are constant or that other columns "
            "determine, and any repeated rows. Latent rows must not be confined to a subspace."
        )


def warn_about_scale(
    name: str, columns: Indices, covariance: Array, remedy: str, hidden: bool
) -> None:
    """Say that the data's units, in which ``covariance`` is measured, defeat the prior."""
    first, what = columns[0], "latent rows or residuals" if hidden else "data"
    warnings.warn(
        f"The prior on {name!r} swamps the {what} in {len(columns)} of {len(covariance)} columns: "
        f"in its units column {first} has a standard deviation of "
        f"{covariance[first, first] ** 0.5:.2g}, where the defaults expect about 1. {remedy}.",
        DataWarning,
        stacklevel=1,
    )


def warn_if_off_centre(name: str, residuals: Array) -> None:
    """Warn of columns whose offset from a fixed mean would pass for correlation.

    Offsets of ``a`` and ``b`` standard deviations add about ``a * b`` to a correlation, whose
    sampling error is ``n ** -0.5``. Columns with NaN are let be: their gaps may explain an offset.
    """
    n, p = residuals.shape
    if n < 10:
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        offsets = residuals.mean(axis=0) / residuals.std(axis=0, ddof=1)
    limit = max(n**-0.25, -stdtrit(n - 1, 1e-5 / p) / np.sqrt(n))
    if len(columns := np.flatnonzero(np.abs(offsets) > limit)):
        warnings.warn(
            f"{name!r} has a fixed mean, but {len(columns)} of its {p} columns lie far from it: "
            f"column {columns[0]} by {offsets[columns[0]]:.2g} standard deviations. The offsets "
            "will be read as edges. Subtract each column's mean from the data, or make the mean "
            f"random, as in mu=pm.Normal('mu', 0, 100, shape={p}).",
            DataWarning,
            stacklevel=1,
        )


def inflated_columns(n: float, variances: Array, added: float) -> np.ndarray:
    """Tell which small variances are held up by a prior that adds to each sum of squares.

    Latent rows grow with their variance, so a small share of that sum can be most of the bias.
    """
    return (variances < 0.1 * added) & (added > 0.02 * n * variances)
