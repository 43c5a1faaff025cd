"""How a trace describes its graphs, so that summaries need no model.

Beside a variable ``omega``, the ``constant_data`` group holds ``omega__<family>``, whose value is
the format version. Each hyperparameter is stored as ``omega__<parameter>``: in ``constant_data``
if it is a constant, and beside the draws otherwise. Saved traces depend on these names.
"""

FORMAT_VERSION = 1

# Whether each family's variable is a precision matrix, a covariance matrix or a graph.
KINDS = {
    "spike_slab_precision": "precision",
}


def entry(variable: str, item: str) -> str:
    """Return the name under which the trace holds ``item`` for ``variable``."""
    return f"{variable}__{item}"
