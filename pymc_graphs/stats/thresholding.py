"""The reference for the thresholding rule of Wang (2012), section 2.3.

The rule divides a posterior mean (partial) correlation by its mean under the conjugate prior
``W(3, I)``, which shrinks no edge, and keeps the edge if more than half of it is left.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import gammaln, hyp2f1

from pymc_graphs.backend.aliases import TableLike
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.stats.trace import GraphTrace
from pymc_graphs.tables.checks import check_finite
from pymc_graphs.tables.labels import positions
from pymc_graphs.tables.reading import read_cells


def unshrunk_strength(trace: GraphTrace, data: TableLike) -> Array | None:
    """Return each pair's mean under the reference; None if the trace does not tell the data."""
    if trace.is_varying:
        return None
    statistics = _observed_statistics(trace) if data is None else _given_statistics(trace, data)
    if statistics is None:
        return None
    n, scatter = statistics
    rate = scatter + np.diag(trace.parameter("scale").mean(axis=(0, 1)) ** 2)
    # A pair's block of omega is Wishart, and so is the inverse of its block of sigma.
    if trace.kind == "precision":
        matrix, df, sign = inverse(rate), n + trace.p + 2.0, -1.0
    else:
        matrix, df, sign = rate, n + 4.0, 1.0
    root = np.sqrt(matrix.diagonal())
    rho = (matrix / np.outer(root, root))[trace.rows, trace.columns]
    factor = 2.0 / df * np.exp(2.0 * (gammaln((df + 1) / 2) - gammaln(df / 2)))
    # The mean of a sample correlation. Beyond df = 150 two terms of the series are within 1e-4.
    series = hyp2f1(0.5, 0.5, df / 2 + 1, rho**2) if df < 150 else 1.0 + rho**2 / (2 * df + 4)
    return sign * rho * factor * series


def _given_statistics(trace: GraphTrace, data: TableLike) -> tuple[float, Array]:
    table = read_cells(data)
    if len(table.columns) != trace.p:
        raise ValueError(f"data must have {trace.p} columns; its shape is {table.values.shape}.")
    labels, numbers = list(trace.labels), list(range(trace.p))
    if labels == numbers and set(table.columns) != set(labels):
        # Where the model gave its nodes no names, PyMC read the table by position too.
        rows = table.values
    else:
        columns = pd.RangeIndex(trace.p) if list(table.columns) == numbers else table.columns
        rows = table.values[:, positions("data", columns, labels)]
    check_finite("data", rows)
    return len(rows), rows.T @ rows


def _candidates(trace: GraphTrace) -> Iterator[tuple[float, Array]]:
    groups = get_group(trace.idata, "constant_data"), get_group(trace.idata, "posterior")
    for name, observed in get_group(trace.idata, "observed_data").data_vars.items():
        key = trace_format.entry(str(name), "n")
        counts = [float(group[key].mean()) for group in groups if key in group]
        if trace.is_copula or observed.ndim < 2 or observed.shape[-1] != trace.p:
            continue
        if counts and observed.ndim > 2:  # several studies
            continue
        rows = observed.to_numpy().reshape(-1, trace.p)
        if counts:
            yield counts[0], rows
        else:
            yield len(rows), rows.T @ rows
            rows = rows - rows.mean(axis=0)
            yield len(rows) - 1, rows.T @ rows


def _observed_statistics(trace: GraphTrace) -> tuple[float, Array] | None:
    """Return the observed table's ``(n, S)``, raw or centred, if the posterior came from it.

    A trace does not say what mean or rescaling the likelihood applied. But the log posterior's
    gradient has mean zero, which ties the diagonal of the right ``S`` to the draws.
    """
    precisions = list(trace.precisions(int(np.clip(2e9 / trace.p**3, 20, 400))))
    lam = trace.parameter("lam").mean()
    scale = trace.parameter("scale").mean(axis=(0, 1))
    best, least = None, np.inf
    for n, scatter in _candidates(trace):
        if trace.kind == "precision":
            left = np.array([n * inverse(omega).diagonal() for omega in precisions])
            right = np.broadcast_to(scatter.diagonal() + lam * scale**2, left.shape)
        else:
            left = np.array([((omega @ scatter) * omega).sum(axis=1) for omega in precisions])
            right = np.array([n * omega.diagonal() + lam / scale**2 for omega in precisions])
        gaps = (left - right) / right.mean(axis=0)
        gap = np.abs(gaps.mean(axis=0)).mean()
        if gap < min(least, 0.02 + 3.0 * gaps.std(axis=0).mean() / np.sqrt(len(gaps))):
            best, least = (n, scatter), gap
    return best
