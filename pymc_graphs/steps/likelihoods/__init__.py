"""The terms that depend on a graph prior. Importing a module here registers its kind of term."""

from pymc_graphs.steps.likelihoods import copula, latent_rows, normal, scatter

__all__ = ["copula", "latent_rows", "normal", "scatter"]
