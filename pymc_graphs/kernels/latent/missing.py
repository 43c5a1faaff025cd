"""Missing cells of normal or Student t rows, which may be independent or form a series."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.latent.series import Laws, Links, fill_imprint, unlinked
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import (
    cholesky,
    dot,
    factor_in_place,
    inverse,
    list_true,
    solve_lower,
    solve_upper,
)
from pymc_graphs.kernels.numerics.variates import wishart_root


class Patterns(NamedTuple):
    """The rows ``rows[starts[g] : starts[g + 1]]`` all lack the cells ``masks[g]``."""

    masks: Mask
    rows: Indices
    starts: Indices


def find_patterns(missing: Mask) -> Patterns:
    """Group the rows, complete ones included."""
    masks, groups, counts = np.unique(missing, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(groups.ravel(), kind="stable")
    return Patterns(np.ascontiguousarray(masks), order, np.cumsum([0, *counts]))


def each_pattern(patterns: Patterns) -> Iterator[tuple[Mask, Indices]]:
    return zip(patterns.masks, np.split(patterns.rows, patterns.starts[1:-1]), strict=True)


@kernel
def draw_gaps(
    rng: np.random.Generator,
    table: Array,
    errors: Array,
    patterns: Patterns,
    spreads: Array,
    links: Links,
    laws: Laws,
) -> None:
    """Redraw each row's missing cells in place, given all other rows, and keep the errors current.

    The error of row ``i`` has its stratum's precision over ``spreads[i]**2``. Without lags or
    means, ``errors`` may be the table itself.
    """
    p, lags = table.shape[1], len(links.following)
    cells, change, pull = np.empty(p, np.int64), np.empty(p), np.empty(p)
    imprints, factor = np.empty((lags, p, p)), np.empty((p, p))
    for g in range(len(patterns.masks)):
        size, factored = list_true(patterns.masks[g], cells), -1
        for i in patterns.rows[patterns.starts[g] : patterns.starts[g + 1] if size else 0]:
            # Independent rows of one pattern and stratum share a factor, apart from their spread.
            c = links.strata[i]
            weight, spread = (spreads[i] ** -2.0, 1.0) if lags else (1.0, spreads[i])
            for a in range(size):
                change[a] = -weight * dot(laws.precisions[c, cells[a]], errors[i], p)
            if lags or c != factored:
                for a in range(size):
                    for b in range(a + 1):
                        factor[a, b] = weight * laws.precisions[c, cells[a], cells[b]]
                work = imprints, pull, change, factor
                _heed_later_rows(i, cells[:size], errors, spreads, links, laws, *work)
                factor_in_place(factor, size)
                factored = c
            solve_lower(factor, size, change)
            for a in range(size):
                change[a] += spread * rng.standard_normal()
            solve_upper(factor, size, change)
            for a in range(size):
                j = cells[a]
                table[i, j], errors[i, j] = table[i, j] + change[a], errors[i, j] + change[a]
                for lag in range(lags):
                    t = links.following[lag, i]
                    if t >= 0:
                        for k in range(p):
                            errors[t, k] += change[a] * imprints[lag, a, k]


@inner
def _heed_later_rows(
    i: int,
    cells: Indices,
    errors: Array,
    spreads: Array,
    links: Links,
    laws: Laws,
    imprints: Array,
    pull: Array,
    gradient: Array,
    curvature: Array,
) -> None:
    """Add what the rows that follow row ``i`` say of its cells, and write the cells' imprints."""
    p = len(pull)
    for lag in range(len(links.following)):
        t = links.following[lag, i]
        if t < 0:
            continue
        c, weight = links.strata[t], spreads[t] ** -2.0
        for a in range(len(cells)):
            fill_imprint(laws, c, lag + 1, cells[a], imprints[lag, a])
            for k in range(p):
                pull[k] = weight * dot(laws.precisions[c, k], imprints[lag, a], p)
            gradient[a] -= dot(pull, errors[t], p)
            for b in range(a + 1):
                curvature[a, b] += dot(pull, imprints[lag, b], p)


def impute(
    rng: np.random.Generator, rows: Array, omega: Array, patterns: Patterns, spread: Array
) -> None:
    """Call `draw_gaps` for centred independent rows. Their missing cells must be finite."""
    draw_gaps(rng, rows, rows, patterns, spread, *unlinked(len(rows), omega))


def distances(rows: Array, omega: Array) -> Array:
    """Return the squared Mahalanobis distance of each centred row."""
    return np.einsum("ij,ij->i", rows @ omega, rows)


def draw_spread(rng: np.random.Generator, rows: Array, omega: Array, nu: Array) -> Array:
    """Draw the factors given which complete Student t rows are normal: see `draw_gaps`."""
    return spreads_at(rng, distances(rows, omega), nu, len(omega))


def spreads_at(
    rng: np.random.Generator, squares: Array, nu: Array, p: int, powers: Array | float = 1.0
) -> Array:
    """Draw those factors from the `distances`. A power of a t density is such a mixture too."""
    return np.sqrt(powers * (nu + squares) / rng.chisquare(powers * (nu + p), len(squares)))


def expect(rows: Array, omega: Array, patterns: Patterns) -> tuple[Array, float]:
    """Fill the missing cells with their conditional means, in place.

    Returns the expected scatter matrix, and the log likelihood of the observed cells.
    """
    extra, log_likelihood = np.zeros_like(omega), 0.5 * len(rows) * np.linalg.slogdet(omega)[1]
    for mask, positions in each_pattern(patterns):
        if mask.any():
            covariance = inverse(omega[np.ix_(mask, mask)])
            known = np.where(mask, 0.0, rows[positions])
            rows[positions[:, None], np.flatnonzero(mask)] = -known @ omega[:, mask] @ covariance
            extra[np.ix_(mask, mask)] += len(positions) * covariance
            log_likelihood += 0.5 * len(positions) * np.linalg.slogdet(covariance)[1]
        log_likelihood -= 0.5 * len(positions) * np.sum(~mask) * np.log(2.0 * np.pi)
    scatter = rows.T @ rows
    return scatter + extra, float(log_likelihood - 0.5 * np.vdot(scatter, omega))


def observed_precision(omega: Array, mask: Mask) -> Array:
    """Return the precision of the observed cells, with zeros at the missing ones."""
    if not mask.any():
        return omega
    marginal = omega - omega[:, mask] @ inverse(omega[np.ix_(mask, mask)]) @ omega[mask]
    return marginal * np.outer(~mask, ~mask)


def complete_scatter(rng: np.random.Generator, n: float, scatter: Array, omega: Array) -> Array:
    """Draw the entries of a scatter matrix for the nodes that it lacks, which are NaN.

    Rotated, the rows of the other nodes are a root of their scatter matrix above rows of zeros.
    """
    absent = np.isnan(scatter.diagonal())
    values, vectors = np.linalg.eigh(scatter[np.ix_(~absent, ~absent)])
    kept, size = min(len(values), int(n)), int(absent.sum())
    root = (vectors * np.sqrt(values.clip(0.0))).T[len(values) - kept :]
    covariance = inverse(omega[np.ix_(absent, absent)])
    noise = np.vstack([rng.standard_normal((kept, size)), wishart_root(rng, n - kept, size).T])
    rows = np.zeros((len(noise), len(omega)))
    rows[:kept, ~absent] = root
    expected = -rows @ omega[:, absent] @ covariance
    rows[:, absent] = expected + noise @ cholesky(covariance).T
    return rows.T @ rows
