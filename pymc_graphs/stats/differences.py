"""Differences between networks."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_graphs._checks import check_fraction
from pymc_graphs.stats.batches import key_of, with_labels
from pymc_graphs.stats.diagnostics import mean_and_interval
from pymc_graphs.stats.trace import GraphTrace, sampled_traces


def compare_graphs(
    first: Any,
    second: Any = None,
    var_names: str | Sequence[str | None] = (None, None),
    *,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the difference between two networks on the same nodes, the largest first.

    Parameters
    ----------
    first, second
        Results of sampling. Leave out ``second`` if one model holds both networks; its draws are
        then compared in pairs. One batch is compared along its leading dimensions, each graph with
        each later one. Two batches are compared where their shared dimensions agree.
    var_names : pair of str, optional
        The variable in each. For one batch, a single name will do.
    interval : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        For each ``source`` and ``target``: the ``difference`` in (partial) correlation, first less
        second, with ``lower`` and ``upper``. If both priors have indicators, also
        ``probability_first``, ``probability_second``, and ``probability_differs``, that the edge is
        in exactly one network. Within one batch, the columns ``first`` and ``second`` hold the
        two graphs' labels; between batches, there is a column for each leading dimension.
    """
    check_fraction("interval", interval)
    joint = second is None or second is first
    names = [var_names] * 2 if isinstance(var_names, str) else list(var_names)
    along = joint and len(names) == 2 and names[0] == names[1]
    if len(names) != 2 or (along and len(sampled_traces(first, names[0])) < 2):
        raise ValueError("Give two results, one result and two different var_names, or a batch.")
    left = sampled_traces(first, names[0])
    if along:
        cases = [
            (a, b, {"first": key_of(a), "second": key_of(b)}) for a, b in combinations(left, 2)
        ]
    else:
        cases = [
            (a, b, a.where | b.where)
            for a, b in product(left, sampled_traces(first if joint else second, names[1]))
            if all(a.where[dim] == b.where[dim] for dim in a.where.keys() & b.where.keys())
        ]
    if not cases:
        raise ValueError("The two batches share a dimension, but none of its labels. Relabel one.")
    parts = (with_labels(_compare(a, b, joint, interval), labels) for a, b, labels in cases)
    return pd.concat(parts, ignore_index=True)


def _compare(a: GraphTrace, b: GraphTrace, joint: bool, interval: float) -> pd.DataFrame:
    if set(a.labels) != set(b.labels) or a.kind != b.kind:
        raise ValueError("The two networks must have the same nodes, and be of the same kind.")
    order = b.labels.get_indexer(a.labels)
    twin = b.symmetric(np.arange(len(b.rows)))[order[a.rows], order[a.columns]].astype(int)
    count = min(a.draws[..., 0, 0].size, b.draws[..., 0, 0].size)
    mine, theirs = a.thinned(count), b.thinned(count)
    if not joint:  # separate runs may share a seed, which would tie their draws together
        shuffle = np.random.default_rng(0).permutation(count)
        theirs = theirs[0][shuffle], theirs[1][shuffle]
    parts = []
    for pairs in a.blocks():
        gaps = a.strength(pairs)[mine] - b.strength(twin[pairs])[theirs]
        columns = a.ends(pairs) | dict(
            zip(("difference", "lower", "upper"), mean_and_interval(gaps, interval), strict=True)
        )
        if a.has_indicators and b.has_indicators:
            x = a.inclusion(pairs).mean(axis=(0, 1)).clip(0, 1)
            y = b.inclusion(twin[pairs]).mean(axis=(0, 1)).clip(0, 1)
            columns |= {"probability_first": x, "probability_second": y}
            if joint:
                x, y = a.conditional_inclusion(pairs), b.conditional_inclusion(twin[pairs])
            columns["probability_differs"] = (
                (x + y - 2 * x * y).reshape(-1, len(pairs)).mean(axis=0)
            )
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values("difference", key=abs, ascending=False, ignore_index=True)
