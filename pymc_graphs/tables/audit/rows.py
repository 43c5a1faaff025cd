"""Rows that resemble their neighbours: series in levels, repeated measures and batches."""

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.tables.audit.cells import Cells, Positions
from pymc_graphs.tables.audit.findings import Finding, named

# The chance of calling some column of a sound table dependent.
_LEVEL = 1e-4
# What matters: this factor in the variance of a correlation, or this correlation with the next row.
# Monthly returns stay below both.
_INFLATION, _LAGGED = 1.4, 0.25
# The most rows that are looked at.
_ROWS = 4096
# The correlation of successive changes from which a series counts as filtered.
_SMOOTH = 0.35


def dependent_rows(cells: Cells, worth_in_time: int | None = None) -> list[Finding]:
    """Find dependence between nearby rows that is both certain and large enough to matter.

    If the cells are what a model's lags have left, ``worth_in_time`` is the `effective_rows`.
    """
    usable = np.flatnonzero(cells.unusual >= 10)
    if len(usable) < 2:
        return []
    low, high = (((limit - cells.mean) / cells.sd)[usable, None] for limit in cells.bulk)
    seen = ~cells.sample(cells.missing, _ROWS)[usable]
    z = cells.sample(cells.z, _ROWS)
    z = z if len(usable) == cells.p else z[usable]
    tamed = np.maximum(z, low)
    dependent, inflation = _dependent(np.minimum(tamed, high, out=tamed), seen)
    if not dependent.size:
        return []
    trend = _sorting_trend(cells, z, dependent)
    if trend is not None:
        basis = np.linalg.qr(trend)[0]
        if not _dependent(z - (z @ basis) @ basis.T, seen)[0].size:
            return []
    labels = cells.labels(usable[dependent])
    rows = f"{inflation:.1f}" if inflation < 10 else f"{inflation:.0f}"
    text = (
        f"Rows are not independent: nearby rows resemble each other in {named('column', labels)}. "
        f"For the worst pair, it takes about {rows} rows to count as one, so chance "
        f"resemblances become sure edges. {_remedies(cells, usable[dependent], worth_in_time)}"
    )
    return [Finding("rows", text, labels)]


def _remedies(cells: Cells, dependent: Positions, worth_in_time: int | None) -> str:
    """Neither differences nor lags bring back what a filter has removed."""

    def as_a_matrix(worth: int) -> str:
        return (
            "pass the correlations with the number of rows that they are worth: "
            f"learn_graph(data.corr(), n={worth})."
        )

    if worth_in_time is not None:
        return (
            "The lags do not account for that. Raise lags, or pass subject if people differ. For a "
            f"smoothed or band-passed series, leave out time and {as_a_matrix(worth_in_time)}"
        )
    values = cells.sample(cells.values[dependent], _ROWS)
    changes = np.nan_to_num(np.diff(values, axis=1) / cells.sd[dependent, None])
    smoothness = np.sum(changes[:, 1:] * changes[:, :-1], axis=1) / np.sum(changes**2, axis=1)
    if np.median(smoothness) > _SMOOTH:
        return (
            "Their changes are smooth too, as in a band-passed or smoothed series, so differences "
            f"and time= would not help. Instead, {as_a_matrix(effective_rows(cells.values))}"
        )
    return (
        "For prices or other series in levels, use the changes, data.diff().dropna(). Or tell "
        "learn_graph of the design: covariates=batch for pooled batches, subject=person for "
        "repeated measures, and time=occasion for a series. Other functions need each batch's mean "
        'removed: data - data.groupby(batch).transform("mean").'
    )


def effective_rows(series: Array) -> int:
    """Return how many independent rows some series are worth, for the correlation of two of them.

    Bartlett's factor for its variance is the mean product of their spectra, each with a mean of 1.
    """
    centred = np.nan_to_num(series - np.nanmean(series, axis=1, keepdims=True))
    spectra = np.abs(np.fft.rfft(centred))[:, 1:] ** 2
    spectra /= np.maximum(spectra.mean(axis=1, keepdims=True), 1e-300)
    p, n = series.shape
    factor = np.mean(spectra.sum(axis=0) ** 2 - np.sum(spectra**2, axis=0)) / (p * (p - 1))
    return int(np.clip(round(n / max(factor, 1.0)), 3, n))


def _dependent(values: Array, seen: Mask) -> tuple[Positions, float]:
    """Return the dependent columns, the worst first, and the inflation of the worst pair."""
    complete = seen.all()
    counts = (seen[:1] if complete else seen).astype(float)
    values = values if complete else values * seen
    values = values - counts * (values.sum(axis=1) / counts.sum(axis=1))[:, None]
    dependent, inflation = _in_blocks(values, counts)
    return (dependent, inflation) if dependent.size else _in_neighbours(values, counts)


def _significant(chance: Array) -> Positions:
    """One column must be beyond doubt. The others then need less, but one alone misleads no one."""
    suspects = np.flatnonzero(chance < 0.01 / len(chance))
    if len(suspects) > 1 and chance[suspects].min() < _LEVEL / len(chance):
        return suspects
    return suspects[:0]


def _in_blocks(sums: Array, counts: Array) -> tuple[Positions, float]:
    """Compare blocks of 2, 4, 8, ... rows by analysis of variance, which shows slow changes.

    The drop in the sum of squares between blocks from one size to the next is the Haar spectrum,
    and the mean product of two spectra is Bartlett's factor for the variance of a correlation.
    """
    n = counts.sum(axis=1)
    squares, freedoms = [np.einsum("ij,ij->i", sums, sums)], [n - 1]
    while sums.shape[1] > 1:
        sums, counts = _in_pairs(sums), _in_pairs(counts)
        squares.append(np.einsum("ij,ij,ij->i", sums, sums, 1 / np.maximum(counts, 1)))
        freedoms.append(np.count_nonzero(counts, axis=1) - 1.0)
    between = np.clip(squares / squares[0], 0, 1)
    freedom = np.broadcast_to(freedoms, between.shape)
    # The tail is costly, and needed only for shares well above their mean.
    high = (freedom > 0) & (between * (n - 1) > freedom + 2 * np.sqrt(freedom))
    chance = np.ones_like(between)
    chance[high] = betainc((n - 1 - freedom)[high] / 2, freedom[high] / 2, 1 - between[high])
    dependent = _significant(np.fmin.reduce(chance, axis=0) * len(chance))
    between, freedom = between[:, dependent], freedom[:, dependent]
    band = np.maximum(-np.diff(freedom, axis=0), 1) / freedom[0]
    spectrum = -np.diff(between, axis=0) / np.sqrt(band)
    worst = np.argsort(-np.sum(spectrum**2, axis=0))
    leading = spectrum[:, worst[:10]]
    inflation = float(np.triu(leading.T @ leading, 1).max(initial=1.0))
    return dependent[worst] if inflation > _INFLATION else dependent[:0], inflation


def _in_neighbours(values: Array, counts: Array) -> tuple[Positions, float]:
    """Correlate each row with the next, which shows short runs that straddle the blocks."""
    pairs = np.einsum("ij,ij->i", counts[:, 1:], counts[:, :-1])
    variance = np.einsum("ij,ij->i", values, values) / counts.sum(axis=1)
    lagged = np.einsum("ij,ij->i", values[:, 1:], values[:, :-1]) / (pairs * variance)
    dependent = _significant(np.where(lagged > _LAGGED, ndtr(-lagged * np.sqrt(pairs)), 1.0))
    dependent = dependent[np.argsort(-lagged[dependent])]
    return dependent, float(1 + 2 * np.prod(lagged[dependent[:2]]))


def _in_pairs(values: Array) -> Array:
    sums = values[:, ::2].copy()
    sums[:, : values.shape[1] // 2] += values[:, 1::2]
    return sums


def _sorting_trend(cells: Cells, z: Array, dependent: Positions) -> Array | None:
    """Return the trends that sorting leaves, if the rows seem sorted by a column or a score.

    Independent rows are no worse for having been sorted, as marks often are by their total.
    """
    place = cells.sample((np.arange(cells.n)[None] + 0.5) / cells.n, _ROWS)[0]
    smooth = np.column_stack([np.vander(place, 3), ndtri(place), ndtri(place) ** 2])
    if cells.monotone.sum() == 1:
        j = int(cells.monotone.argmax())
        key = cells.sample(cells.z[[j]], _ROWS)[0]
        linear = np.column_stack([np.ones_like(key), key])
        return np.column_stack([smooth, key]) if cells.levels[j] > 20 else linear
    # A sorted score follows the normal quantiles. A drift is straight, and two batches are a step.
    chosen = np.r_[dependent, np.setdiff1d(np.arange(len(z)), dependent)][
        : min(30, len(place) // 4)
    ]
    basis = np.linalg.qr((z[chosen] - z[chosen].mean(axis=1, keepdims=True)).T)[0]
    shapes = np.array([ndtri(place), place - 0.5])
    curved, straight = np.sum((shapes @ basis) ** 2, axis=1) / np.sum(shapes**2, axis=1)
    before = np.arange(1, len(place))
    steps = np.sum(np.cumsum(basis, axis=0)[:-1] ** 2, axis=1) / (before * before[::-1])
    return smooth if curved > max(straight, len(place) * steps.max()) else None
