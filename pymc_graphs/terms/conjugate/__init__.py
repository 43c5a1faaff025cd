"""The conjugate terms of a graph prior. Importing a module here registers its kind of term."""

from pymc_graphs.terms.conjugate import copula, rows, scatter

__all__ = ["copula", "rows", "scatter"]
