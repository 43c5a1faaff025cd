"""How a trace describes its graphs, so that summaries need no model.

Beside a variable ``omega``, the ``constant_data`` group holds ``omega__<family>``, whose value is
the format version, and the other entries that docs/results.md lists. A hyperparameter is stored as
``omega__<parameter>``: there if it is a constant, and beside the draws otherwise.

`pymc_graphs.sample` adds two variables to ``sample_stats``: ``omega__inclusion``, each pair's mean
over the sweeps behind a stored draw, and ``omega__mean``, each chain's mean matrix.

Saved traces depend on these names.
"""

FORMAT_VERSION = 1

# Whether each family's variable is a precision matrix, a covariance matrix or a graph.
KINDS = {
    "spike_slab_precision": "precision",
    "spike_slab_covariance": "covariance",
    "graphical_lasso": "precision",
    "covariance_lasso": "covariance",
    "adaptive_graphical_lasso": "precision",
    "graphical_horseshoe": "precision",
    "gwishart": "precision",
    "bernoulli_graph": "graph",
}


def entry(variable: str, item: str) -> str:
    """Return the name under which the trace holds ``item`` for ``variable``."""
    return f"{variable}__{item}"


def link(graph: str) -> str:
    """Return the item that ties a matrix to its random graph."""
    return f"on__{graph}"
