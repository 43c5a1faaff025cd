"""PyMC distributions, one family a file."""

from pymc_graphs.distributions import scaled_normal  # noqa: F401  (it registers a rewrite)
