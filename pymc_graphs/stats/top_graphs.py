"""The likeliest graphs."""

import numpy as np
import pandas as pd

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.stats.batches import each_table
from pymc_graphs.stats.diagnostics import monte_carlo_error
from pymc_graphs.stats.trace import GraphTrace, sampled_traces
from pymc_graphs.tables.checks import check_count


def top_graphs(idata: Trace, var_name: str | None = None, *, count: int = 5) -> pd.DataFrame:
    """Return the graphs that the stored draws visit most often.

    Beyond a dozen nodes hardly any graph is visited twice, and edge probabilities say more.

    Parameters
    ----------
    idata
        The result of sampling, under a prior with indicators.
    var_name : str, optional
        Needed only where the trace holds several graphs.
    count : int, default 5

    Returns
    -------
    pandas.DataFrame
        ``probability``, its Monte Carlo error ``mcse``, ``n_edges``, and the list of ``edges``.

    See Also
    --------
    select_graph : One graph, from the edges' probabilities.
    """
    return each_table(sampled_traces(idata, var_name), lambda trace: _top_graphs(trace, count))


def _top_graphs(trace: GraphTrace, count: int) -> pd.DataFrame:
    graphs = trace.graphs(trace.n_draws)
    labels = trace.labels.tolist()
    visits = pd.factorize(pd.Index([np.packbits(graph).tobytes() for graph in graphs]))[0]
    rows = []
    for code in np.argsort(-np.bincount(visits), kind="stable")[: check_count("count", count)]:
        hits = (visits == code).reshape(*trace.draws.shape[:2], 1).astype(float)
        pairs = np.flatnonzero(graphs[np.argmax(visits == code)])
        edges = [(labels[trace.rows[k]], labels[trace.columns[k]]) for k in pairs]
        rows.append((hits.mean(), monte_carlo_error(hits)[0], len(edges), edges))
    return pd.DataFrame(rows, columns=["probability", "mcse", "n_edges", "edges"])
