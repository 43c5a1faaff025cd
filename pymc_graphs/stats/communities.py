"""The communities of a `Partition`."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.stats.trace import GraphTrace
from pymc_graphs.tables.reading import Groups

_MOST_CANDIDATES = 200


def partition_names(idata: Trace) -> list[str]:
    constants = get_group(idata, "constant_data")
    names = map(str, get_group(idata, "posterior").data_vars)
    return [name for name in names if trace_format.entry(name, trace_format.PARTITION) in constants]


def communities(
    idata: Trace, var_name: str | None = None, *, pairwise: bool = False
) -> pd.DataFrame | xr.DataArray:
    """Return one partition of the nodes that summarises the posterior, with each node's certainty.

    It is the draw that agrees with the others about the most pairs of nodes (Dahl 2006).

    Parameters
    ----------
    idata
        The result of `learn_graph` with ``communities=True``, or of a model with a `Partition`.
    var_name : str, optional
        Needed only where the trace holds several partitions.
    pairwise : bool, default False
        Return instead the probability that each two nodes share a community.

    Returns
    -------
    pandas.DataFrame or xarray.DataArray
        By node: its ``community``, numbered from 1 with the largest first; and the ``probability``
        that it is in that one, once each draw's communities are matched with these. The attribute
        ``table.attrs["number"]`` gives the probability of each number of communities.

    See Also
    --------
    plot_graph : Colours the nodes by their community.
    centrality : Has the bridge strength between communities.

    Examples
    --------
    >>> idata = pg.learn_graph(answers, communities=True)  # doctest: +SKIP
    >>> pg.communities(idata).attrs["number"]  # doctest: +SKIP
    """
    names = partition_names(idata)
    if not names:
        raise ValueError(
            "The trace holds no partition. Pass communities=True to learn_graph, or declare a "
            "pg.Partition."
        )
    if var_name not in names and (var_name is not None or len(names) > 1):
        raise ValueError(f"var_name must be one of {names}; got {var_name!r}.")
    values = GraphTrace.with_sample_dims(get_group(idata, "posterior")[var_name or names[0]])
    nodes = values.get_index(values.dims[-1])
    draws = values.to_numpy().reshape(-1, len(nodes))
    shared = sharing(draws)
    if pairwise:
        dims = values.dims[-1], f"{values.dims[-1]}_"
        return xr.DataArray(shared, dict.fromkeys(dims, nodes.to_numpy()), dims, "probability")
    candidates = draws[:: -(-len(draws) // _MOST_CANDIDATES)]
    best = max(candidates, key=lambda labels: np.sum((labels[:, None] == labels) * (shared - 0.5)))
    codes, _ = pd.factorize(best)
    codes = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]
    certainty = np.mean([_agrees(codes, labels) for labels in draws], axis=0)
    table = pd.DataFrame({"community": codes + 1, "probability": certainty}, nodes.rename("node"))
    counts = pd.Series([len(set(labels)) for labels in draws]).value_counts(normalize=True)
    table.attrs["number"] = counts.sort_index().to_dict()
    return table


def sharing(draws: Indices) -> Array:
    """Return how often each two nodes have one label."""
    return np.array([np.mean(draws == labels[:, None], axis=0) for labels in draws.T])


def _agrees(codes: Indices, labels: Indices) -> np.ndarray:
    """Tell which nodes have their own community, under the matching that pleases the most."""
    overlaps = np.zeros((codes.max() + 1, len(labels)))
    np.add.at(overlaps, (codes, labels), 1)
    _, matches = scipy.optimize.linear_sum_assignment(overlaps, maximize=True)
    return matches[codes] == labels


def learned_groups(idata: Trace, nodes: list[Hashable]) -> Groups:
    """Return each node's community, if the trace holds one partition of these very nodes."""
    if len(partition_names(idata)) != 1:
        return None
    column = communities(idata)["community"]
    if set(column.index) == set(nodes):
        return column.to_dict()
    return column.tolist() if list(column.index) == list(range(len(nodes))) else None
