"""How a trace describes its graphs, so that summaries need no model.

Beside a variable ``omega``, the ``constant_data`` group holds one table, ``omega__record``. It has
the matrix's leading dimensions, a row for each node, and the labelled items that docs/results.md
lists. A hyperparameter that is not constant is stored beside the draws, as ``omega__<parameter>``.
Format 1 gave each item a variable of its own. Coefficients ``B`` have the table ``B__mixture``,
and the labels ``z`` of a partition have the constant ``z__partition``.

`pymc_graphs.sample` adds to ``sample_stats``: ``omega__inclusion``, each pair's mean over the
sweeps behind a draw; ``omega__mean``, each chain's mean matrix; and if all terms are conjugate,
``omega__rows`` and ``omega__scatter``, each chain's mean of their ``n`` and ``S``. Where
individuals vary about ``omega`` or ``lagged``, ``omega__variance_ratio`` is each chain's mean
sandwich factor, and ``omega__influence`` holds each individual's part in it.

Saved traces depend on these names.
"""

FORMAT_VERSION = 2
RECORD, MIXTURE, PARTITION, LEVELS = "record", "mixture", "partition", "levels"
VARIANCE_RATIO, INFLUENCE = "variance_ratio", "influence"
ROWS, SCATTER = "rows", "scatter"


def entry(variable: str, item: str) -> str:
    """Return the name under which the trace holds ``item`` for ``variable``."""
    return f"{variable}__{item}"


def family_item(family: str) -> str:
    return f"family:{family}"


def graph_item(graph: str) -> str:
    """Return the item that ties a matrix to its random graph."""
    return f"on:{graph}"


def population_item(population: str) -> str:
    """Return the item that ties matrices or coefficients to the variable that they vary about."""
    return f"about:{population}"


def column_item(parameter: str, column: int) -> str:
    """Return the item that holds one column of a hyperparameter that is a matrix."""
    return f"{parameter}:{column}"
