"""What `compare_graphs` must know of a fit, and cannot tell from its draws."""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.study.study import Study

# Kurtosis is measured where a group has this many complete rows for each node.
_ROWS_A_NODE = 3


def comparison_attributes(study: Study, residuals: Array | None) -> dict[str, float]:
    if study.subjects is not None:
        return {"varying_subjects" if study.varying else "pooled_subjects": 1}
    if residuals is None or not study.likelihood.reduces_to_scatter:
        return {}
    complete = study.counted & ~np.isnan(residuals).any(axis=1)
    tables = [residuals[complete & (rows > 0)] for rows in study.membership.T]
    if not (tables := [rows for rows in tables if len(rows) >= _ROWS_A_NODE * rows.shape[1]]):
        return {}
    ratio = np.average(list(map(variance_ratio, tables)), weights=list(map(len, tables)))
    return {f"{study.name}_variance_ratio": max(1.0, round(float(ratio), 6))}


def variance_ratio(rows: Array) -> float:
    """Return how much more a weak edge varies between samples than it would for normal rows.

    That is the mean product of two squared columns, once the columns are made uncorrelated.
    """
    n, p = rows.shape
    centred = rows - rows.mean(axis=0)
    left, _, right = np.linalg.svd(centred / centred.std(axis=0).clip(1e-300), full_matrices=False)
    squares = n * (left @ right) ** 2
    products = np.mean(squares.sum(axis=1) ** 2 - np.sum(squares**2, axis=1)) / (p * (p - 1))
    return float(products * (n + 1) / (n - 1))
