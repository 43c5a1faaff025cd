"""Ready-made models, built from the public distributions and `pymc_graphs.sample`."""
