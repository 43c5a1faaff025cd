"""Columns that others determine: totals, shares, log ratios, dummies and near-duplicates."""

from collections.abc import Collection, Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtr, gammaln

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.tables.audit.cells import Cells, Positions
from pymc_graphs.tables.audit.findings import Finding, joined, named, shown

# Shares of a column's variance that the others leave unexplained: a negligible one, the most that
# may be put down to rounding, and the least that is taken for strong but honest dependence.
_NEGLIGIBLE, _ROUNDED, _HONEST = 1e-3, 0.02, 0.05
# A pair needs less, as nothing else can explain how alike it is. This is a correlation of 0.998.
_COPIED = 0.004
_RIDGE = 1e-11


class Relation(NamedTuple):
    """Columns with a constant weighted sum. The first is the one to drop.

    ``left`` is the share of its variance that the others leave unexplained.
    """

    columns: list[int]
    same_sign: bool
    left: float = 0.0


def determined_columns(
    cells: Cells, regressors: Collection[Hashable] = ()
) -> tuple[list[Finding], list[int]]:
    """Find linear relations. Also return the columns without which none is left."""
    if cells.p < 2 or cells.n < 4:
        return [], []
    relations = list(_near_duplicates(cells))
    unrelated = np.setdiff1d(np.arange(cells.p), [relation.columns[0] for relation in relations])
    whole_rows = cells.n if cells.complete else np.sum(~cells.missing[unrelated].any(axis=0))
    larger = list(_among(cells, unrelated)) if whole_rows > len(unrelated) else []
    if not larger and whole_rows < len(unrelated) + 30:
        larger = list(_over_all_columns(cells)) or list(_around_suspects(cells, unrelated))
    relations += larger
    # A response may follow its regressors closely, as an index fund does its benchmark.
    harmful = [
        relation
        for relation in relations
        if relation.left < 1e-4
        or sum(name not in regressors for name in cells.names[relation.columns]) != 1
    ]
    return list(_describe(cells, harmful)), [relation.columns[0] for relation in relations]


def _convincing(
    cells: Cells, columns: Positions, weights: Array, left: float, freedom: int
) -> bool:
    """Tell whether the unexplained share ``left`` of the first column is next to nothing."""
    first, size = columns[0], len(columns)
    rounding = np.sum((weights * cells.step[columns] / cells.sd[columns]) ** 2) / 12
    # A few huge values can account for nearly all of a variance.
    bulk = min(1.0, (cells.spread[first] / cells.sd[first]) ** 2)
    limit = np.clip(2 * rounding, _COPIED if size == 2 else _NEGLIGIBLE, _ROUNDED)
    if left > bulk * limit and left > 100 * _RIDGE:
        return False
    if freedom + size < 8:
        return False
    # Two binary items that are merely close can agree in every one of a few dozen rows.
    binary_pair = size == 2 and np.all(cells.levels[columns] <= 2)
    if binary_pair and cells.count[columns].min() < 20 * np.log(30 * cells.p):
        return False
    log_sets = _log_choose(cells.p, size) + np.log(size)
    if np.all(cells.levels[columns] < cells.sampled[columns]):  # ties let rows agree by chance
        n = min(freedom + size, int(cells.sampled[columns].min()))
        ways = _log_choose(n, min(int(cells.unusual[columns].max()), n // 2))
        if ways < log_sets + 14:
            return False
    if freedom < 8 and np.any(cells.levels[columns] < cells.sampled[columns]):
        return False
    tries = cells.p**2 if size == 2 else cells.p
    return bool(tries * chdtr(freedom, freedom * left / _HONEST) < 1e-4)


def _log_choose(n: int, k: int) -> float:
    return float(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def _near_duplicates(cells: Cells) -> Iterator[Relation]:
    """Test each column against the earlier one that it resembles most, on the rows they share."""
    strength = np.abs(cells.correlation)
    np.fill_diagonal(strength, 0.0)
    # Filling missing cells with the mean weakens a correlation by about this factor.
    filled = cells.count / cells.n
    floor = 0.98 if cells.complete else 0.85 * np.sqrt(filled * filled.min())
    for j in np.flatnonzero(strength.max(axis=1) > floor):
        if not j or strength[j, :j].max() <= np.broadcast_to(floor, cells.p)[j]:
            continue
        pair = np.array([j, strength[j, :j].round(9).argmax()])
        shared = cells.z[pair][:, ~cells.missing[pair].any(axis=0)]
        if (n := shared.shape[1]) < 4:
            continue
        shared -= shared.mean(axis=1, keepdims=True)
        (a, b), (_, c) = shared @ shared.T / n
        left = max(1 - b * b / (a * c), _RIDGE) * (n - 1) / (n - 2)
        if (
            min(a, c) > 0.01
            and left < _ROUNDED
            and _convincing(cells, pair, np.ones(2), left, n - 2)
        ):
            yield Relation(pair.tolist(), b < 0, left)


def _precision(correlation: Array) -> Array | None:
    ridged = correlation.copy()
    ridged.flat[:: len(ridged) + 1] += _RIDGE
    factor, failed = lapack.dpotrf(ridged.T, lower=1, overwrite_a=1)
    if failed:
        return None
    lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return np.asarray(full)


def _among(cells: Cells, columns: Positions) -> Iterator[Relation]:
    """Regress each of these columns on the others, in the rows that hold them all."""
    if cells.complete:
        n, sd = cells.n, np.ones(len(columns))
        correlation = cells.correlation
        if len(columns) < cells.p:
            correlation = correlation[np.ix_(columns, columns)]
    else:
        z = np.compress(~cells.missing[columns].any(axis=0), cells.z, axis=1)[columns]
        z -= z.mean(axis=1, keepdims=True)
        n, sd = z.shape[1], np.sqrt(np.einsum("ij,ij->i", z, z) / z.shape[1])
        varies = sd > 1e-6
        z, columns, sd = z[varies], columns[varies], sd[varies]
        correlation = z @ z.T / (n * np.outer(sd, sd))
    if len(columns) < 2 or (precision := _precision(correlation)) is None:
        return
    for freedom in range(n - len(columns), n - 1):
        diagonal = precision.diagonal().copy()
        j = int(np.flatnonzero(diagonal >= 0.999 * diagonal.max())[-1])
        left = (n - 1) / (freedom * diagonal[j])
        if left > _ROUNDED:
            return
        weights = precision[j] / diagonal[j]
        partial = precision[j] ** 2 / (diagonal[j] * diagonal)
        exact = diagonal[j] > 0.001 / _RIDGE
        needed = np.abs(weights) > 1e-3 if exact else partial > min(0.5, 20 / freedom)
        involved = np.r_[j, np.setdiff1d(np.flatnonzero(needed & (diagonal > 0)), j)]
        # The columns to be named must determine it without the help of the rest.
        of_involved = _precision(correlation[np.ix_(involved, involved)])
        left = 1.0 if of_involved is None else (n - 1) / (freedom * of_involved[0, 0])
        if len(involved) > 1 and _convincing(
            cells, columns[involved], (weights / sd)[involved], left, freedom
        ):
            yield Relation(columns[involved].tolist(), bool(np.all(weights[involved] > 0)), left)
        elif not exact:
            return
        precision -= np.outer(precision[j], weights)  # the precision without column j
        precision[j] = precision[:, j] = 0.0


def _around_suspects(cells: Cells, columns: Positions) -> Iterator[Relation]:
    """Where few rows are complete, test small sets that a fit to the filled table points to."""
    if cells.complete or cells.n < len(columns) + 10 or len(columns) < 3:
        return
    if (precision := _precision(cells.correlation[np.ix_(columns, columns)])) is None:
        return
    root, taken = np.sqrt(precision.diagonal()), np.zeros(len(columns), dtype=bool)
    for j in np.argsort(-root)[:5]:
        if taken[j]:
            continue
        nearest = np.argsort(-np.abs(precision[j]) / root)[:60]
        rows = np.sum(~np.logical_or.accumulate(cells.missing[columns[nearest]]), axis=1)
        size = np.sum(rows >= 1.5 * np.arange(len(nearest)) + 12)
        if size <= 2:
            continue
        for relation in _among(cells, np.sort(columns[nearest[:size]])):
            involved = np.isin(columns, relation.columns)
            if not taken[involved].all():
                taken |= involved
                yield relation


def _over_all_columns(cells: Cells) -> Iterator[Relation]:
    """Test the plain sum of each row, which needs neither more rows than columns nor full rows."""
    if cells.p < 3:
        return
    unit = cells.sd.max()
    sd, everything = cells.sd / unit, list(range(cells.p))
    centred = sd @ cells.z
    plain = centred if cells.complete else centred + (cells.mean / unit) @ ~cells.missing
    whole = centred[~cells.missing.any(axis=0)]
    tied = bool(np.any(cells.levels < cells.sampled))
    step = np.where(cells.step < cells.sd, cells.step, 0.0) / unit
    limit = max(_NEGLIGIBLE * np.mean(sd**2), min(np.sum(step**2) / 6, 0.005 * np.sum(sd**2)))
    for sums in (whole, plain):
        if len(sums) < (15 if tied else 4):
            continue
        chance = chdtr(len(sums) - 1, len(sums) * sums.var() / (_HONEST * np.mean(sd**2)))
        if sums.var() < limit and (chance < 1e-5 or (tied and len(sums) >= 30)):
            yield Relation(everything[::-1], True)
            return
    # A total is half of its row's sum, and a mean is a fixed part of it too.
    if cells.n >= (15 if tied else 6):
        plain = plain - plain.mean()
        fit = (cells.z @ plain) ** 2 / (cells.count * (plain @ plain))
        j = int(fit.argmax())
        if 1 - fit[j] < 1e-5 * np.sum(np.delete(sd, j) ** 2) / np.sum(sd**2):
            yield Relation([j, *everything[:j], *everything[j + 1 :]], False)
            return
    # Cells that went missing later leave a constant sum short by just their own variance.
    expected = np.mean(sd**2 @ cells.missing)
    if len(whole) < 4 and cells.n >= 30 and expected < 0.12 * np.sum(sd**2):
        strongest = np.abs(cells.correlation - np.eye(cells.p)).max(axis=1)
        slack = min(1.6, 1 + 3 * np.sqrt(2 / cells.n)) * (1 - expected / np.sum(sd**2))
        if centred.var() < slack * expected and np.median(strongest) < 0.7:
            yield Relation(everything[::-1], True)


def _describe(cells: Cells, relations: list[Relation]) -> Iterator[Finding]:
    """Yield one finding for each kind of relation."""
    kinds: dict[str, list[list[int]]] = {}
    for columns, same_sign, _ in relations:
        if len(columns) == 2:
            kind = "duplicate"
        elif not same_sign:
            kind = "total"
        else:
            kind = "dummies" if np.all(cells.levels[columns] <= 2) else "shares"
        kinds.setdefault(kind, []).append(columns)
    for kind, sets in sorted(kinds.items()):
        drop = named("column", cells.labels([columns[0] for columns in sets]))
        groups = joined((f"({joined(map(shown, cells.labels(c)))})" for c in sets), 5)
        text = {
            "duplicate": f"These columns are copies of each other, up to units and a trace of "
            f"noise: {groups}. Each hides the other's edges. Drop {drop}.",
            "total": f"In these columns the others determine one, as items do a total: {groups}. "
            f"That links them all, with the wrong signs. Drop {drop}.",
            "dummies": f"These columns are a full set of dummies: {groups}. That links them all. "
            "Drop the set, keep only one of it, or replace it by one ordered column.",
            "shares": f"These columns have a constant sum, like shares or centred log ratios: "
            f"{groups}. That links them all, and dropping one is not enough. Use the original "
            "amounts; or take the logarithms of shares, subtract one reference column from the "
            "others, and drop it.",
        }[kind]
        yield Finding(kind, text, cells.labels(np.unique(np.concatenate(sets))))
